"""Units come from evidence, or the reader stops."""

import runpy
from pathlib import Path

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


ROS = "t,angular_velocity.x,angular_velocity.y,angular_velocity.z," + ",".join(
    f"linear_acceleration.{axis}" for axis in "xyz"
)


@pytest.mark.parametrize("factor", [1, 180 / np.pi])
def test_a_count_of_the_sensor_shows_the_unit_at_rest(recording, factor):
    r = recording
    r.rest(noise=0.002)
    count = np.radians(1 / 16.4)
    r.gyro = np.round(r.gyro / count) * count
    r.check(read_log(r.write(BARE, r.time, r.gyro * factor, r.accel)))


def test_a_bias_that_would_have_turned_it_shows_degrees(recording):
    r = recording
    r.rest(bias=0.01, noise=0.001)
    r.check(read_log(r.write(BARE, r.time, np.degrees(r.gyro), r.accel)))


@pytest.mark.parametrize(
    ("bias", "noise", "factor"),
    [(0.2, 0.002, 1), (0.01, 0.001, 57_296), (0.02, 0.002, 131 * 57.3), (0.02, 0.002, 16.4 * 57.3)],
    ids=["a large bias in rad/s", "mdeg/s", "fine counts", "coarse counts"],
)
def test_what_only_looks_like_degrees_at_rest_is_refused(recording, bias, noise, factor):
    r = recording
    r.rest(bias, noise)
    values = r.gyro if factor == 1 else np.round(r.gyro * factor) - 0.37
    with pytest.raises(LogError, match="the gyro's unit"):
        read_log(r.write(BARE, r.time, values, r.accel))


@pytest.mark.parametrize("factor", [16.4, 131, 1000])
def test_large_counts_beside_a_scaled_accelerometer_are_not_degrees(recording, factor):
    r = recording
    with pytest.raises(LogError, match="the gyro's unit"):
        read_log(r.write(BARE, r.time, np.degrees(r.gyro) * factor, r.accel))


def test_a_turntable_is_settled_only_beyond_a_gyros_range(recording):
    r = recording
    r.rest(noise=0.001)
    r.gyro += 3.5 * r.gravity[0] / 9.80665
    r.check(read_log(r.write(BARE, r.time, np.degrees(r.gyro), r.accel)))
    with pytest.raises(LogError, match="the gyro's unit"):
        read_log(r.write(BARE, r.time, r.gyro, r.accel))


def test_a_spin_that_would_average_the_shaking_away_proves_nothing():
    time, random = np.arange(1000) / 100, np.random.default_rng(0)
    shaking = np.sin(np.outer(time, [3, 5, 0])) + random.normal(0, 0.01, (1000, 3))
    gyro = np.tile([0, 0, 20 * np.pi], (1000, 1))
    assert not Motion.sample(time, gyro, time, shaking + np.array([0, 0, 9.8])).confirms(1)


@pytest.mark.parametrize("seed", range(3))
def test_a_lift_that_bounces_in_degrees_is_not_taken_for_radians(recording, seed):
    r = recording
    gyro = np.random.default_rng(seed).normal(0.02, 0.1 * 2**seed, (300, 3))
    accel = r.gravity[0] * (1 + 0.3 * np.sin(12 * r.time))[:, None]
    with pytest.raises(LogError, match="the gyro's unit"):
        read_log(r.write(BARE, r.time, gyro, accel))


@pytest.mark.parametrize("factor", [1, 180 / np.pi])
@pytest.mark.parametrize("names", ["qw,qx,qy,qz", "roll,pitch,yaw"])
def test_the_files_own_orientation_shows_the_unit_of_a_level_turn(recording, factor, names):
    r = recording
    r.gyro, r.accel = np.outer(0.3 * np.cos(r.time), [0, 0, 1]), r.linear / 9 + [0, 0, 9.8]
    yaw, zero = 0.3 * np.sin(r.time), 0 * r.time
    own = (
        [np.cos(yaw / 2), zero, zero, np.sin(yaw / 2)] if "q" in names else [zero, zero, 57.3 * yaw]
    )
    r.check(read_log(r.write(f"{BARE},{names}", r.time, r.gyro * factor, r.accel, *own)))


def test_a_convention_settles_the_unit_and_the_motion_overrules_it(recording):
    r = recording
    log = read_log(r.write(ROS, r.time, np.degrees(r.gyro), r.accel))
    r.check(log)
    assert "though ROS" in str(log)
    r.rest(noise=0.001)
    r.check(read_log(r.write(ROS, r.time, r.gyro, r.accel)))


def test_a_stated_unit_is_believed_through_thrust_and_coasting(recording):
    r = recording
    r.rest()
    r.accel *= np.repeat([1, 12, 0.02], [30, 70, 200])[:, None]
    r.check(read_log(r.plain()))


@pytest.mark.slow
def test_short_stretches_of_real_motion_are_mostly_settled_and_never_wrongly(data_dir):
    benchmark = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "gyro_units.py")
    counts = benchmark["outcomes"](data_dir, stretches=6, seed=2).values()
    assert not sum(count["wrong"] for count in counts)
    assert sum(count["right"] for count in counts) >= 0.6 * sum(count.total() for count in counts)
