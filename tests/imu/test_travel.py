"""estimate_attitude on platforms that go somewhere, with and without a satellite receiver."""

import numpy as np
import platforms
import pytest
from platforms import aircraft, car, errors, score, world_variances
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

# Causal and offline tilt of VQF 2.1.2 in degrees, and the share of the first that we allow.
VQF = {
    "car": (5.77, 5.31, 0.85),
    "slow-drone": (5.51, 1.33, 0.85),
    "carried": (1.35, 0.64, 0.85),
    "walking": (2.66, 1.32, 0.85),
    "running": (3.94, 2.07, 0.85),
    "fast-drone": (4.07, 2.24, 1),
    "foot": (3.40, 3.04, 1),
}


def estimate(recording, **options):
    readings = (None if x is None else np.float32(x) for x in (*recording[:2], recording.mag))
    return rj.estimate_attitude(*readings, dt=recording.dt, **options)


def mean_score(recordings, options=lambda _: {}):
    scores = [score(estimate(x, **options(x)), x, every=10) for x in recordings]
    assert scores
    return platforms.Score(*np.mean(scores, axis=0))


def aided(recording):
    return {"velocity": recording.fixes()}


def assert_honest(found):
    assert found.inside > 0.9
    assert found.std < 2 * found.tilt


@pytest.mark.parametrize("platform", VQF)
def test_real_platforms_beside_vqf(data_dir, platform):
    recordings, (causal, offline, share) = list(platforms.travel(data_dir, platform)), VQF[platform]
    found, smoothed = mean_score(recordings), mean_score(recordings, lambda _: {"smooth": True})
    assert found.tilt < share * causal
    assert smoothed.tilt < offline + 0.01  # the foot's truth is no better than these errors
    if share < 1:
        assert_honest(found)
        assert_honest(smoothed)


def test_real_cars_keep_their_yaw_and_rest_only_when_they_stand(data_dir):
    drifts = []
    for recording in platforms.travel(data_dir, "car"):
        track = estimate(recording)
        drifts.append(score(track, recording, every=10).drift)
        assert (np.linalg.norm(recording.velocity, axis=1)[np.asarray(track.rest)] < 0.1).all()
    assert np.median(drifts) < 2


def test_real_cars_with_satellite_velocity(data_dir):
    found = mean_score(platforms.travel(data_dir, "car"), aided)
    assert found.tilt < 0.7
    assert_honest(found)


@pytest.mark.parametrize("rough", [0, 1])
def test_an_aircraft_in_long_banked_turns(rough):
    flights = [aircraft(seed, rough) for seed in range(4)]
    found, smoothed = mean_score(flights), mean_score(flights, lambda _: {"smooth": True})
    assert found.tilt < 6  # the accelerometer alone is off by the bank, about 25°
    assert smoothed.tilt < 1.5
    assert_honest(found)
    assert smoothed.inside > 0.9
    assert mean_score(flights, aided).tilt < 2


def test_a_car_with_perfect_sensors_neither_rests_nor_learns_a_bias():
    time = 0.01 * np.arange(12000)
    rate = np.where(time % 15 > 10, 0.4 * np.sin(np.pi * (time % 5) / 5) ** 2, 0)
    speed, zero = 10 + 4 * np.sin(time / 3), np.zeros_like(time)
    readings = np.c_[zero, zero, rate], np.c_[np.gradient(speed, 0.01), speed * rate, zero + 9.81]
    track = rj.estimate_attitude(*map(np.float32, readings), dt=0.01)
    truth = Scipy.from_rotvec(np.outer(0.01 * np.cumsum(rate), [0, 0, 1]))
    tilt, yaw = map(np.degrees, errors(track.attitude.params, truth.as_quat(scalar_first=True)))
    assert not np.any(track.rest)
    assert np.abs(tilt[6000:]).max() < 1
    assert np.ptp(yaw[500:]) < 2
    assert np.degrees(np.abs(np.asarray(track.bias)[6000:])).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_heading_is_unknown_while_parked_and_then_counts_from_true_north(seed):
    drive = car(seed, parked=120, seconds=200)
    track = estimate(drive, velocity=drive.fixes(), velocity_std=0.1)
    (tilt, yaw), variances = errors(track.attitude.params, drive.truth), world_variances(track)
    assert variances[:12000, 2].min() > 1
    assert np.asarray(track.rest)[1000:12000].mean() > 0.9
    assert np.degrees(np.abs(yaw[15000:])).max() < 3
    assert np.degrees(np.sqrt(variances[15000:, 2])).max() < 4
    assert (yaw**2 < 9 * variances[:, 2]).mean() > 0.98
    assert np.degrees(np.abs(tilt[500:])).max() < 1.5


@pytest.mark.parametrize(
    ("frame", "from_enu"),
    [("NED", [[0, 1, 0], [1, 0, 0], [0, 0, -1]]), ("NWU", [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])],
)
def test_velocity_is_along_the_frames_axes_and_may_lack_its_vertical(frame, from_enu):
    drive, turn = car(0), Scipy.from_matrix(from_enu)
    velocity = drive.fixes() @ np.transpose(from_enu) * [1, 1, np.nan]
    track, in_enu = estimate(drive, velocity=velocity, frame=frame), estimate(drive, **aided(drive))
    ours, theirs = (Scipy.from_quat(x.attitude.params, scalar_first=True) for x in (track, in_enu))
    assert (ours.inv() * turn * theirs)[500:].magnitude().max() < 1e-3
    np.testing.assert_allclose(track.covariance[-1], in_enu.covariance[-1], rtol=0.02, atol=1e-9)


def test_the_declination_is_learned_and_holds_when_the_fixes_stop():
    drive = car(1, seconds=400)
    field = Scipy.from_rotvec([0, 0, np.radians(15)]).apply([0, 20, -45])
    mag = Scipy.from_quat(drive.truth, scalar_first=True).inv().apply(field)
    velocity = drive.fixes()
    velocity[:1000] = velocity[12000:] = np.nan
    track = estimate(drive._replace(mag=mag), velocity=velocity)
    yaw = errors(track.attitude.params, drive.truth)[1]
    assert np.degrees(yaw[900]) == pytest.approx(-15, abs=6)
    assert np.degrees(np.abs(yaw[6000:])).max() < 4
    assert (yaw**2 < 9 * world_variances(track)[:, 2]).all()


@pytest.mark.parametrize("stated", [0.05, 0.2])
def test_hours_of_noisy_fixes_without_travel_show_no_heading(stated):
    time, rng = 0.2 * np.arange(40_001), np.random.default_rng(0)
    truth = Scipy.from_rotvec(0.4 * np.sin(np.outer(time, [0.3, 0.2, 0.23])))
    gyro, truth = (truth[:-1].inv() * truth[1:]).as_rotvec() / 0.2, truth[1:]
    accel = truth.inv().apply(platforms.UP) + rng.normal(0, 0.02, gyro.shape)
    still = platforms.Recording(gyro, accel, 0.2, truth.as_quat(scalar_first=True))
    track = estimate(still, velocity=rng.normal(0, 0.1, gyro.shape), velocity_std=stated)
    assert world_variances(track)[:, 2].min() > 1
    assert np.degrees(np.abs(errors(track.attitude.params, still.truth)[0][200:])).max() < 1


def test_wild_fixes_count_for_little_and_chunks_go_on_without_any():
    drive = car(2)
    velocity = drive.fixes()
    velocity[6000:9000:500] += [8, -5, 0]
    velocity[9000:] = np.nan
    whole = estimate(drive, velocity=velocity)
    assert np.degrees(np.abs(errors(whole.attitude.params, drive.truth)[0][5000:9000])).max() < 0.7
    first = rj.estimate_attitude(
        *(np.float32(x[:9000]) for x in drive[:2]), dt=drive.dt, velocity=velocity[:9000]
    )
    later = estimate(drive.without_first(90), state=first.final)
    np.testing.assert_allclose(later.attitude.params, whole.attitude.params[9000:], atol=1e-5)


@pytest.mark.slow
def test_smoothing_with_velocity_knows_north_from_the_first_row():
    drive = car(0, parked=20)
    track = estimate(drive, velocity=drive.fixes(), smooth=True)
    tilt, yaw = errors(track.attitude.params, drive.truth)
    assert np.degrees(np.abs(yaw)).max() < 3
    assert np.degrees(np.abs(tilt)).max() < 1
    assert (yaw**2 < 9 * world_variances(track)[:, 2]).all()
