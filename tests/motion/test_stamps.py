"""Unix stamps and dates, with float64 off, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import rotjax as rj

EPOCH = 1.8e9 + 0.25
ELAPSED = np.arange(5) / 64
DATES = np.datetime64("2026-03-01", "ns") + (ELAPSED * 1e9).astype("m8[ns]")
each_clock = pytest.mark.parametrize(
    ("times", "zero"), [(EPOCH + ELAPSED, EPOCH), (DATES, 0)], ids=["unix", "dates"]
)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


def about_z(angle):
    return jnp.stack([0 * angle, 0 * angle, angle])


def yaw(rotation):
    w, _, _, z = np.moveaxis(np.asarray(rotation.params), -1, 0)
    return 2 * np.arctan2(z, w)


@each_clock
def test_a_rate_that_depends_on_time(times, zero):
    track = rj.integrate_rate_function(lambda t, _: about_z(200 * (t - zero)), rj.identity(), times)
    assert track.dtype == np.float32
    assert_close(yaw(track), 100 * ELAPSED**2)


@each_clock
def test_the_rate_of_a_trajectory(times, zero):
    rates = rj.angular_velocity(lambda t: rj.RotationVector(about_z(100 * (t - zero) ** 2)), times)
    assert rates.dtype == np.float32
    assert_close(rates[:, 2], 200 * ELAPSED)


@pytest.mark.slow
def test_a_torque_that_depends_on_time_under_jit_and_grad():
    def last_rate(gain):
        def torque(t, attitude, omega):
            return about_z(gain * (t - EPOCH))

        body = rj.integrate_rigid_body(rj.identity(), [0, 0, 1], np.eye(3), EPOCH + ELAPSED, torque)
        return body.omega[-1, 2]

    rate, slope = jax.jit(jax.value_and_grad(last_rate))(200.0)
    assert rate.dtype == slope.dtype == np.float32
    assert_close(rate, 1 + 100 * ELAPSED[-1] ** 2)
    assert_close(slope, ELAPSED[-1] ** 2 / 2)


def test_the_earth_turns_between_close_stamps():
    seconds = 1.8e9 + np.array([0.0, 10, 20])
    half = 7.292115e-5 * seconds / 2
    for times in seconds, seconds.astype(int).astype("M8[s]"), seconds.astype(int).astype("m8[s]"):
        assert_close(rj.earth_frame(times).params[:, ::3], np.c_[np.cos(half), np.sin(half)], 8)


def test_steps_may_be_timedeltas():
    track = rj.Quaternion(np.c_[np.cos(ELAPSED), 0 * ELAPSED, 0 * ELAPSED, np.sin(ELAPSED)])
    assert_close(rj.mean_rates(track, np.diff(DATES))[:, 2], [2] * 4)


def test_stamps_that_have_lost_their_digits_or_their_unit_are_refused():
    def integrate(times):
        return rj.integrate_rate_function(lambda t, _: [0, 0, 1], rj.identity(), times)

    with pytest.raises(ValueError, match="rounded these stamps"):
        integrate(jnp.asarray(EPOCH + ELAPSED))
    with pytest.raises(ValueError, match="too large to be seconds"):
        integrate(DATES.astype(np.int64))
    assert np.isnan(jax.jit(integrate)(EPOCH + ELAPSED).params[1:]).all()
