"""Propagation laws against their textbook forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample

import rotjax as rj

OMEGA = np.array([0.3, -0.7, 0.5])
SKEW = np.cross(np.eye(3), OMEGA)
TIMES = np.array([0.2, 0.9, 1.4])


def angles(t, xp=np):
    return xp.stack([t, xp.sin(2 * t), t * t / 4], -1)


def motion(t):
    return Scipy.from_euler("ZXZ", angles(t))


def differenced_rate(frame, h=1e-5):
    before, after = motion(TIMES - h), motion(TIMES + h)
    step = before.inv() * after if frame == "body" else after * before.inv()
    return step.as_rotvec() / (2 * h)


def textbook_laws():
    """(rotation, frame, parameter rates at OMEGA), written out by hand."""
    a, b, c = theta = np.array([0.4, 0.9, -1.3])
    (sa, sb, sc), (ca, cb, cc) = np.sin([a, b, c]), np.cos([a, b, c])
    matrix, q = motion(0.7).as_matrix(), motion(0.7).as_quat(scalar_first=True)
    along, across = -q[1:] @ OMEGA, np.cross(q[1:], OMEGA)
    euler = {
        ("XYZ", "body"): [[cb * cc, sc, 0], [-cb * sc, cc, 0], [sb, 0, 1]],
        ("ZYX", "body"): [[-sb, 0, 1], [cb * sc, cc, 0], [cb * cc, -sc, 0]],
        ("ZYZ", "body"): [[-sb * cc, sc, 0], [sb * sc, cc, 0], [cb, 0, 1]],
        ("ZXZ", "body"): [[sc * sb, cc, 0], [cc * sb, -sc, 0], [cb, 0, 1]],
        ("ZXZ", "world"): [[0, ca, sa * sb], [0, sa, -ca * sb], [1, 0, cb]],
    }
    return [
        (rj.RotationMatrix(matrix), "body", (-SKEW @ matrix.T).T),  # Poisson: Ċ = −ω^× C
        (rj.RotationMatrix(matrix), "world", SKEW @ matrix),
        (rj.Quaternion(q), "body", np.r_[along, q[0] * OMEGA + across] / 2),
        (rj.Quaternion(q), "world", np.r_[along, q[0] * OMEGA - across] / 2),
        (rj.Gibbs(theta), "body", (OMEGA + np.cross(theta, OMEGA) + theta * (theta @ OMEGA)) / 2),
    ] + [
        (rj.EulerAngles(theta, seq), frame, np.linalg.solve(rate_matrix, OMEGA))
        for (seq, frame), rate_matrix in euler.items()
    ]


def test_the_rate_matrix_gives_the_textbook_laws():
    for rotation, frame, expected in textbook_laws():
        with jax.disable_jit():  # ten graphs to compile, but only a few distinct operations
            assert_close(rotation.param_rates(OMEGA, frame), expected)


@pytest.mark.parametrize("frame", ["body", "world"])
def test_angular_velocity_of_a_function_and_of_its_samples(frame):
    def trajectory(t):
        return rj.Rotation.from_euler("ZXZ", angles(t, jnp))

    exact = jax.jit(lambda t: rj.angular_velocity(trajectory, t, frame))(TIMES)
    np.testing.assert_allclose(exact, differenced_rate(frame), atol=1e-8)
    pairs = np.stack([motion(TIMES + h).as_quat(scalar_first=True) for h in (-1e-5, 1e-5)], 1)
    np.testing.assert_allclose(
        rj.mean_rates(rj.Quaternion(pairs), 2e-5, frame)[:, 0], exact, atol=1e-8
    )


@pytest.mark.parametrize("frame", ["body", "world"])
def test_a_moving_pose_gives_its_twist_and_the_result_has_a_derivative(frame):
    def wheel(t):
        """Rolling along x on a radius of 2, faster and faster."""
        turn = rj.Quaternion([jnp.cos(t * t / 2), 0, jnp.sin(t * t / 2), 0])
        return rj.Pose(turn, [2 * t * t, 0, 2])

    def twist(t):
        return rj.angular_velocity(wheel, t, frame)

    def expected(t):
        body = [2 * np.cos(t * t), 0, 2 * np.sin(t * t)]
        return 2 * t * np.array([*(body if frame == "body" else [0, 0, 2 * t * t]), 0, 1, 0])

    value, change = jax.jit(lambda t: jax.jvp(twist, (t,), (1.0,)))(0.7)
    assert_close(value, expected(0.7))
    assert_close(change, expected(0.7 + 1e-20j).imag * 1e20)


def test_inertial_motion_is_the_derivative_of_the_world_position():
    r, v, a = np.random.default_rng(1).normal(size=(3, 3))
    alpha, h = np.array([0.2, 0.1, -0.4]), 1e-4
    before, now, after = (
        Scipy.from_rotvec(OMEGA * t + alpha * t * t / 2).apply(r + v * t + a * t * t / 2)
        for t in (-h, 0, h)
    )
    ours = rj.inertial_motion(OMEGA, r, v, a, alpha)
    np.testing.assert_allclose(ours.velocity, (after - before) / (2 * h), atol=1e-7)
    np.testing.assert_allclose(ours.acceleration, (after - 2 * now + before) / h**2, atol=1e-6)
    assert_close(ours.angular, np.cross(alpha, r))


def test_flying_east_along_the_equator():
    ours = rj.inertial_motion([0, 0, np.radians(15) / 3600], [6.4e6, 0, 0], [0, 1000 / 3.6, 0])
    np.testing.assert_allclose(ours.transport, [0, 1680 / 3.6, 0], rtol=3e-3)
    np.testing.assert_allclose(ours.coriolis, [-4.13e-3 * 9.8, 0, 0], rtol=5e-3)
    np.testing.assert_allclose(ours.centripetal, [-3.47e-3 * 9.8, 0, 0], rtol=5e-3)


def test_bad_input_is_refused():
    track, _ = sample(1, (3,))
    with pytest.raises(ValueError, match="dt must be positive"):
        rj.mean_rates(track, 0.0)
    with pytest.raises(ValueError, match=r"intervals \(2,\), dt \(3,\)"):
        rj.mean_rates(track, np.ones(3))
    with pytest.raises(TypeError, match="trajectory's result"):
        rj.angular_velocity(lambda t: t, 0.0)
