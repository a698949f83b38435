"""The integrators on coning motion, whose attitude and rates are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample

import rotjax as rj

CONE, SPIN = 0.3, 2 * np.pi  # half angle, and one sweep a second


def coning_attitude(t):
    return Scipy.from_rotvec(CONE * np.stack([np.cos(SPIN * t), np.sin(SPIN * t), 0 * t], -1))


def coning_rate(t, frame):
    across = np.sin(CONE) * jnp.array([-jnp.sin(SPIN * t), jnp.cos(SPIN * t), 0])
    return SPIN * across.at[2].set((np.cos(CONE) - 1) * (1 if frame == "body" else -1))


def coning_increments(t):
    parts = np.sin(CONE) * np.cos(SPIN * t), np.sin(CONE) * np.sin(SPIN * t)
    return np.diff(np.stack([*parts, (np.cos(CONE) - 1) * SPIN * t], -1), axis=0)


START = rj.Quaternion(coning_attitude(np.float64(0)).as_quat(scalar_first=True))


def worst_error(track, t):
    ours = Scipy.from_quat(np.array(track.params), scalar_first=True)
    return (ours.inv() * coning_attitude(t)).magnitude().max()


def strapdown_error(t, coning):
    dt = np.diff(t)
    return worst_error(
        rj.integrate_gyro(START, coning_increments(t) / dt[:, None], dt, coning), t[1:]
    )


@pytest.mark.parametrize(("coning", "order"), [(False, 2), (True, 3)])
@pytest.mark.parametrize("jitter", [0, 0.3])
def test_the_order_of_strapdown_integration(coning, order, jitter):
    def error(rows):
        k = np.arange(rows + 1)
        return strapdown_error((k + jitter * (k % 2)) / rows, coning)

    assert np.log2(error(400) / error(800)) == pytest.approx(order, abs=0.15)


def test_coning_correction_leaves_a_drift_of_fourth_order():
    def drift(rate):
        t = np.arange(801) / rate
        track = rj.integrate_gyro(START, coning_increments(t), 1, coning=True)
        ours = Scipy.from_quat(np.array(track.params)[[rate - 1, 2 * rate - 1]], scalar_first=True)
        return (ours[0].inv() * ours[1]).magnitude()

    assert np.log2(drift(50) / drift(100)) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("frame", ["body", "world"])
def test_the_rate_function_integrator_has_fourth_order(frame):
    run = jax.jit(
        lambda t: rj.integrate_rate_function(lambda s, _: coning_rate(s, frame), START, t, frame)
    )
    coarse, fine = np.minimum(np.arange(101) / 50, 1), np.arange(101) / 100
    order = np.log2(worst_error(run(coarse), coarse) / worst_error(run(fine), fine))
    assert order == pytest.approx(4, abs=0.1)


def test_a_rate_that_depends_on_the_attitude_and_its_derivative():
    def final(gain):
        def rate(_, attitude):
            return -2 * gain * attitude.params[1:]

        return rj.integrate_rate_function(rate, START, np.linspace(0, 1, 101)).as_mrp()[-1, 0]

    # With θ̇ = −2 gain·sin(θ/2), tan(θ/4) decays as exp(−gain·t).
    expected = np.tan(CONE / 4) * np.exp(-2)
    ours = jax.jit(lambda gain: jax.jvp(final, (gain,), (1.0,)))(2.0)
    np.testing.assert_allclose(ours, [expected, -expected], 1e-7)


def test_integrate_gyro_undoes_mean_rates():
    dtype = np.float32
    track, reference = sample(2, (2, 5), dtype)
    dt = np.array([0.1, 0.5, 0.2, 1.0], dtype)
    again = jax.jit(lambda r: rj.integrate_gyro(r[:, 0], rj.mean_rates(r, dt), dt).as_matrix())(
        track
    )
    assert again.dtype == dtype
    assert_close(again, reference.as_matrix()[:, 1:])


def test_a_million_float32_steps_stay_on_the_group():
    t = np.arange(1_000_001) / (64 * np.pi)  # out of step with the cone, or rounding would cycle
    track = rj.integrate_gyro(START.astype(np.float32), np.float32(coning_increments(t)), 1, True)
    assert track.dtype == np.float32
    wxyz = np.asarray(track.params, float)
    assert np.abs(np.linalg.norm(wxyz, axis=-1) - 1).max() < 3e-7
    assert worst_error(rj.Quaternion(wxyz[999::1000]), t[1000::1000]) < 2e-4


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="dt must be zero or positive"):
        rj.integrate_gyro(START, np.zeros((4, 3)), -0.1)
    with pytest.raises(ValueError, match="rates or dt must have a time axis"):
        rj.integrate_gyro(START, np.zeros(3), 0.1)
    with pytest.raises(ValueError, match=r"times must have shape \(T,\)"):
        rj.integrate_rate_function(lambda t, r: [0, 0, 1], START, 1.0)
    with pytest.raises(ValueError, match="rate's result must fit"):
        rj.integrate_rate_function(lambda t, r: np.ones((2, 3)), START, [0, 1])
