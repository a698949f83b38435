"""The log-likelihood's gradients, and noise fitted without ground truth."""

import flight as case
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rotjax as rj


@pytest.mark.slow
def test_gradient_in_noise_mount_and_initial_state_matches_differences():
    data = case.flight()
    data.gyro[30] = data.readings["sun"][0][12] = np.nan
    start, unflatten = ravel_pytree(
        (case.make_filter(), data.guess, case.ATTITUDE_STD, case.BIAS_STD, np.full(3, 1e-4))
    )

    def log_likelihood(flat):
        mekf, *initial = unflatten(flat)
        return mekf.run(mekf.init(*initial), data.gyro, data.readings, data.dt).log_likelihood

    gradient = jax.grad(log_likelihood)(start)
    steps = 1e-4 * np.diag(np.where(np.abs(start) < 0.01, start, 1e-2))
    changes = [(log_likelihood(start + h) - log_likelihood(start - h)) / 2 for h in steps]
    np.testing.assert_allclose(steps @ gradient, changes, rtol=1e-4, atol=1e-9)
    assert np.count_nonzero(gradient) == len(gradient)


def test_recovers_noise_from_a_start_ten_times_off(capsys):
    keys, rows, dt = jax.random.split(jax.random.key(1)), 20_000, 0.5
    truth = rj.exp(np.outer(dt * np.arange(1, rows + 1), [0.01, 0.02, -0.01]))
    rates = np.tile([0.01, 0.02, -0.01], (rows, 1))
    gyro = rj.simulate_gyro(keys[0], rates, dt, 1e-4, 1e-5).readings
    readings = {"star": rj.simulate_attitude_sensor(keys[1], truth, 2e-4)}
    mekf = rj.AttitudeFilter(rj.Gyro(1e-3, 1e-6), {"star": rj.AttitudeSensor(2e-5)})
    state = mekf.init(rj.identity(), 1e-3, 1e-4)

    fit = rj.fit_noise(mekf, state, gyro, readings, dt, progress=True)
    found = [
        fit.filter.gyro.noise_density,
        fit.filter.gyro.bias_walk,
        fit.filter.sensors["star"].std,
    ]
    assert fit.converged
    np.testing.assert_allclose(found, [1e-4, 1e-5, 2e-4], rtol=0.1)
    assert fit.log_likelihood == pytest.approx(
        float(fit.filter.run(state, gyro, readings, dt).log_likelihood)
    )
    assert "Fitting noise" in capsys.readouterr().err
