"""The smoother against least squares on a whole trajectory, and its own statistics."""

import flight as case
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2

import rotjax as rj

MEKF = case.make_filter()


def test_agrees_with_least_squares_on_the_whole_trajectory():
    data, rows = case.flight(), 7
    for stream in (data.readings["sun"][0], data.readings["star"].params):
        stream[rows:] = np.nan  # later rows then say nothing about earlier ones
    track = case.run(MEKF, data, "smooth")
    gyro, dt, sun = data.gyro[:rows], data.dt[:rows, None], data.readings["sun"][0][:rows]
    stars, mount = data.readings["star"][:rows:3], MEKF.sensors["star"].mount

    def residual(x):
        attitude, bias = x
        turn = (gyro - (bias[1:] + bias[:-1]) / 2) * dt
        white = np.sqrt(case.WHITE**2 * dt + case.WALK**2 * dt**3 / 12)
        parts = [
            data.guess.local(attitude[0]) / case.ATTITUDE_STD,
            bias[0] / case.BIAS_STD,
            (attitude[:-1].local(attitude[1:]) - turn) / white,
            (bias[1:] - bias[:-1]) / (case.WALK * np.sqrt(dt)),
            (attitude[1:].inv() @ case.REFERENCE - sun) / case.SUN_STD,
            (attitude[1::3] @ mount).local(stars) / case.STAR_STD[None],
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    start = rj.concatenate([data.guess, data.attitude[:rows]]), np.zeros((rows + 1, 3))
    fit = rj.least_squares(residual, start)
    attitude, bias = fit.value
    assert fit.converged
    # The filter linearises once, about errors of 2e-3, so they differ by that squared.
    np.testing.assert_allclose(track.attitude[:rows].local(attitude[1:]), 0, atol=4e-6)
    np.testing.assert_allclose(np.asarray(track.bias)[:rows], bias[1:], atol=4e-6)
    variances = np.diag(fit.covariance()).reshape(2, rows + 1, 3)[:, 1:]
    ours = np.diagonal(track.covariance, axis1=1, axis2=2)[:rows]
    np.testing.assert_allclose(ours, np.concatenate(variances, axis=1), rtol=0.01)


def test_float32_nees_is_consistent_and_beats_the_filter():
    data = case.flight(slice(None), np.float32)
    smoothed = case.run(MEKF, data, "smooth")
    for values in case.nees(smoothed, data)[:, [0, 30, -1]].T:
        low, high = chi2.interval(0.999, 6 * values.size)
        assert low < values.sum() < high
    filtered = case.run(MEKF, data)
    assert case.errors(smoothed, data).std() < 0.8 * case.errors(filtered, data).std()


def test_with_no_process_noise_every_row_gets_the_final_bias():
    data = case.flight(slice(None), np.float32)
    mekf = rj.AttitudeFilter(rj.Gyro(0.0, 0.0), MEKF.sensors)
    for attitude_std, bias_std in [(0.0, 1e-3), (1e-3, 0.0), (0.0, 0.0)]:
        track = case.run(mekf, data, "smooth", np.full(3, attitude_std), bias_std)
        bias = np.asarray(track.bias)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((track.mean, track.covariance)))
        np.testing.assert_allclose(bias - bias[:, -1:], 0, atol=1e-6)
        # The smoothed attitudes then follow the gyro exactly.
        rates = rj.mean_rates(track.attitude, data.dt[:, 1:])
        np.testing.assert_allclose(rates, (data.gyro - bias)[:, 1:], atol=2e-4)
