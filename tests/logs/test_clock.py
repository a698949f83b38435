"""Stamps, dates and counters."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from rotjax.logs import LogError, read_log


def test_nanoseconds_since_1970_lose_nothing(recording):
    steps = 20_000_000 + np.random.default_rng(1).integers(-99, 99, 300)
    log = read_log(recording.plain(1_700_000_000_123_456_789 + np.cumsum(steps), "timestamp"))
    assert np.array_equal(np.round(log.dt[1:] * 1e9), steps[1:])
    assert log.time[0] == pytest.approx(1_700_000_000.143457, abs=1e-6)


@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
def test_an_unstated_unit_is_inferred_and_reported(recording, per_second):
    log = read_log(recording.plain(recording.ticks(per_second), "time"))
    recording.check(log)
    assert "inferred" in log.notes[0]


def test_motion_overrules_a_plausible_rate(recording):
    path = recording.plain(recording.ticks(5_000) * 2, "time")
    with pytest.raises(LogError, match="--time-unit"):
        read_log(path)
    recording.check(read_log(path, time_unit="0.1 ms"))


@pytest.mark.parametrize(
    "pattern",
    ["%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%I:%M:%S.%f %p"],
)
def test_dates_run_on_past_midnight(recording, pattern):
    start = datetime(2023, 12, 31, 23, 59, 57)
    dates = [(start + timedelta(seconds=time)).strftime(pattern) for time in recording.time]
    recording.check(read_log(recording.plain(dates, "time")))


def test_a_time_without_seconds_is_refused(recording):
    dates = [f"5/3/2024 10:0{int(time)}" for time in recording.time]
    with pytest.raises(LogError, match="line 2: cannot read '5/3/2024 10:00'"):
        read_log(recording.plain(dates, "time"))


def test_a_change_of_zone_is_no_jump(recording):
    start = datetime(2024, 10, 27, 0, 59, 57, tzinfo=UTC)
    instants = [start + timedelta(seconds=time) for time in recording.time]
    dates = [t.astimezone(timezone(timedelta(hours=2 - t.hour))).isoformat() for t in instants]
    log = read_log(recording.plain(dates, "date"))
    recording.check(log)
    assert log.time[0] == start.timestamp()


@pytest.mark.parametrize("period", [256, 10_000, 65_536])
def test_a_counter_wraps_and_keeps_its_gaps(recording, period):
    r = recording
    kept = np.r_[:99, 103:300]  # the gap straddles the wrap
    header = "// Sample rate: 50.0Hz\ncounter,gx,gy,gz,ax,ay,az"
    path = r.write(header, r.ticks(50, period - 100)[kept] % period, r.gyro[kept], r.accel[kept])
    r.check(read_log(path), kept)
    r.check(read_log(path, rate=50), kept)


@pytest.mark.parametrize("clock", ["sample", "time", "label"])
def test_a_counter_needs_a_rate(recording, clock):
    path = recording.plain(recording.ticks(50), clock)
    with pytest.raises(LogError, match=r"log.csv, line 1: .*--rate"):
        read_log(path)
    recording.check(read_log(path, rate=50))


def test_time_running_backwards_stops(recording):
    path = recording.plain(recording.time % 4)
    with pytest.raises(LogError, match=r"line 202: time runs backwards.*--rate"):
        read_log(path)
    recording.check(read_log(path, rate=50))


def test_a_repeated_stamp_is_a_step_of_zero(recording):
    recording.time[50] = recording.time[49]
    recording.check(read_log(recording.plain()))


def test_a_coarse_clock_is_spread_over_its_rows(recording):
    log = read_log(recording.plain(np.floor(recording.time + 0.41)))
    recording.check(log)
    assert "spaced evenly" in str(log)


@pytest.mark.parametrize("rate", [0, -1, float("nan")])
def test_a_rate_must_be_positive(recording, rate):
    with pytest.raises(LogError, match="positive"):
        read_log(recording.plain(), rate=rate)


@pytest.mark.parametrize(
    ("host", "device"),
    [("server_time (s)", "time (ms)"), ("time (s)", "imu_time"), ("time (s)", "timestamp")],
)
def test_the_devices_clock_wins_over_the_hosts(recording, host, device):
    r = recording
    bursts = np.arange(300) // 5 / 10 + np.arange(300) % 5 / 1000
    header = f"{host},{device},gx,gy,gz,ax,ay,az"
    r.check(read_log(r.write(header, bursts, r.ticks(1000, 777), r.gyro, r.accel)))


@pytest.mark.parametrize("per_second", [10_000, 25_600])
def test_a_second_clock_shows_the_unit_of_the_first(recording, per_second):
    r = recording
    r.rest()
    header = "sensor_time,time (s),gx (dps),gy (dps),gz (dps),ax,ay,az"
    r.check(read_log(r.write(header, r.ticks(per_second), r.time, r.gyro, r.accel)))


def test_microseconds_since_a_start_are_no_date(recording):
    r = recording
    r.write("timestamp,x,y,z", r.ticks(10**6, 15 * 10**8), r.gyro, name="gyro.csv")
    r.write("timestamp,x,y,z", r.ticks(10**6, 15 * 10**8 + 900), r.accel, name="accel.csv")
    r.check(read_log(r.folder))


def test_seconds_wrap_at_a_minute_only_beside_a_column_of_minutes(recording):
    r = recording
    columns = *np.divmod(57.01 + r.time, 60), r.gyro, r.accel
    r.check(read_log(r.write("minute,second,gx,gy,gz,ax,ay,az", *columns)))
    with pytest.raises(LogError, match="backwards"):
        read_log(r.write("trial,time (s),gx,gy,gz,ax,ay,az", *columns))


def test_a_rare_stamp_that_lags_counts_as_repeated(recording):
    stamps = recording.time.copy()
    stamps[50] = stamps[48]
    log = read_log(recording.plain(stamps))
    recording.time[50] = recording.time[49]
    recording.check(log)
    assert "line 52" in str(log)
