"""The integrators on coning motion, whose attitude and rates are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample, sweep

import rotjax as rj
from rotjax._compiler import prefix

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


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    def parallel(function, _, batch, *args):
        return jax.jit(function, static_argnums=0)(batch, *args)

    monkeypatch.setattr(prefix, "unless_on_cpu", parallel)


@pytest.mark.parametrize("rows", [0, 1, 37])
def test_the_prefix_product_agrees_with_scipy(rows, as_on_an_accelerator):
    (start, expected), rng = sample(0, (2,), kind="MRP"), np.random.default_rng(0)
    rates, dt = rng.normal(0, 3, (rows, 3)), rng.uniform(0, 1, rows)
    rates[30:31] = np.nan
    track = rj.integrate_gyro(start, rates, dt)
    assert type(track) is rj.MRP and track.shape == (2, rows)
    params = np.array(track.params)
    for k in range(min(rows, 30)):
        expected = expected * Scipy.from_rotvec(rates[k] * dt[k])
        assert_close(params[:, k], expected.as_mrp())
    assert np.isnan(params[:, 30:]).all()


@pytest.mark.slow
def test_the_prefix_product_has_the_gradient_of_the_loop(request):
    def gradient():
        def total(rates):
            return rj.integrate_gyro(START, rates, 0.3, coning=True).params.sum()

        return jax.jit(jax.grad(total))(np.random.default_rng(0).normal(size=(11, 3)))

    expected = gradient()
    request.getfixturevalue("as_on_an_accelerator")
    assert_close(gradient(), expected)


@pytest.mark.parametrize(("platform", "has_scan"), [("cpu", False), ("cuda", True)])
def test_the_target_chooses_between_loop_and_product(platform, has_scan):
    integrate = jax.jit(lambda rates: rj.integrate_gyro(START, rates, 0.1))
    lowered = integrate.trace(np.zeros((100, 3))).lower(lowering_platforms=(platform,))
    assert ("scatter" in lowered.as_text()) == has_scan


@sweep("form", ["loop", "product"], quick=["loop"])
def test_a_million_float32_steps_stay_on_the_group(form, request):
    if form == "product":
        request.getfixturevalue("as_on_an_accelerator")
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
