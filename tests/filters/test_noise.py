"""Noise for each row, correlated noise and sigma points, against a textbook linear filter."""

import functools

import flight as case
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from support import assert_close

import rotjax as rj

ROWS, DT = 12, 0.5
RNG = np.random.default_rng(0)
F, H = np.eye(3) + 0.2 * RNG.normal(size=(3, 3)), RNG.normal(size=(2, 3))
Z, CONTROL = RNG.normal(size=(ROWS, 2)), RNG.uniform(0.1, 1, ROWS)
Z[3], Z[5, 0] = np.nan, np.nan
STDS = RNG.uniform(0.1, 2, (ROWS, 2))


def positive(*shape):
    root = RNG.normal(size=(*shape, shape[-1]))
    return root @ np.swapaxes(root, -1, -2)


START, COVARIANCES = positive(3), positive(ROWS, 2)


def textbook(noises):
    """Filtered and smoothed (means, covariances), and the log-likelihood."""
    mean, covariance, total, priors, posteriors = np.zeros(3), START, 0.0, [], []
    for z, control, noise in zip(Z, CONTROL, np.broadcast_to(noises, (ROWS, 2, 2)), strict=True):
        mean, covariance = F @ mean, F @ covariance @ F.T + control**2 * DT * np.eye(3)
        priors.append((mean, covariance))
        if (seen := ~np.isnan(z)).any():
            spread = (H @ covariance @ H.T + noise)[seen][:, seen]
            total += multivariate_normal(H[seen] @ mean, spread).logpdf(z[seen])
            gain = covariance @ H[seen].T @ np.linalg.inv(spread)
            mean = mean + gain @ (z - H @ mean)[seen]
            covariance = covariance - gain @ spread @ gain.T
        posteriors.append((mean, covariance))
    smoothed = [posteriors[-1]]
    for (mean, covariance), prior in zip(posteriors[-2::-1], priors[:0:-1], strict=True):
        gain, later = covariance @ F.T @ np.linalg.inv(prior[1]), smoothed[-1]
        change = gain @ (later[1] - prior[1]) @ gain.T
        smoothed.append((mean + gain @ (later[0] - prior[0]), covariance + change))
    return list(zip(*posteriors, strict=True)), list(zip(*smoothed[::-1], strict=True)), total


@functools.cache
def linear(method="extended", own_noise=False):
    sensor = rj.Sensor(lambda x: H @ x, covariance=COVARIANCES[0] if own_noise else None)
    model = rj.KalmanFilter(lambda x, u, dt: F @ x, lambda x, u: u, {"z": sensor}, method=method)
    return model, model.init(np.zeros(3), covariance=START)


def assert_matches(track, expected, likelihood):
    assert_close(track.mean, expected[0], 1e4)
    assert_close(track.covariance, expected[1], 1e4)
    assert_close(track.log_likelihood, likelihood, 1e4)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_covariance_for_each_row_in_the_filter_and_the_smoother(method):
    model, state = linear(method)
    filtered, smoothed, likelihood = textbook(COVARIANCES)
    args = state, CONTROL, {"z": rj.Reading(Z, covariance=COVARIANCES)}, DT
    assert_matches(model.run(*args), filtered, likelihood)
    assert_matches(model.smooth(*args), smoothed, likelihood)


def test_a_sensors_own_covariance():
    model, state = linear(own_noise=True)
    filtered, _, likelihood = textbook(COVARIANCES[0])
    assert_matches(model.run(state, CONTROL, {"z": Z}, DT), filtered, likelihood)


def test_a_std_for_each_row_in_steps_and_its_gradient():
    model, state = linear()

    def expected(stds):
        return textbook(np.eye(2) * stds[:, None] ** 2)

    def likelihood(stds):
        return model.run(state, CONTROL, {"z": rj.Reading(Z, stds)}, DT).log_likelihood

    direction = np.cos(np.arange(2.0 * ROWS)).reshape(ROWS, 2)
    slope = (expected(STDS + 1e-6 * direction)[2] - expected(STDS - 1e-6 * direction)[2]) / 2e-6
    assert (jax.grad(likelihood)(STDS) * direction).sum() == pytest.approx(slope, rel=1e-6)
    for control, z, std in zip(CONTROL, Z, STDS, strict=True):
        state = model.step(state, control, {"z": rj.Reading(z, std)}, DT)
    assert_close(state.mean, expected(STDS)[0][0][-1], 1e4)


@pytest.mark.slow
def test_built_in_sensors_take_a_readings_noise_in_place_of_their_own():
    data, rows = case.flight(), case.ROWS
    expected = case.run(case.make_filter(), data)
    mount = rj.Rotation.from_scipy(case.MOUNT)
    sensors = {"sun": rj.VectorSensor(1.0), "star": rj.AttitudeSensor(1.0, mount)}
    mekf = rj.AttitudeFilter(rj.Gyro(case.WHITE, case.WALK), sensors)
    star_noise = np.tile(np.diag(case.STAR_STD**2), (rows, 1, 1))
    readings = {
        "sun": rj.Reading(data.readings["sun"], np.full(rows, case.SUN_STD)),
        "star": rj.Reading(data.readings["star"], covariance=star_noise),
    }
    start = np.diag([*case.ATTITUDE_STD**2, *[case.BIAS_STD**2] * 3])
    track = mekf.run(mekf.init(data.guess, covariance=start), data.gyro, readings, data.dt)
    assert_close(track.attitude.params, expected.attitude.params, 1e4)
    assert_close(track.log_likelihood, expected.log_likelihood, 1e5)


def test_an_attitude_filter_returns_its_initial_covariance():
    covariance = positive(6)
    state = case.make_filter().init(rj.exp([0.3, -1.0, 2.0]), covariance=covariance)
    assert_close(state.covariance, covariance)


def test_synchronize_carries_each_rows_noise():
    stream = [0.15, 0.3], rj.Reading(np.ones((2, 2)), STDS[:2])
    rows = rj.synchronize([0.1, 0.2, 0.3], np.zeros((3, 3)), {"z": stream})
    np.testing.assert_array_equal(rows.readings["z"].std[[1, 3]], STDS[:2])
    assert np.isnan(rows.readings["z"].value[[0, 2]]).all()


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_residual_function_wraps_angles(method):
    sensor = rj.Sensor(rj.wrap_angle, 0.1, residual=lambda z, x: rj.wrap_angle(z - x))
    model = rj.KalmanFilter(lambda x, u, dt: x, 0.0, {"z": sensor}, method=method)
    offsets = np.array([[0.05], [-0.08], [np.nan], [0.11]])
    readings = {"z": rj.wrap_angle(np.pi + offsets)}
    track = model.run(model.init(np.array([np.pi]), 0.1), None, readings, DT)
    assert_close(track.mean[-1], np.pi + np.nansum(offsets) / 4)


def test_sigma_points_give_the_moments_of_a_square():
    model = rj.KalmanFilter(lambda x, u, dt: x**2, 0.0, {}, method="unscented")
    state = model.step(model.init(np.array([1.5]), 0.7), None, {}, DT)
    assert_close(state.mean, [1.5**2 + 0.7**2])
    assert_close(state.covariance, [[4 * 1.5**2 * 0.7**2 + 2 * 0.7**4]])


@pytest.mark.slow
def test_the_unscented_attitude_filter_agrees_where_errors_are_small():
    data = case.flight()
    extended = case.run(case.make_filter(), data, "smooth")
    unscented = case.run(case.make_filter(method="unscented"), data, "smooth")
    assert unscented.attitude.angle_to(extended.attitude).max() < 0.02 * case.STAR_STD.min()
    np.testing.assert_allclose(unscented.covariance, extended.covariance, 0.01, 1e-11)


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        (lambda: Z, "has no noise"),
        (lambda: rj.Reading(Z, 1.0, np.eye(2)), "not both"),
        (lambda: rj.Reading(Z, -STDS), "must not be negative"),
        (lambda: rj.Reading(Z, STDS[:5]), r"std of readings\['z'\] \(5, 2\) must start"),
        (lambda: rj.Reading(Z, np.ones((ROWS, 3))), "2 entries"),
        (lambda: rj.Reading(Z, covariance=[[1.0, 2], [2, 1]]), "positive semi-definite"),
        (lambda: rj.Reading(Z, covariance=[[1.0, 0.5], [0, 1]]), "symmetric"),
    ],
)
def test_bad_noise_is_named(reading, message):
    model, state = linear()
    with pytest.raises(ValueError, match=message):
        model.run(state, CONTROL, {"z": reading()}, DT)


def test_a_large_state_gives_the_closed_form_posterior():
    size, rng = 20, np.random.default_rng(1)
    rows, z = rng.normal(size=(30, size)), rng.normal(size=(30, 1))
    sensor = rj.Sensor(lambda x, row: jnp.dot(row, x)[None], 0.5)
    model = rj.KalmanFilter(lambda x, u, dt: x, 0.0, {"z": sensor})
    track = model.smooth(model.init(np.zeros(size), 1.0), None, {"z": (z, rows)}, DT)
    covariance = np.linalg.inv(np.eye(size) + 4 * rows.T @ rows)
    assert_close(track.mean[0], 4 * covariance @ rows.T @ z[:, 0], 1e4)
    assert_close(track.covariance[0], covariance, 1e4)
