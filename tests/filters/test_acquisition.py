"""The first state is found with no guess, and is honest about what the readings leave open."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from scipy.stats import chi2
from tumbling import BIAS_STD, NOISE, ROWS, filter_of, nees, tumble

import rotjax as rj

MEKF = filter_of(rj.VectorSensor(NOISE))
DATA = tumble(20)
SEEN = DATA.see(DATA.reference)


def acquire(seen=SEEN, reference=DATA.reference, gyro=DATA.gyro, mekf=MEKF):
    return mekf.acquire(gyro, {"s": (seen, reference)}, 1.0, bias_std=BIAS_STD)


def assert_found(state, data=DATA, degrees=5, limit=4):
    error = data.error(state, row=0)
    assert np.degrees(np.linalg.norm(error[:, :3], axis=1)).max() < degrees
    assert nees(error, state.covariance).max() < limit  # low, as the readings count a sixteenth


def test_one_turning_vector_is_enough_and_the_readings_count_once():
    state = acquire()
    assert_found(state)
    readings = {"s": (SEEN, DATA.reference)}
    final = MEKF.run(state, DATA.gyro, readings, 1.0).final
    low, high = chi2.interval(0.999, 6 * 20)
    assert low < nees(DATA.error(final, row=ROWS), final.covariance).sum() < high

    # The bias does not walk, so readings that counted twice would halve its variance.
    told = MEKF.init(rj.Rotation.from_scipy(DATA.attitude(0)), 0.1, BIAS_STD)
    fair = MEKF.run(told, DATA.gyro, readings, 1.0).final
    ratios = np.diagonal(final.covariance / fair.covariance, axis1=1, axis2=2)[:, 3:]
    assert ratios.min() > 0.9 and np.median(ratios) == pytest.approx(16 / 17, abs=0.02)


def test_readings_may_be_missing():
    seen = SEEN.copy()
    for streams, missing in enumerate([np.s_[:100], np.s_[200:], np.s_[5:150], np.s_[::2]]):
        seen[streams::4, missing] = np.nan
    assert_found(acquire(seen), degrees=12)


def test_a_fixed_reference_leaves_its_axis_open():
    axis = np.array([0, 0.6, 0.8])
    with pytest.warns(UserWarning, match=r"axis \(0.00, 0.60, 0.80\).*20 of 20") as caught:
        state = acquire(DATA.see(axis), np.tile(axis, (ROWS, 1)))
    assert caught[0].filename == __file__
    variances = np.linalg.eigvalsh(np.asarray(state.covariance)[:, :3, :3])
    assert (variances[:, 2] > 1).all() and (variances[:, 1] < 0.03**2).all()
    assert nees(DATA.error(state, row=0), state.covariance).max() < 8


def test_useless_readings_are_named():
    with pytest.warns(UserWarning, match="open about 3 axes"):
        acquire(SEEN * np.nan)
    with pytest.warns(UserWarning, match=r"no attitude that fits most of readings\['s'\]"):
        acquire(gyro=np.degrees(DATA.gyro))
    with pytest.raises(ValueError, match="at least one row"):
        acquire(SEEN[:, :0], DATA.reference[:0], DATA.gyro[:, :0])


@pytest.mark.slow
def test_a_tracker_a_horizon_sensor_and_a_users_own_each_suffice_under_jit_despite_outliers():
    """Each stream has readings of one sensor, so that one program serves all three."""
    data = tumble(3, gain_std=0.01)
    truth = Scipy.from_matrix(data.matrices[:, 1:])
    orbit = Scipy.from_rotvec(np.outer(np.arange(ROWS), [0, -4e-3, 0]))
    noise = np.random.default_rng(1).normal(0, NOISE, data.gyro.shape)
    noise[:, ::15] *= 50
    angles = (orbit.inv() * truth).as_euler("ZYX")[..., :0:-1] + noise[..., :2]
    stars = (truth * Scipy.from_rotvec(noise)).as_quat(scalar_first=True)

    def only(turn, values):
        return np.where(np.arange(3)[:, None, None] == turn, values, np.nan)

    sensors = {
        "star": rj.AttitudeSensor(NOISE),
        "horizon": rj.HorizonSensor(NOISE, "roll_pitch"),
        "two axes": rj.Sensor(lambda x, field: x.attitude.inv().apply(field)[:2], NOISE),
    }
    readings = {
        "star": rj.Quaternion(only(0, stars)),
        "horizon": (only(1, angles), rj.Rotation.from_scipy(orbit)),
        "two axes": (only(2, data.see(data.reference)[..., :2]), data.reference[None]),
    }
    mekf = rj.AttitudeFilter(MEKF.gyro, sensors, gate=5.0)
    stds = {"bias_std": BIAS_STD, "scale_std": 0.01, "misalignment_std": 0.01}
    start = jax.jit(lambda gyro, readings: mekf.acquire(gyro, readings, 1.0, **stds))
    state = start(data.gyro.astype(np.float32), readings)
    assert state.bias.dtype == np.float32
    assert_found(state, data, limit=15)
