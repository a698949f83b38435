"""Euler's equations against SciPy's ODE solver and Jacobi's solution of the free body."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation as Scipy
from scipy.special import ellipj, ellipk
from support import assert_close, each_dtype, sample

import rotjax as rj

MOMENTS = np.array([1.0, 2.0, 3.0])
AXES = Scipy.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
INERTIA = AXES * MOMENTS @ AXES.T
TIMES = np.arange(100_001) / 100


def euler_equations(omega, torque):
    return np.linalg.solve(INERTIA, torque - np.cross(omega, INERTIA @ omega))


@jax.jit
def tumble(omega):
    start = rj.identity(dtype=omega.dtype)
    return rj.integrate_rigid_body(start, omega, INERTIA.astype(omega.dtype), TIMES)


@pytest.mark.parametrize("size", [1.0, 1e-15])
def test_angular_acceleration(size):
    omega, torque = np.random.default_rng(1).normal(size=(2, 3)).astype(np.float32)
    ours = rj.angular_acceleration(omega, np.float32(size * INERTIA), size * torque)
    assert_close(ours, euler_equations(omega, torque))


def test_a_driven_body_matches_scipy():
    start, reference = sample(2, (2,))
    omega, up, times = np.array([0.5, -1.0, 0.8]), np.array([0, 0, 1.0]), np.linspace(0, 3, 301)

    def torque(t, attitude, rate):
        return jnp.sin(t) * attitude.inv().apply(up) - 0.2 * rate

    def derivative(t, state):
        matrix, rate = state[:9].reshape(3, 3), state[9:]
        applied = np.sin(t) * matrix.T @ up - 0.2 * rate
        return np.r_[np.cross(matrix, rate).ravel(), euler_equations(rate, applied)]

    ours = jax.jit(lambda r: rj.integrate_rigid_body(r, omega, INERTIA, times, torque))(start)
    for i, matrix in enumerate(reference.as_matrix()):
        exact = solve_ivp(
            derivative,
            (0, 3),
            np.r_[matrix.ravel(), omega],
            "DOP853",
            times,
            rtol=1e-12,
            atol=1e-12,
        ).y.T
        np.testing.assert_allclose(ours.omega[i], exact[:, 9:], atol=1e-8)
        np.testing.assert_allclose(
            ours.attitude.as_matrix()[i].reshape(-1, 9), exact[:, :9], atol=1e-8
        )


@each_dtype
def test_a_long_free_tumble_holds_energy_and_momentum(dtype):
    track = tumble((AXES @ [0.5, 1.0, 0.7]).astype(dtype))
    assert track.omega.dtype == dtype
    omega = np.asarray(track.omega, float)
    attitude = Scipy.from_quat(np.asarray(track.attitude.params, float), scalar_first=True)
    energy, momentum = np.sum(omega * (omega @ INERTIA), -1), attitude.apply(omega @ INERTIA)
    assert np.abs(energy / energy[0] - 1).max() < (3e-9 if dtype == np.float64 else 1e-4)
    assert_close(momentum.astype(dtype), np.broadcast_to(momentum[0], momentum.shape), 16)


def test_a_spin_about_the_middle_axis_flips_as_jacobi_says():
    # With these moments, (a cn, a sn, b dn) solves the equations, for a parameter a² / 3b².
    a, m = 1.0, 0.9999
    b = a / np.sqrt(3 * m)
    sn, cn, dn, _ = ellipj(b * TIMES[:10_000] + ellipk(m), m)
    exact = np.stack([a * cn, a * sn, b * dn], -1)
    ours = np.asarray(tumble(AXES @ exact[0]).omega)[:10_000] @ AXES
    assert ours[0, 1] > 0.999 and ours[:, 1].min() < -0.999
    np.testing.assert_allclose(ours, exact, atol=1e-6)


@pytest.mark.parametrize("inertia", [np.diag([1.0, -2, -3]), np.zeros((3, 3)), np.triu(INERTIA)])
def test_an_impossible_inertia_is_refused(inertia):
    with pytest.raises(ValueError, match="symmetric, positive definite"):
        rj.integrate_rigid_body(rj.identity(), [1, 0, 0], inertia, [0, 1])
