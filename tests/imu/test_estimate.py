"""estimate_attitude on simulated motion with known truth, and on real recordings."""

import pickle

import jax
import numpy as np
import platforms
import pytest
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj
from rotjax._compiler import schedules

ROWS, FIELD = 6000, np.array([0, 20.0, -45])  # east, north, up
DT = np.full(ROWS, 0.01)


def recording(wobble=0.0, start=(0.0, 0, 0), dt=DT, seed=0):
    """A body that wobbles about a starting attitude: its truth, and [gyro, accel, mag]."""
    rng, time = np.random.default_rng(seed), np.concatenate([[0], np.cumsum(dt)])
    path = Scipy.from_rotvec(start) * Scipy.from_rotvec(
        wobble * np.sin(np.outer(time, [0.9, 0.5, 0.7]))
    )
    truth, length = path[1:], np.maximum(dt, 1e-4)[:, None]
    gyro = (path[:-1].inv() * truth).as_rotvec() / length
    clean = gyro, truth.inv().apply([0, 0, 9.81]), truth.inv().apply(FIELD)
    noises = 1e-4 / length**0.5, 0.02, 0.3
    return truth, [x + rng.normal(0, std, x.shape) for x, std in zip(clean, noises, strict=True)]


def estimate(readings, dt=DT, **options):
    track = rj.estimate_attitude(*(np.float32(x) for x in readings), dt=dt, **options)
    assert track.attitude.dtype == track.bias.dtype == np.float32
    return jax.tree.map(np.asarray, track)


def degrees_off(track, truth):
    """Total and inclination error by row."""
    ours = Scipy.from_quat(np.array(track.attitude.params, float), scalar_first=True)
    up = (ours * truth.inv()).apply([0, 0, 1])
    return np.degrees([(ours * truth.inv()).magnitude(), np.arctan2(np.hypot(*up.T[:2]), up[:, 2])])


def still(accel, mag):
    return [np.tile(x, (ROWS, 1)) for x in ([0.0, 0, 0], accel, mag)]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3])
def test_frames_and_magnetic_units_from_the_first_row(unit):
    cases = [("NED", -1, 30), ("ENU", 1, 60), ("NWU", 1, -30)]
    for frame, up, yaw in cases:
        readings = still([0, 0, 9.81 * up], unit * np.array([17.3205, 10 * up, -45 * up]))
        track = estimate(readings, frame=frame)
        angles = track.attitude.as_euler("ZYX", degrees=True)
        np.testing.assert_allclose(angles, np.tile([yaw, 0, 0], (ROWS, 1)), atol=0.01)
        assert track.rest[300:].all()
        assert not (
            track.rest[:190].any() or track.magnetic_disturbance.any() or track.accelerating.any()
        )


@pytest.mark.parametrize("rate", [10, 100, 1000])
@pytest.mark.parametrize("start", [(0.3, 0, 2), (np.pi, 0, 0)])
def test_starts_in_motion_at_any_rate_and_finds_a_large_bias(rate, start):
    rows = ROWS * (5 if rate == 1000 else 1)
    dt = np.random.default_rng(1).uniform(0.5, 1.5, rows) / rate
    dt[::50] = 0
    truth, readings = recording(0.8, start, dt)
    bias = np.radians([3, -3, 2.6])
    readings[0] += bias
    readings[2][np.arange(rows) % 4 > 0] = readings[1][5::17] = np.nan
    state = None
    for chunk in np.split(np.arange(rows), rows // ROWS):
        track = estimate([x[chunk] for x in readings], dt[chunk], state=state)
        state = track.final
    total, inclination = degrees_off(track, truth[-ROWS:])[:, -500:].max(axis=1)
    assert inclination < 0.5
    assert total < 2
    assert np.degrees(np.abs(track.bias[-1] - bias)).max() < 0.1
    assert not track.rest.any()


def test_a_bad_magnetometer_is_flagged_and_never_tilts():
    truth, readings = recording(0.5)
    clean = estimate(readings)
    readings[2][3000:3800] += [30, 0, 10]
    disturbed = estimate(readings)
    assert disturbed.magnetic_disturbance[3050:3800].mean() > 0.9
    assert not disturbed.magnetic_disturbance[200:3000].any()
    assert degrees_off(disturbed, truth)[0, 1000:].max() < 2
    readings[2] = np.random.default_rng(2).normal(size=(ROWS, 3))
    garbage = degrees_off(estimate(readings), truth)[1]
    np.testing.assert_allclose(garbage, degrees_off(clean, truth)[1], atol=1e-4)


def test_a_lasting_push_is_flagged_and_recovered_from():
    readings = still([0, 0, 9.81], FIELD)
    readings[1][:2000, 0] = 2
    track = estimate(readings)
    assert track.accelerating[300:2000].all()
    assert not track.accelerating[4000:].any()
    assert degrees_off(track, Scipy.identity())[1, 4000:].max() < 0.1


def test_a_slow_turn_is_not_taken_for_bias():
    rates = np.zeros((ROWS, 3))
    rates[1000:, 2] = np.radians(2)
    truth = Scipy.from_rotvec(np.cumsum(rates, axis=0) * 0.01)
    track = estimate([rates, still([0, 0, 9.81], FIELD)[1], truth.inv().apply(FIELD)])
    assert not track.rest[1100:].any()
    assert degrees_off(track, truth)[0].max() < 0.5


def test_gaps_and_a_late_start_widen_the_covariance_and_heal():
    truth, readings = recording(0.8, (0, 2.5, 0))
    readings[1][:300] = readings[0][3000:3100] = np.nan
    track = estimate(readings)
    variance = np.trace(track.covariance[:, :3, :3], axis1=1, axis2=2)
    assert variance[299] > 1 > 1e-2 > variance[2999]
    assert variance[3100] > 100 * variance[2999]
    assert degrees_off(track, truth)[0, 5000:].max() < 1


def test_a_long_row_is_a_gap_in_the_recording():
    dt = DT.copy()
    dt[3000] = 20
    truth, readings = recording(0.8, dt=dt)
    readings[0][3000] = readings[0][3001]  # a logger has only the latest rate
    track = estimate(readings, dt)
    assert np.trace(track.covariance[3000, :3, :3]) > 1
    assert degrees_off(track, truth)[0, 4500:].max() < 1
    assert np.degrees(np.abs(track.bias[3000:])).max() < 0.2


def test_chunks_and_a_batch_give_the_same_track():
    _, readings = recording(0.5)
    whole = estimate(readings)
    pair = [np.stack([x[:500], x[:500] * 1.01]) for x in readings]
    first = estimate([x[:, :250] for x in pair], 0.01)
    np.testing.assert_allclose(first.attitude.params[0], whole.attitude.params[:250], atol=1e-5)
    assert np.abs(first.attitude.params[1] - first.attitude.params[0]).max() > 1e-4
    state = jax.tree.map(lambda leaf: leaf[0], first.final)
    rest = estimate([np.roll(x, -250, axis=0) for x in readings], state=state)
    np.testing.assert_allclose(rest.attitude.params[:-250], whole.attitude.params[250:], atol=1e-4)


def test_live_rows_give_the_same_track():
    readings = np.float32(recording(0.5)[1])
    whole, state, rows = estimate(readings), None, []
    for i in range(150):
        rows.append(rj.estimate_attitude(*readings[:, i : i + 1], dt=0.01, state=state))
        state = pickle.loads(pickle.dumps(rows[-1].final)) if i == 70 else rows[-1].final
    for read in (lambda x: x.attitude.params, lambda x: x.bias, lambda x: x._spread[1]):
        live = np.concatenate([read(row) for row in rows])
        np.testing.assert_allclose(live, read(whole)[:150], rtol=1e-3, atol=1e-5)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rows[-1]))
    rest = estimate([np.roll(x, -150, axis=0) for x in readings], state=state)
    np.testing.assert_allclose(rest.attitude.params[:-150], whole.attitude.params[150:], atol=1e-4)
    with pytest.raises(ValueError, match="dt must be finite and not negative"):
        estimate([x[:1] for x in readings], -0.01, state=state)


def test_without_a_magnetometer_yaw_starts_at_zero():
    truth = Scipy.from_euler("ZYX", [0, 0.3, -0.2])
    readings = still(truth.inv().apply([0, 0, -9.81]), FIELD)[:2]
    np.testing.assert_allclose(
        estimate(readings, frame="NED").attitude[-1].log(), truth.as_rotvec(), atol=1e-4
    )


@pytest.mark.slow
def test_gradients_are_right_with_missing_readings():
    dt = np.full(40, 0.05)
    _, (gyro, accel, mag) = recording(0.5, dt=dt)
    ramp = np.outer(np.arange(40) * 0.05, [1, 0.5, 0])
    velocity = ramp.copy()
    gyro[7] = accel[9] = mag[::2] = velocity[::3] = np.nan

    def final(offsets):
        readings = gyro + offsets[0], accel + offsets[1], mag + offsets[2]
        track = rj.estimate_attitude(*readings, dt=dt, velocity=velocity + offsets[3] * ramp)
        return track.attitude[-1].log().sum()

    gradient = jax.jit(jax.value_and_grad(final))
    changes = [(gradient(h)[0] - gradient(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gradient(np.zeros(4))[1], changes, rtol=1e-4)


def test_smoothing_mends_the_start():
    truth, readings = recording(0.8, (1, 0, 2))
    readings[0] += np.radians([1, -2, 1])
    causal, smoothed = estimate(readings), estimate(readings, smooth=True)
    assert degrees_off(smoothed, truth)[0].max() < 0.7 < degrees_off(causal, truth)[0].max()
    np.testing.assert_allclose(np.degrees(smoothed.bias[0]), [1, -2, 1], atol=0.1)
    assert (np.linalg.eigvalsh(smoothed.covariance) > 0).all()


@pytest.mark.parametrize(
    ("smooth", "total", "inclination"),
    [(False, 1.631, 0.571), pytest.param(True, 1.418, 0.470, marks=pytest.mark.slow)],
)
def test_broad_stays_as_good_as_in_the_first_release(data_dir, smooth, total, inclination):
    scores = [
        platforms.score(estimate((x.gyro, x.accel, x.mag), x.dt, smooth=smooth), x, every=10)
        for x in platforms.broad(data_dir)
    ]
    found = platforms.Score(*np.mean(scores, axis=0))
    assert found.total < 1.05 * total
    assert found.tilt < 1.05 * inclination
    assert found.inside > 0.95


def test_smoothing_a_slow_log_whose_every_row_is_a_kalman_step():
    dt = np.full(3000, 0.2)
    truth, readings = recording(0.1, dt=dt)
    track = estimate(readings, dt, smooth=True)
    assert degrees_off(track, truth)[0].max() < 1
    ends = (estimate(readings, dt, state=x.final) for x in (track, estimate(readings, dt)))
    np.testing.assert_allclose(*(x.attitude.params for x in ends), atol=1e-4)


def test_dt_may_be_a_timedelta_and_no_rows_leave_the_state_alone():
    _, readings = recording(0.5)
    track = estimate(readings, np.timedelta64(10, "ms"))
    np.testing.assert_array_equal(track.attitude.params, estimate(readings).attitude.params)
    empty = estimate([x[:0] for x in readings], 0.01, state=track.final)
    assert empty.clipped.shape == (0,)
    jax.tree.map(np.testing.assert_array_equal, empty.final, track.final)


@pytest.mark.slow
def test_a_traced_batch_with_velocity_smooths_as_the_host_does():
    drives = [platforms.car(seed, seconds=12) for seed in range(2)]
    gyro, accel, velocity = np.stack([(x.gyro, x.accel, x.fixes()) for x in drives], axis=1)

    def smoothed(gyro, accel, velocity):
        track = rj.estimate_attitude(gyro, accel, dt=0.01, velocity=velocity, smooth=True)
        return track.attitude.params, track.bias, track.clipped

    traced = jax.jit(jax.vmap(smoothed))(gyro, accel, velocity)
    for ours, theirs in zip(traced, smoothed(gyro, accel, velocity), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


@pytest.mark.slow
def test_streams_with_steps_of_their_own_agree_on_a_gpu_and_alone(monkeypatch):
    steps = np.random.default_rng(0).uniform(0.005, 0.03, (3, 200))
    streams = [recording(0.5, dt=dt, seed=seed)[1] for seed, dt in enumerate(steps)]
    alone = [estimate(*pair).attitude.params for pair in zip(streams, steps, strict=True)]
    run = schedules.run
    monkeypatch.setattr(schedules, "run", lambda _, *args: run("cuda", *args))
    together = jax.jit(lambda x, dt: rj.estimate_attitude(*x, dt=dt).attitude.params)
    np.testing.assert_allclose(
        together(np.float32(streams).swapaxes(0, 1), steps), alone, atol=1e-4
    )


@pytest.mark.slow
def test_the_state_passes_through_scan_row_by_row():
    readings = [np.float32(x[:300]) for x in recording(0.5)[1]]

    def one(state, row):
        track = rj.estimate_attitude(*(x[None] for x in row), dt=0.01, state=state)
        return track.final, track.attitude.params[0]

    start = rj.estimate_attitude(*(x[:0] for x in readings), dt=0.01).final
    whole = estimate(readings, 0.01).attitude.params
    np.testing.assert_allclose(jax.lax.scan(one, start, readings)[1], whole, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frame": "enu"}, "frame must be one of 'ENU'"),
        ({"dt": -DT}, "dt must be finite and not negative"),
        ({"accel": np.ones((5, 3), "f4")}, "accel has 5 rows but gyro has 6000"),
        ({"accel": np.tile(np.float32([0, 0, 1]), (ROWS, 1))}, "seems to be in g"),
        ({"gyro": np.full((ROWS, 3), np.inf, "f4")}, "gyro must not be infinite"),
        ({"velocity": np.ones((5, 3))}, "velocity has 5 rows but gyro has 6000"),
        ({"velocity": np.full((ROWS, 3), np.inf)}, "velocity must not be infinite"),
        ({"velocity": np.ones((ROWS, 3)), "velocity_std": 0}, "velocity_std must be positive"),
        ({"gyro_range": 2000}, "seems to be in °/s"),
        ({"gyro_range": np.nan}, "gyro_range must be positive"),
    ],
)
def test_bad_input_is_named(change, message):
    readings = map(np.float32, still([0, 0, 9.81], FIELD))
    arguments = dict(zip(["gyro", "accel", "mag"], readings, strict=True)) | {"dt": DT}
    with pytest.raises(ValueError, match=message):
        rj.estimate_attitude(**arguments | change)


def test_a_state_that_began_without_a_sensor_refuses_it():
    gyro, accel, mag = map(np.float32, still([0, 0, 9.81], FIELD))
    state = estimate([gyro, accel]).final
    for name in "mag", "velocity":
        with pytest.raises(ValueError, match=f"state began without {name}"):
            rj.estimate_attitude(gyro, accel, dt=DT, state=state, **{name: mag})
