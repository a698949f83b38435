"""The simulators' statistics against the continuous models."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample

import rotjax as rj

KEY, N = jax.random.key(1), 20_000
ATTITUDE, REFERENCE = sample(1, (N,))


def assert_noise(samples, covariance):
    """Zero mean and this covariance, within 4.5 standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.asarray(samples).T)
    assert np.abs(white.mean(1)).max() < 4.5 / N**0.5
    assert np.abs(white @ white.T / N - np.eye(len(white))).max() < 4.5 * (2 / N) ** 0.5


@pytest.mark.parametrize(("white", "walk"), [(0.0, 0.3), (0.2, 0.3)])
def test_gyro_noise_is_exact_for_long_uneven_steps(white, walk):
    dt, rates, start = np.array([0.5, 3.0]), np.ones((N, 2, 3)), [0.1, 0.2, 0.3]
    readings, bias = map(np.asarray, rj.simulate_gyro(KEY, rates, dt, white, walk, start))
    t = np.cumsum(dt)
    angle = np.cumsum((readings - rates - start) * dt[:, None], 1)
    # A Wiener process and its integral, each at two times.
    s, u = np.minimum.outer(t, t), np.maximum.outer(t, t)
    angles, mixed = (
        white**2 * s + walk**2 * s**2 * (3 * u - s) / 6,
        walk**2 * s * (t[:, None] - s / 2),
    )
    covariance = np.block([[angles, mixed], [mixed.T, walk**2 * s]])
    samples = np.concatenate([angle, bias - start], 1).reshape(N, 12)
    assert_noise(samples, np.kron(covariance, np.eye(3)))


def test_a_vector_sensor_has_its_std_about_both_axes():
    measured = np.array(rj.simulate_vector_sensor(KEY, ATTITUDE, [0, 0, 5], 0.01))
    assert_close(np.linalg.norm(measured, axis=-1), 1)
    assert_noise(REFERENCE.apply(measured)[:, :2], 0.01**2 * np.eye(2))


def test_a_star_trackers_noise_lies_along_its_own_axes():
    mount, std = Scipy.from_rotvec([0.4, 1.0, -0.3]), np.array([1e-3, 2e-3, 1e-2])
    measured = rj.simulate_attitude_sensor(KEY, ATTITUDE, std, rj.Rotation.from_scipy(mount))
    assert_noise(((REFERENCE * mount).inv() * measured.as_scipy()).as_rotvec(), np.diag(std**2))


@pytest.mark.parametrize(("axes", "count"), [("roll", 1), ("roll_pitch", 2)])
def test_a_horizon_sensor_reads_roll_and_pitch(axes, count):
    measured = rj.simulate_horizon_sensor(KEY, ATTITUDE, rj.identity(), 0.01, axes)
    assert measured.shape == (N, count)
    assert_noise(np.asarray(measured) - REFERENCE.as_euler("xyz")[:, :count], 1e-4 * np.eye(count))


def test_an_imu_reads_specific_force_and_the_field():
    field, acceleration = np.array([0.0, 20.0, -40.0]), np.array([1.0, 2.0, 3.0])
    imu = rj.simulate_imu(KEY, ATTITUDE, field, 0.1, [1, 2, 3], acceleration)
    truth = [REFERENCE.inv().apply(v) for v in (acceleration + np.array([0, 0, 9.80665]), field)]
    assert_noise(np.hstack(imu) - np.hstack(truth), np.diag([0.01, 0.01, 0.01, 1, 4, 9]))


def test_bad_input_is_refused():
    rates = np.ones((N, 2, 3))
    with pytest.raises(ValueError, match="bias_walk must be zero or positive"):
        rj.simulate_gyro(KEY, rates, 0.1, 0.1, -1.0)
    with pytest.raises(ValueError, match="dt must be positive"):
        rj.simulate_gyro(KEY, rates, 0.0, 0.1)
    with pytest.raises(ValueError, match="reference must have a finite, non-zero length"):
        rj.simulate_vector_sensor(KEY, ATTITUDE, [0, 0, 0], 0.01)
    with pytest.raises(ValueError, match="axes must be one of"):
        rj.simulate_horizon_sensor(KEY, ATTITUDE, rj.identity(), 0.01, "pitch")
