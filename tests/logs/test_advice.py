"""A refusal names every problem, and its command line reads the log."""

import pickle
import re
import shlex

import numpy as np
import pytest

from rotjax.cli.estimate import estimate
from rotjax.logs import LogError, read_log

G = 9.80665
BARE = "t,gx,gy,gz,ax,ay,az"


def refusal(*paths, **options):
    with pytest.raises(LogError) as caught:
        read_log(*paths, **options)
    assert type(caught.value) is LogError
    return str(caught.value)


def follow(message):
    """Read as the last line says, with the command's own parser."""
    program, command, *arguments = shlex.split(message.splitlines()[-1])
    assert (program, command) == ("rotjax", "estimate")
    options = estimate.make_context("estimate", arguments).params
    paths = options.pop("logs")
    for other in ("output", "smooth", "frame", "plot", "each", "no_calibration"):
        del options[other]
    return read_log(*paths, **options)


def no_header(r):
    r.write("", r.ticks(1000), r.accel, r.gyro, r.mag, name="-it's a log.csv")


def unknown_names(r):
    r.write("when,u1,u2,u3,k1,k2,k3,temp", r.time, r.gyro, r.accel, r.linear[:, 0])


def no_rate(r):
    r.write(BARE[2:], np.degrees(r.gyro), r.accel)


def odd_ticks(r):
    r.plain(r.ticks(10_000), "time")


def backwards(r):
    r.plain(r.time % 4)


def stuck_clock(r):
    r.write(BARE, "5.5", r.gyro, r.accel)


def unreadable_clock(r):
    r.write(BARE, "Monday", r.gyro, r.accel)


def wrong_gyro_label(r):
    r.write("t,gx (rad/s),gy (rad/s),gz (rad/s),ax,ay,az", r.time, np.degrees(r.gyro), r.accel)


def wrong_accel_label(r):
    r.write("t,gx,gy,gz,ax (g),ay (g),az (g)", r.time, r.gyro, r.accel)


def mixed_units(r):
    r.write("t,gx (rad/s),gy (rad/s),gz (deg/s),ax,ay,az", r.time, r.gyro, r.accel)


def unsettled_gyro(r):
    r.rest(noise=0.001)
    r.write(BARE, r.time, r.gyro, r.accel)


def same_names_twice(r):
    r.write(f"{BARE},{BARE[2:]}", r.time, r.gyro, r.accel, r.gyro + 0.1, r.gravity)


def two_recordings(r):
    r.write(BARE, r.time, r.gyro, r.accel, name="a.csv")
    r.write(BARE, r.time, r.gyro + 0.1, r.gravity, name="data.csv")


def devices_take_turns(r):
    values = np.stack([np.hstack([r.gyro, r.accel]), np.hstack([r.gyro, r.gravity])], axis=1)
    r.write(
        f"device,{BARE}", ["left foot", "right"] * 300, np.repeat(r.time, 2), values.reshape(-1, 6)
    )


def damaged(r):
    lines = r.plain().read_text("utf-8").splitlines()
    (r.folder / "log.csv").write_text("\n".join([*lines[:99], "1,2,3", *lines[99:]]), "utf-8")


def foreign_magnetometer(r):
    r.plain()
    r.write("t (s),x,y,z", r.time + 100, r.mag, name="mag.csv")


def swapped_gyro(r):
    r.write(f"{BARE},qw,qx,qy,qz", r.time, r.gyro[:, [2, 0, 1]], r.accel, r.wxyz)


def files_started_apart(r):
    dates = np.datetime_as_string(np.datetime64("2024-05-01T10:00:00", "ms") + r.ticks(1000))
    r.write("Date,uptime (s),x,y,z", dates, r.time, r.gyro, name="gyro.csv")
    r.write("Date,uptime (s),x,y,z", dates[125:], r.time[:175], r.accel[125:], name="accel.csv")
    r.accel[:125] = np.nan


@pytest.mark.parametrize(
    "export",
    [
        no_header, unknown_names, no_rate, odd_ticks, backwards, stuck_clock, unreadable_clock,
        wrong_gyro_label,
        wrong_accel_label, mixed_units, unsettled_gyro, same_names_twice, two_recordings,
        devices_take_turns, damaged, foreign_magnetometer, swapped_gyro, files_started_apart,
    ],
)  # fmt: skip
def test_the_advised_command_gives_the_right_log(recording, export, monkeypatch):
    export(recording)
    monkeypatch.chdir(recording.folder)
    recording.check(follow(refusal(*sorted(path.name for path in recording.folder.iterdir()))))


def test_a_value_that_nothing_shows_is_called_a_guess(recording):
    recording.rest()
    message = refusal(recording.plain(np.full(300, 5.5)))
    assert "That is a guess" in message
    assert len(follow(message).time) == 300


def test_all_problems_come_in_one_run_and_given_options_are_kept(recording):
    r = recording
    counts = np.round(np.degrees(r.gyro) * 131), np.round(r.accel / G * 16384)
    path = r.write("", r.ticks(1000), *counts)
    path.write_text(path.read_text().replace("\n400,", "\n1,2,3\n400,"))
    message = refusal(path, no_mag=True)
    advised = set(re.findall(r"Use (--[\w-]+)", message))
    assert advised == {"--columns", "--skip-bad-rows", "--gyro-unit", "--accel-unit"}
    assert "--no-mag" in message.splitlines()[-1]
    log = follow(message)
    np.testing.assert_allclose(log.gyro, r.gyro, atol=0.01)
    np.testing.assert_allclose(log.accel, r.accel, atol=0.01)
    assert str(pickle.loads(pickle.dumps(LogError(message)))) == message


@pytest.mark.parametrize(
    "options", [{"accel_unit": "0.001 g"}, {"columns": {"gyro": "p,q,r"}}, {"rows": "t=left"}]
)
def test_an_option_that_was_given_is_never_advised(recording, options):
    assert "--" not in refusal(recording.plain(), **options)


def test_no_option_is_advised_when_another_problem_remains(recording):
    r = recording
    message = refusal(r.write(BARE[2:], r.gyro, r.linear))
    assert "no rate" in message and "gravity was removed" in message
    assert "--" not in message


def test_a_missing_sensor_gets_no_guess_from_columns_that_hold_something_else(recording):
    r = recording
    assert "--" not in refusal(r.write("t,ax,ay,az,roll,pitch,yaw", r.time, r.accel, r.gyro))


FIRST = [1.68, 0.78, 0.45], [2.0613, 2.7769, 9.1766]
SHARED = {
    "world_frame_estimate.csv": (50, [0.0336, 0.0156, 0.009], [-4.6381, 7.7302, 3.8605]),
    "unit_still.csv": (100, [-0.01482, 0.006, 0.00385], [2.0661, 2.7583, 9.207]),
    "unit_large.csv": (50, [0.00259, 0.00139, 6.98319], [0.0083, 0.0474, 9.7859]),
    "unit_flight.csv": (50, [0.42, 0.195, 0.1125], [0.1287, -0.1331, -9.8296]),
    "stated_unit_coasting.csv": (50, [0.168, 0.078, 0.045], FIRST[1]),
    "ms_stamp_1khz.csv": (1000, *FIRST),
} | dict.fromkeys(
    [
        "coremotion_sign.csv",
        "host_clock_first.csv",
        "names_yost.txt",
        "names_chip_prefix.csv",
        "time_apart",
        "names_rollrate.csv",
        "names_gpst.csv",
        "valid_flags.csv",
        "record_types_gnsslogger.txt",
        "folder_in.zip",
        "other_recording",
        "two_sensors_same_names.csv",
    ],
    (50, *FIRST),
)


@pytest.mark.parametrize("name", SHARED)
def test_awkward_exports_read_at_once_or_as_advised(data_dir, name):
    path, (rate, gyro, accel) = data_dir / "awkward-logs" / name, SHARED[name]
    ambiguous = name.startswith(("other", "two"))
    log = follow(refusal(path)) if ambiguous else read_log(path)
    np.testing.assert_allclose(log.dt[1:], 1 / rate, rtol=1e-4)
    np.testing.assert_allclose(log.gyro[0], gyro, atol=2e-5)
    np.testing.assert_allclose(log.accel[0], accel, atol=0.005)
