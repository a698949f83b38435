"""Selection, powers, comparison, means and further formats, against SciPy."""

import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.transform import RigidTransform
from scipy.spatial.transform import Rotation as Scipy
from support import KINDS, assert_close, convert, sample

import rotjax as rj

SHIFTS = np.random.default_rng(0).normal(size=(2, 3, 3))


def matrices(ours):
    """By SciPy, from the stored quaternions, so that nothing more is compiled."""
    rotation = getattr(ours, "rotation", ours)
    turn = Scipy.from_quat(np.array(rotation.params, float), scalar_first=True)
    if rotation is not ours:
        turn = RigidTransform.from_components(np.array(ours.translation, float), turn)
    return turn.as_matrix().astype(ours.dtype)


def poses(seed):
    ours, reference = sample(seed, (2, 3))
    return rj.Pose(ours, seed * SHIFTS), RigidTransform.from_components(seed * SHIFTS, reference)


@pytest.mark.parametrize(
    "index", [1, (..., -1), (slice(None), [2, 0]), np.array([[True, False, True]] * 2)]
)
def test_setting_follows_numpy(index):
    (a, first), (b, second) = poses(1), poses(2)
    expected = first.as_matrix()
    expected[(*index, slice(None), slice(None)) if type(index) is tuple else index] = (
        second.as_matrix()[0, 0]
    )
    assert_close(matrices(jax.jit(lambda a, b: a.at[index].set(b[0, 0]))(a, b)), expected)


def test_setting_and_choosing_convert_to_the_first_type():
    rs, reference = sample(1, (2, 3), np.float32)
    other, mask = rj.RotationMatrix(np.eye(3)), np.array([True, False, True])
    chosen, assigned = jax.jit(lambda m, i: (rj.where(m, rs, other), rs.at[:, i].set(other)))(
        mask, 1
    )
    assert (chosen.dtype, assigned.dtype) == (np.float64, np.float32)
    expected = np.where(mask[:, None, None], reference.as_matrix(), np.eye(3))
    for result in chosen, assigned:
        assert_close(matrices(result.astype(np.float32)), expected)


def test_powers():
    pose, reference = poses(1)
    exponents = np.array([0.0, 0.5, -1.0, 2.7])
    turns, moves = jax.jit(lambda p, t: (p.rotation**t, p**t))(pose, exponents[:, None, None])
    assert_close(matrices(turns), [(reference.rotation**t).as_matrix() for t in exponents])
    assert_close(matrices(moves), [(reference**t).as_matrix() for t in exponents])


def test_allclose_measures_angles_and_distances():
    r, reference = sample(1, (2, 3))
    nudged = (reference * Scipy.from_rotvec([0, 0, 1e-6])).as_quat(scalar_first=True)
    near, broken = rj.Quaternion(-3 * nudged), rj.Quaternion(nudged * [[1], [np.nan], [1]])
    assert rj.allclose(r, rj.Quaternion(-r.params)) and not rj.allclose(r, near)
    assert rj.allclose(r, near, atol=1.1e-6) and not rj.allclose(r, near, atol=0.9e-6)
    assert rj.allclose(r.astype(np.float32), near) and not rj.allclose(r, broken, atol=9)
    a, b = rj.Pose(r, SHIFTS), rj.Pose(near, SHIFTS + np.array([0, 3e-3, 4e-3]))
    assert rj.allclose(a, b, atol=5.1e-3) and not rj.allclose(a, b, atol=4.9e-3)


@pytest.mark.parametrize("seq", ["z", "Y", "zx", "XZ"])
def test_euler_angles_about_fewer_axes(seq):
    angles = 90 * SHIFTS[..., : len(seq)]
    expected = Scipy.from_euler(seq, angles, degrees=True).as_matrix()
    assert_close(matrices(rj.Rotation.from_euler(seq, angles, degrees=True)), expected)
    kept = rj.EulerAngles.from_euler(seq, angles, degrees=True)
    assert_close(Scipy.from_euler(kept.seq, np.array(kept.params)).as_matrix(), expected)


def test_one_axis_takes_a_number():
    assert_close(rj.EulerAngles.from_euler("z", 0.5).params, [0.5, 0, 0])


def davenport_axes():
    """Every signed choice among the coordinate axes, then oblique ones of any length."""
    signed = np.r_[np.eye(3), -np.eye(3)]
    square = [x for x in itertools.product(signed, repeat=3) if x[0] @ x[1] == x[1] @ x[2] == 0]
    rng = np.random.default_rng(1)
    middle, first, last = rng.normal(size=(3, 40, 3))
    return np.r_[square, np.stack([np.cross(middle, first), middle, np.cross(middle, last)], 1)]


@pytest.mark.parametrize(("order", "dtype"), [("intrinsic", np.float64), ("e", np.float32)])
def test_davenport_angles(order, dtype):
    axes = davenport_axes()
    r, reference = sample(2, (len(axes),), dtype)
    expected = np.array([x.as_davenport(a, order) for x, a in zip(reference, axes, strict=True)])
    angles = r.as_davenport(axes.astype(dtype), order)
    assert angles.dtype == dtype
    # Where the outer axes are opposite, the sign of a zero picks SciPy's solution.
    opposite = (axes[:, 0] == -axes[:, 2]).all(-1)
    assert_close(np.array(angles)[~opposite], expected[~opposite])
    assert_close(
        matrices(rj.Rotation.from_davenport(axes.astype(dtype), order, angles)),
        reference.as_matrix(),
    )


@pytest.mark.slow
def test_davenport_angles_about_fewer_axes_and_at_gimbal_lock():
    for axes, angles in ([0, 2, 1], 30), ([[0, 2, 1], [1, 0, 0]], [30, -70]):
        expected = Scipy.from_davenport(axes, "e", angles, degrees=True).as_matrix()
        assert_close(matrices(rj.Rotation.from_davenport(axes, "e", angles, True)), expected)
    axes = [[0, 0, 1], [0, 1, 0], [1, 0, 0]]
    locked = rj.Rotation.from_davenport(axes, "i", [0.9, np.pi / 2, 0.4])
    assert_close(locked.as_davenport(axes, "i"), [0.5, np.pi / 2, 0])


@pytest.mark.parametrize("scalar_first", [False, True])
def test_dual_quaternions(scalar_first):
    pose, reference = poses(1)
    ours = jax.jit(lambda x: x.as_dual_quat(scalar_first=scalar_first))(pose)
    expected = reference.as_dual_quat(scalar_first=scalar_first)
    assert_close(ours * np.sign(np.array(ours) * expected)[..., :1], expected)
    loose = np.random.default_rng(3).normal(size=(2, 3, 8))
    expected = RigidTransform.from_dual_quat(loose, scalar_first=scalar_first).as_matrix()
    assert_close(matrices(rj.Pose.from_dual_quat(loose, scalar_first=scalar_first)), expected)


@pytest.mark.parametrize("axis", [None, pytest.param((0,), marks=pytest.mark.slow)])
def test_the_mean_of_poses_skips_nan(axis):
    pose, reference = poses(1)
    weights, shifts = np.array([[1.0, 2, 3], [0.5, 4, 1]]), SHIFTS.copy()
    shifts[1, 1, 0] = np.nan
    ours = jax.jit(rj.mean, static_argnums=2)(rj.Pose(pose.rotation, shifts), weights, axis)
    weights[1, 1] = 0
    assert_close(matrices(ours), reference.mean(weights, axis).as_matrix())


@pytest.mark.parametrize("kind", KINDS)
def test_results_keep_the_type_and_dtype(kind):
    def operations(r):
        r = convert(r, kind)
        results = r**0.5, rj.where([True, False, True], r, r[0]), r.at[0].set(r[1, 1])
        return r, *results, rj.mean(r, axis=(0, -1)), (rj.Pose(r, [1, 0, 0]) ** 2).rotation

    first, *others = jax.eval_shape(operations, sample(1, (2, 3), np.float32)[0])
    for result in others:
        assert jax.tree.structure(result) == jax.tree.structure(first)
        assert result.dtype == np.float32


def test_bad_input_is_named():
    rs, pose = sample(1, (2, 3))[0], poses(1)[0]
    for error, message, call in [
        (IndexError, "out of bounds", lambda: rs.at[2]),
        (IndexError, "[Tt]oo many", lambda: jax.jit(lambda i: rs[i, i, i])(0)),
        (ValueError, "must fit the indexed shape", lambda: rs.at[0, 0].set(rs)),
        (TypeError, "value must be of type Pose", lambda: pose.at[0].set(rs)),
        (TypeError, "mask must hold booleans", lambda: rj.where(0.5, rs, rs)),
        (ValueError, "mask \\(2,\\)", lambda: rj.where([True, False], rs, rs)),
        (TypeError, "b must be of type Rotation", lambda: rj.allclose(rs, pose)),
        (ValueError, "axis twice", lambda: rj.mean(rs, axis=(1, -1))),
        (ValueError, r"shape \(\.\.\., 1\)", lambda: rj.Rotation.from_euler("z", [1, 2])),
        (ValueError, "twice in a row", lambda: rj.Rotation.from_euler("zz", [1, 2])),
        (ValueError, "order must be", lambda: rs.as_davenport(np.eye(3), "body")),
        (
            ValueError,
            "perpendicular",
            lambda: rj.Rotation.from_davenport(np.ones((2, 3)), "i", [1, 2]),
        ),
        (ValueError, "real part", lambda: rj.Pose.from_dual_quat(np.zeros((2, 3, 8)))),
    ]:
        with pytest.raises(error, match=message):
            call()
