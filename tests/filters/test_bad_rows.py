"""An error about a step or a reading names its first row."""

import jax
import numpy as np
import pytest

import rotjax as rj

SENSORS = {
    "sun": rj.VectorSensor(0.1),
    "star": rj.AttitudeSensor(0.1),
    "horizon": rj.HorizonSensor(0.1),
    "own": rj.Sensor(lambda state: state.bias, 0.1),
}
MEKF = rj.AttitudeFilter(rj.Gyro(1e-3), SENSORS)


def spoilt(value, *shape):
    """Ones for two streams, of which the second goes wrong first."""
    array = np.ones((2, 9, *shape))
    array[0, 7] = array[1, 5] = value
    return array


GOOD, FRAME = spoilt(1, 3), rj.Quaternion(spoilt(1, 4))
FAULTS = {
    "dt": {"dt": spoilt(-1)},
    "gyro": {"gyro": spoilt(np.inf, 3)},
    "measured": {"sun": (spoilt(0, 3), GOOD)},
    "reference": {"sun": (GOOD, spoilt(np.inf, 3))},
    "quaternion": {"star": rj.Quaternion(spoilt(0, 4))},
    "angle": {"horizon": (spoilt(np.inf, 1), FRAME)},
    "orbit frame": {"horizon": (spoilt(1, 1), rj.Quaternion(spoilt(0, 4)))},
    "value": {"own": spoilt(np.inf, 3)},
    "std": {"own": rj.Reading(GOOD, std=spoilt(-1, 3))},
    "semi-definite": {"own": rj.Reading(GOOD, covariance=spoilt(-1, 3, 3))},
    "symmetric": {"own": rj.Reading(GOOD, covariance=spoilt(np.tri(3), 3, 3))},
}


@pytest.mark.parametrize("word", FAULTS)
def test_in_a_filter(word):
    readings = dict(FAULTS[word])
    gyro, dt = readings.pop("gyro", GOOD), readings.pop("dt", 1.0)
    with pytest.raises(ValueError, match=rf"{word}.*\(first in row 5 of stream \[1\]\)"):
        MEKF.run(MEKF.init(rj.identity(), 0.1, 0.1), gyro, readings, dt)


def test_elsewhere():
    for call in (
        lambda: rj.integrate_gyro(rj.identity(), GOOD[1], spoilt(-1)[1]),
        lambda: rj.calibrate_magnetometer(spoilt(np.inf, 3)[1]),
        lambda: rj.estimate_attitude(GOOD[1], 9 * GOOD[1], dt=spoilt(-1)[1]),
        lambda: rj.estimate_attitude(spoilt(np.inf, 3)[1], 9 * GOOD[1], dt=0.01),
        lambda: rj.simulate_gyro(jax.random.key(0), GOOD[1], spoilt(0)[1], 1e-3),
        lambda: rj.calibrate_magnetometer(GOOD[1], spoilt(0)[1]),
    ):
        with pytest.raises(ValueError, match=r"\(first in row 5\)"):
            call()
