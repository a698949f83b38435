"""Pose against SciPy's RigidTransform, and its derivatives against mpmath."""

import functools
import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.spatial.transform import RigidTransform
from support import assert_close, each_dtype, sample

import rotjax as rj

SWAP = [3, 4, 5, 0, 1, 2]  # SciPy puts the rotation first
ANGLES = [0, 1e-20, 1e-8, 1e-4, 1e-2, 0.3, 1.5, 3.0, np.pi - 1e-4, 3.17, 4.5]
N = len(ANGLES)  # one batch shape throughout, so that each operation compiles once


def sample_poses(seed):
    rotation, reference = sample(seed, (N,))
    translation = np.random.default_rng(seed + 100).normal(size=(N, 3))
    return rj.Pose(rotation, translation), RigidTransform.from_components(translation, reference)


@pytest.fixture(autouse=True)
def interpreted():
    """These graphs take far longer to compile than to run one operation at a time."""
    with jax.disable_jit():
        yield


def test_operations_match_scipy():
    (a, sa), (b, sb) = sample_poses(1), sample_poses(2)
    delta = np.random.default_rng(3).normal(size=(N, 6))
    step = RigidTransform.from_exp_coords(delta[:, SWAP])
    turn = RigidTransform.from_rotation(sb.rotation)
    poses = [
        (a @ b, sa * sb),
        (a.inv(), sa.inv()),
        (a @ b.rotation, sa * turn),
        (b.rotation @ a, turn * sa),
        (rj.Pose.exp(delta), step),
        (rj.Pose.from_matrix(sa.as_matrix()), sa),
        (rj.Pose.identity(N), RigidTransform.identity(N)),
        (a.retract(delta), sa * step),
        (a.retract(delta, "world"), step * sa),
    ]
    pairs = [(ours.as_matrix(), theirs.as_matrix()) for ours, theirs in poses] + [
        (a @ delta[:, :3], sa.apply(delta[:, :3])),
        (a.log(), sa.as_exp_coords()[:, SWAP]),
        (a.local(b), (sa.inv() * sb).as_exp_coords()[:, SWAP]),
        (a.local(b, "world"), (sb * sa.inv()).as_exp_coords()[:, SWAP]),
    ]
    for ours, theirs in pairs:
        assert_close(ours, theirs)


def test_the_adjoint_carries_a_step_from_the_body_to_the_world():
    pose, reference = sample_poses(4)
    delta = np.random.default_rng(5).normal(size=(N, 6)) / 2
    moved = reference * RigidTransform.from_exp_coords(delta[:, SWAP]) * reference.inv()
    ours = np.einsum("nij,nj->ni", pose.adjoint(), delta)
    assert_close(ours, moved.as_exp_coords()[:, SWAP])


@pytest.mark.parametrize("kind", ["Quaternion", "RotationMatrix", "EulerAngles"])
def test_a_pose_keeps_its_rotation_type_and_broadcasts(kind):
    def operations(rotation):
        pose = rj.Pose(rotation, np.zeros((2, 1, 3), np.float32))
        return pose.inv(), pose @ pose[0, 0], pose[0].retract(np.zeros((2, 1, 6), np.float32))

    rotation, _ = sample(1, (N,), np.float32, kind)
    for pose in jax.eval_shape(operations, rotation):
        assert (type(pose.rotation), pose.rotation.shape) == (type(rotation), (2, N))
        assert (pose.shape, pose.dtype) == ((2, N), np.float32)


def test_a_pose_stacks_and_pickles():
    pose, reference = sample_poses(1)
    assert_close(pickle.loads(pickle.dumps(pose)).translation, reference.translation)
    assert_close(rj.stack([pose, pose], 1).translation[:, 1], reference.translation)


@pytest.mark.parametrize("frame", ["body", "world"])
def test_nearby_poses_keep_their_digits_far_from_the_origin(frame):
    far = np.full((N, 3), 2.0**22, np.float32)
    rotation = rj.identity(N, np.float32)
    step = rj.Pose(rotation, far).local(rj.Pose(rotation, far + np.float32(0.5)), frame)
    assert_close(step, np.tile([0.5, 0.5, 0.5, 0, 0, 0], (N, 1)))


def test_bad_input_is_refused():
    pose, reference = sample_poses(1)
    with pytest.raises(ValueError, match="end in the row"):
        rj.Pose.from_matrix(reference.as_matrix().mT)
    with pytest.raises(TypeError, match="rotation must be of type Rotation"):
        rj.Pose(np.eye(3), [0, 0, 0])
    with pytest.raises(ValueError, match=r"delta must have shape \(..., 6\)"):
        pose.retract([0, 0, 0])
    with pytest.raises(TypeError, match="other must be of type Pose"):
        pose.local(pose.rotation)
    with pytest.raises(ValueError, match="do not broadcast"):
        pose.apply(np.zeros((4, 3)))


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]], object)


def power_series(matrix, shift):
    """Σ Mⁿ / (n + shift)! for a shift of 0 or 1, in mpmath's numbers."""
    term = total = np.eye(len(matrix), dtype=int).astype(object)
    n = 0
    while np.abs(term).max() > 1e-45:
        n += 1
        term = term @ matrix / (n + shift)
        total = total + term
    return total


def exact_values(tangent):
    """Exp, the left Jacobian and its inverse, from their definitions."""
    shift, turn = skew(tangent[:3]), skew(tangent[3:])
    twist = np.block([[turn, tangent[:3, None]], [0 * tangent[None, :4]]])
    jacobian = power_series(np.block([[turn, shift], [0 * turn, turn]]), 1)
    inverse = mpmath.inverse(mpmath.matrix(jacobian.tolist()))
    return power_series(twist, 0), jacobian, np.array(inverse.tolist(), object)


@functools.cache
def exact_derivatives():
    """Tangents, directions, and for each of `exact_values` orders 0 to 2 along the direction."""
    tangents, directions = np.random.default_rng(6).normal(size=(2, len(ANGLES), 6))
    tangents[:, 3:] *= (ANGLES / np.linalg.norm(tangents[:, 3:], axis=1))[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    tangents, directions = (x.astype(np.float32).astype(float) for x in (tangents, directions))
    precise, rows = np.frompyfunc(mpmath.mpf, 1, 1), []
    with mpmath.workdps(50):
        h = mpmath.mpf("1e-12")
        for x, u in zip(precise(tangents), precise(directions), strict=True):
            samples = zip(*(exact_values(x + u * s) for s in (-h, 0, h)), strict=True)
            rows.append([[b, (c - a) / (2 * h), (a - 2 * b + c) / h**2] for a, b, c in samples])
    return (
        tangents,
        directions,
        [np.array(f, float).swapaxes(0, 1) for f in zip(*rows, strict=True)],
    )


def two_derivatives(curve, dtype):
    def first(s):
        return jax.jvp(curve, (s,), (jnp.ones_like(s),))

    (value, slope), (_, bend) = jax.jvp(first, (jnp.zeros((), dtype),), (jnp.ones((), dtype),))
    return value, slope, bend


def assert_each_close(ours, exact):
    for order in range(3):
        for actual, expected in zip(np.asarray(ours[order]), exact[order], strict=True):
            assert_close(actual, expected, 8)


@each_dtype
@pytest.mark.parametrize("name", ["exp", "left_jacobian", "left_jacobian_inv"])
def test_exp_and_jacobians_match_mpmath_to_second_order(name, dtype):
    tangents, directions, (exp, jacobian, inverse) = exact_derivatives()
    exact = {"exp": exp, "left_jacobian": jacobian, "left_jacobian_inv": inverse}[name]
    function = (lambda x: rj.Pose.exp(x).as_matrix()) if name == "exp" else getattr(rj.Pose, name)
    x, u = tangents.astype(dtype), directions.astype(dtype)
    assert_each_close(two_derivatives(lambda s: function(x + s * u), dtype), exact)


@each_dtype
def test_log_undoes_mpmaths_exp_to_second_order(dtype):
    tangents, directions, (exp, _, _) = exact_derivatives()
    principal = np.less(ANGLES, np.pi)
    m = exp.astype(dtype)
    ours = two_derivatives(
        lambda s: rj.Pose.from_matrix(m[0] + s * m[1] + s * s / 2 * m[2]).log(), dtype
    )
    exact = np.stack([tangents, directions, 0 * tangents])
    assert_each_close(np.array(ours)[:, principal], exact[:, principal])


def test_right_jacobians_are_the_left_ones_seen_from_the_body():
    tangents, _, (exp, jacobian, _) = exact_derivatives()
    adjoint = np.asarray(rj.Pose.from_matrix(exp[0]).adjoint())
    right = np.linalg.solve(adjoint, jacobian[0])
    assert_close(rj.Pose.right_jacobian(tangents), right)
    assert_close(rj.Pose.right_jacobian_inv(tangents), np.linalg.inv(right))
