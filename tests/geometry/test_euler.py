"""All 24 Euler conventions, at and near gimbal lock."""

import itertools

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, each_dtype, sweep

import rotjax as rj

INTRINSIC = ["".join(s) for s in itertools.product("XYZ", repeat=3) if s[0] != s[1] != s[2]]
SEQUENCES = INTRINSIC + [seq.lower() for seq in INTRINSIC]
ORDINARY = 10


def angles_for(seq):
    """Ordinary angles, then some at, and 1e-6 and 1e-4 from, both poles."""
    low = 0 if seq[0] == seq[2] else -np.pi / 2
    gaps = np.array([0, 1e-6, 1e-4])
    middle = low + np.concatenate([np.linspace(0.3, 2.8, ORDINARY), gaps, np.pi - gaps])
    first, last = np.random.default_rng(0).uniform(-3, 3, (2, len(middle)))
    return np.stack([first, middle, last], axis=1)


@sweep("seq", SEQUENCES, quick=["ZYX", "ZXZ", "xyz", "yxy"])
def test_matches_scipy_and_the_rate_matrix_identity(seq):
    v = np.array([0.3, -1.2, 0.5])

    @jax.jit
    @jax.vmap
    def evaluate(angles):
        r = rj.EulerAngles(angles, seq)
        by_angles = [mode(lambda r: r.as_dcm() @ v)(r).params for mode in (jax.jacfwd, jax.jacrev)]
        back = r.as_euler(seq), r.astype(np.float32).as_euler(seq)
        return r.as_matrix(), r.rate_matrix(), by_angles, back

    angles = angles_for(seq)
    matrices = Scipy.from_euler(seq, angles).as_matrix()
    ours, rate_matrix, by_angles, back = jax.tree.map(np.asarray, evaluate(angles))
    assert_close(ours, matrices)
    for jacobian in by_angles:
        assert_close(jacobian, np.cross(np.eye(3), (matrices.mT @ v)[:, None]) @ rate_matrix)
    for found in back:
        assert_close(found[:ORDINARY], angles[:ORDINARY])
        assert_close(Scipy.from_euler(seq, found).as_matrix().astype(found.dtype), matrices, 16)
        assert found[ORDINARY, 2] == found[ORDINARY + 3, 2] == 0


@each_dtype
@pytest.mark.parametrize(("pitch", "yaw"), [(np.pi / 2, 0.5), (-np.pi / 2, 1.3)])
def test_at_gimbal_lock_the_first_angle_takes_the_turn(dtype, pitch, yaw):
    r = rj.Rotation.from_euler("ZYX", np.array([0.9, pitch, 0.4], dtype))
    assert_close(r.as_euler("ZYX"), [yaw, pitch, 0])


def test_a_float32_pole_that_rounds_past_one():
    def euler(q):
        return rj.Quaternion(q).as_euler("ZYX")

    q = np.array([0.7071068, 0, 0.7071068, 0], np.float32)
    assert euler(q)[1] == jax.jit(euler)(q)[1] == np.float32(np.pi / 2)
    assert_close(jax.jit(jax.jacrev(euler))(q), [[0, -(2**0.5), 0, 2**0.5], [0] * 4, [0] * 4])


def test_derivatives_near_the_pole_are_the_inverse_rate_matrix():
    r = rj.EulerAngles([0.9, np.pi / 2 - 1e-4, 0.4], "ZYX")
    jacobian = jax.jit(jax.jacrev(lambda delta: r.retract(delta).params))(np.zeros(3))
    np.testing.assert_allclose(jacobian, np.linalg.inv(r.rate_matrix()), rtol=1e-9, atol=1e-7)


def test_intrinsic_and_extrinsic_and_degrees():
    for seq, image in [("XYZ", [1, 0, 0]), ("xyz", [0, -1, 0])]:
        assert_close(rj.Rotation.from_euler(seq, [90, 90, 0], degrees=True) @ [0, 0, 1], image)
    yaw = rj.Rotation.from_euler("ZYX", [30, 0, 0], degrees=True)
    np.testing.assert_allclose(yaw.as_wxyz(), [0.965926, 0, 0, 0.258819], atol=1e-6)
    assert_close(yaw.as_euler("ZYX", degrees=True), [30, 0, 0])
