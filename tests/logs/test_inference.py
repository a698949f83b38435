"""Units come from evidence, or the reader stops."""

import numpy as np
import pytest
from scipy.io import loadmat

from rotjax.logs import LogError, read_log
from rotjax.logs.evidence import Motion

BARE = "time (s),gx,gy,gz,ax,ay,az"


@pytest.mark.parametrize("gyro_factor", [1, 180 / np.pi])
@pytest.mark.parametrize("accel_factor", [1, 1 / 9.80665, 1000 / 9.80665])
def test_units_are_inferred_and_reported(recording, gyro_factor, accel_factor):
    r = recording
    log = read_log(r.write(BARE, r.time, r.gyro * gyro_factor, r.accel * accel_factor))
    r.check(log)
    assert str(log).count("(inferred") == 2


@pytest.mark.parametrize("seed", range(4))
def test_a_still_gyro_shows_no_unit(recording, seed):
    r = recording
    r.gyro = np.random.default_rng(seed).normal(0.01, 0.1 * 3**seed, (300, 3))
    r.accel = r.linear + np.array([0, 0, 9.8])
    path = r.write(BARE, r.time, r.gyro, r.accel)
    with pytest.raises(LogError, match=r"log.csv, line 1: the gyro's unit.*--gyro-unit"):
        read_log(path)
    r.check(read_log(path, gyro_unit="rad/s"))


def test_raw_counts_need_their_scales(recording):
    r = recording
    path = r.write(BARE, r.time, np.degrees(r.gyro) * 16, r.accel / 9.80665 * 2000)
    with pytest.raises(LogError, match="--gyro-unit"):
        read_log(path)
    with pytest.raises(LogError, match="--accel-unit"):
        read_log(path, gyro_unit="0.0625 deg/s")
    r.check(read_log(path, gyro_unit="0.0625 deg/s", accel_unit="0.5 mg"))


def test_a_header_that_the_motion_contradicts_stops(recording):
    recording.gyro = np.degrees(recording.gyro)
    with pytest.raises(LogError, match="say rad/s, but the motion shows deg/s"):
        read_log(recording.plain())


@pytest.mark.parametrize("unit", [None, "m/s^2"])
@pytest.mark.parametrize("norm", [0.1, 1.0, 9.8])
def test_acceleration_without_gravity_stops(recording, norm, unit):
    r = recording
    linear = r.linear * norm / np.median(np.linalg.norm(r.linear, axis=1))
    path = r.write(BARE, r.time, r.gyro, linear)
    with pytest.raises(LogError, match=r"line 1: .*gravity was removed") as refusal:
        read_log(path, gyro_unit="rad/s", accel_unit=unit)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("trial", ["01", "07", "21"])
def test_real_motion_confirms_the_true_scale_alone(data_dir, trial):
    data = loadmat(next((data_dir / "broad").glob(f"{trial}_*")))
    rows = np.flatnonzero(data["movement"])[5_000:9_000]
    time = rows / data["sampling_rate"].item()
    motion = Motion.sample(time, data["imu_gyr"][rows], time, data["imu_acc"][rows])
    assert [motion.confirms(scale) for scale in (1, 57.3, 1 / 57.3)] == [True, False, False]
    assert motion.lasting_norm() == pytest.approx(9.81, abs=0.3)
