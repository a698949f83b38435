"""Users' sensors and filters, and iterated updates."""

from typing import NamedTuple

import flight as case
import jax
import numpy as np
import pytest
from support import assert_close

import rotjax as rj


def test_a_sensor_from_its_prediction_matches_the_built_in_ones():
    data, built_in = case.flight(), case.make_filter()
    star = jax.tree_util.Partial(
        lambda mount, x: x.attitude @ mount, built_in.sensors["star"].mount
    )
    sensors = {
        "sun": rj.Sensor(lambda x, reference: x.attitude.inv() @ reference, case.SUN_STD),
        "star": rj.Sensor(star, case.STAR_STD),
    }
    track = case.run(rj.AttitudeFilter(built_in.gyro, sensors), data)
    expected = case.run(built_in, data)
    np.testing.assert_allclose(track.attitude.local(expected.attitude), 0, atol=1e-6)
    np.testing.assert_allclose(track.nis["star"], expected.nis["star"], rtol=0.01)


def test_a_linear_model_gives_the_closed_form_posterior():
    """A batch of two: constant velocity with no noise is a line fit with a prior."""
    kalman = rj.KalmanFilter(
        motion=lambda x, _, dt: {"p": x["p"] + dt * x["v"], "v": x["v"]},
        noise=0.0,
        sensors={"range": rj.Sensor(lambda x: x["p"], 0.5)},
    )
    measured = np.random.default_rng(0).normal(size=(2, 8))
    measured[:, 3] = np.nan
    state = jax.vmap(lambda p: kalman.init({"p": p, "v": 0.0}, {"p": 2.0, "v": 1.0}))(np.zeros(2))
    track = kalman.smooth(state, None, {"range": measured}, dt=0.5)

    lines = np.stack([np.ones(8), 0.5 * np.arange(1, 9)], axis=1)
    seen = np.delete(lines, 3, axis=0)
    covariance = np.linalg.inv(np.diag([1 / 4, 1]) + seen.T @ seen / 0.25)
    fit = np.delete(measured, 3, axis=1) @ seen @ covariance / 0.25
    assert_close(track.mean["p"], fit @ lines.T)
    assert_close(np.asarray(track.covariance)[0, :, 0, 0], np.diag(lines @ covariance @ lines.T))


class Spinning(NamedTuple):
    attitude: rj.Rotation
    rate: jax.Array


def test_a_gyroless_filter_finds_the_spin_with_a_built_in_sensor():
    rate = np.array([0.3, -0.2, 0.5], np.float32)
    truth = rj.exp(np.float32([1, 0, 0])) @ rj.exp(
        np.arange(1, 101, dtype="f4")[:, None] / 10 * rate
    )
    measured = rj.simulate_attitude_sensor(jax.random.key(0), truth, 0.01)
    kalman = rj.KalmanFilter(
        motion=lambda x, _, dt: x._replace(attitude=x.attitude.retract(x.rate * dt)),
        noise=Spinning(0.0, 1e-4),
        sensors={"camera": rj.AttitudeSensor(0.01)},
    )
    state = kalman.init(Spinning(measured[0], 0 * rate), Spinning(0.2, 1.0))
    final = kalman.run(state, None, {"camera": measured}, dt=0.1).final
    sigmas = np.sqrt(np.diag(final.covariance)[3:])
    assert final.mean.rate.dtype == np.float32
    assert sigmas.max() < 1e-3
    assert (np.abs(final.mean.rate - rate) < 3 * sigmas).all()


def test_iterated_updates_converge_from_170_degrees():
    axes = np.random.default_rng(1).normal(size=(20, 3))
    truth = rj.exp([0.3, -0.8, 0.4])
    guess = truth @ rj.Rotation.from_axis_angle(axes, 170, degrees=True)
    references = {"sun": np.array([0.6, 0, 0.8]), "field": np.array([0, 1.0, 0])}
    readings = {name: (truth.inv() @ r, r) for name, r in references.items()}

    def error(iterations):
        sensors = dict.fromkeys(references, rj.VectorSensor(1e-3))
        mekf = rj.AttitudeFilter(rj.Gyro(1e-4), sensors, iterations=iterations)
        state = mekf.step(mekf.init(guess, np.pi, 0.0), np.zeros(3), readings, 0.1)
        return np.asarray(state.attitude.angle_to(truth))

    assert np.median(error(1)) > 0.1
    assert error(10).max() < 1e-5


def test_mistakes_in_a_model_are_named():
    sensors = {"s": rj.Sensor(lambda x: x[:2], 0.1)}
    kalman = rj.KalmanFilter(lambda x, u, dt: x, 0.1, sensors)
    state = kalman.init(np.zeros(3), 1.0)
    with pytest.raises(ValueError, match=r"predict gives .*\(2,\).*reading has \(3,\)"):
        kalman.run(state, None, {"s": np.zeros((4, 3))}, 0.1)
    with pytest.raises(ValueError, match="std must fit the state's tangent"):
        kalman.init(np.zeros(3), np.ones(2))
    with pytest.raises(TypeError, match="motion must return a state like"):
        rj.KalmanFilter(lambda x, u, dt: x[:2], 0.1, {}).step(state, None, {}, 0.1)
