"""Sensors that clip, and magnetometers that nobody has calibrated."""

import numpy as np
import pytest
from platforms import errors, world_variances
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

DT, FIELD = 0.005, np.array([0, 20.0, -45])
TIME = DT * np.arange(10_000)
SWAYING = 0.5 * np.sin(np.outer(TIME, [1.1, 0.7, 1.7]) + np.arange(3))


def sensed(rates):
    """The truth as wxyz, and [gyro, accel, mag]."""
    rng, turns = np.random.default_rng(0), Scipy.from_rotvec(rates * DT).as_matrix()
    for i in range(1, len(turns)):
        turns[i] = turns[i - 1] @ turns[i]
    clean = rates, [0, 0, 9.81] @ turns, FIELD @ turns
    noisy = [
        x + rng.normal(0, std, x.shape) for x, std in zip(clean, (0.002, 0.03, 0.3), strict=True)
    ]
    return Scipy.from_matrix(turns).as_quat(scalar_first=True), noisy


def estimate(readings, **options):
    return rj.estimate_attitude(*map(np.float32, readings), dt=DT, **options)


def degrees_and_share_inside(track, truth):
    error = np.column_stack(errors(track.attitude.params, truth))
    inside = (error**2 < 9 * world_variances(track)).all(axis=1)
    return np.degrees(np.linalg.norm(error, axis=1)), inside.mean()


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("degrees", "told"), [(2000, False), (700, False), (700, True)])
def test_a_clipped_gyro_is_flagged_stated_and_recovered_from(axis, degrees, told):
    rates, limit = SWAYING.copy(), np.radians(degrees)
    rates[4000:4060, axis] += 1.5 * limit * np.sin(np.linspace(0, np.pi, 60))
    truth, readings = sensed(rates)
    beyond = (np.abs(readings[0]) > limit).any(axis=1)
    readings[0] = readings[0].clip(-limit, limit)
    track = estimate(readings, gyro_range=limit if told else None)
    flagged = np.asarray(track.clipped)
    assert not flagged[np.abs(readings[0]).max(axis=1) < 0.98 * limit].any()
    assert (beyond & ~flagged).sum() <= (0 if told else 4)
    off, inside = degrees_and_share_inside(track, truth)
    assert off[4060] > 20
    assert off[6000:].max() < 2
    assert inside > 0.99


def test_a_limit_once_seen_flags_single_rows_and_an_accelerometers_too():
    _, (gyro, accel, mag) = sensed(SWAYING)
    accel[3000:3005, 1], accel[5000, 0] = 39.2, -39.1
    flagged = np.flatnonzero(estimate([gyro, accel, mag]).clipped)
    assert flagged.tolist() == [3002, 3003, 3004, 5000]


@pytest.mark.parametrize("peak", np.radians([180, 250, 500, 2000]))
def test_round_peaks_steady_spins_and_repeated_rows_are_not_clipping(peak):
    count = np.radians(2000) / 2**15
    shaken = peak * np.sin(np.outer(TIME, [9, 4, 1])) * [1, 0.5, 0.2]
    spun = np.outer(np.minimum(TIME, 1), [0, 0, 0.9 * peak])
    for rates in shaken, spun:
        gyro, accel, _ = sensed(rates)[1]
        for reading in gyro, count * np.round(gyro / count), rates, np.repeat(gyro[::3], 3, axis=0):
            assert not np.any(estimate([reading[: len(TIME)], accel]).clipped)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("offset", [(60, -75, 410), (-90, 30, 20)])
def test_an_uncalibrated_magnetometer_is_noticed_and_not_followed(offset, smooth):
    truth, readings = sensed(SWAYING)
    assert not np.any(estimate(readings, smooth=smooth).magnetic_disturbance)
    readings[2] += offset
    track = estimate(readings, smooth=smooth)
    settled = slice(0 if smooth else 1000, None)
    assert np.asarray(track.magnetic_disturbance)[settled][1:].all()
    assert world_variances(track)[settled, 2].min() > 1
    assert np.ptp(np.unwrap(errors(track.attitude.params, truth)[1][1000:])) < np.radians(3)


def test_a_magnet_that_comes_and_goes_leaves_the_heading_known():
    truth, readings = sensed(SWAYING)
    readings[2][3000:6000] += [100, 0, 200]
    track = estimate(readings)
    assert np.asarray(track.magnetic_disturbance)[3100:6000].all()
    assert not np.asarray(track.magnetic_disturbance)[8000:].any()
    assert degrees_and_share_inside(track, truth)[0][2000:].max() < 2
    assert np.degrees(np.sqrt(world_variances(track)[2000:, 2])).max() < 5


def test_real_raw_magnetometers_are_never_followed_with_confidence(data_dir):
    paths = sorted((data_dir / "travel" / "walking").glob("*.npz"))
    assert paths
    for data in map(np.load, paths):
        readings = (np.float32(data[name]) for name in ("gyro", "accel", "raw_mag"))
        track = rj.estimate_attitude(*readings, dt=float(data["dt"]))
        later = slice(round(20 / data["dt"]), None, 20)
        assert world_variances(track, later)[:, 2].min() > 1
