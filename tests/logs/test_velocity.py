"""A GNSS velocity is passed on as east, north and up, and never stops a log."""

import numpy as np
import pytest

from rotjax.logs import read_log

FIXES = np.arange(0, 300, 50)
ENU = np.column_stack([3 + FIXES / 100, -4 + FIXES / 90, 0.5 + FIXES / 1000])
SPEED, COURSE = np.hypot(*ENU.T[:2]), np.degrees(np.arctan2(*ENU.T[:2]))


def expected(rows=slice(None), level=False):
    velocity = np.full((300, 3), np.nan)
    velocity[FIXES[rows]] = ENU[rows] * [1, 1, np.nan if level else 1]
    return velocity


@pytest.mark.parametrize(
    ("names", "columns", "level"),
    [
        ("vel_n_m_s,vel_e_m_s,vel_d_m_s", ENU[:, [1, 0, 2]] * [1, 1, -1], False),
        ("VelE (cm/s),VelN (cm/s),VelU (cm/s)", 100 * ENU, False),
        ("Speed (km/h),Course (°)", np.column_stack([3.6 * SPEED, COURSE]), True),
        ("Velocity (m/s),Direction (rad)", np.column_stack([SPEED, np.radians(COURSE)]), True),
    ],
)
def test_a_file_of_fixes(recording, names, columns, level):
    r = recording
    r.plain()
    r.write(f"time (s),{names}", r.time[FIXES], columns, name="gps.csv")
    np.testing.assert_allclose(read_log(r.folder).velocity, expected(level=level), atol=1e-6)
    assert read_log(r.folder, no_velocity=True).velocity is None


def test_a_fix_repeated_on_every_row_counts_once_and_only_if_it_is_good(recording):
    r = recording
    header = "t,gx,gy,gz,ax,ay,az,gps_ve (m/s),gps_vn (m/s),gps_vu (m/s),fix_type"
    held = np.repeat(ENU, 50, axis=0), np.repeat([1, 3, 3, 4, 3, 3], 50)
    log = read_log(r.write(header, r.time, r.gyro, r.accel, *held))
    np.testing.assert_allclose(log.velocity, expected(slice(1, None)), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "header", "delay", "note"),
    [
        ("gps.csv", "t (s),ve,vn,vu", 0, "unit is not stated"),
        ("gps.csv", "t (s),ve (m/s),vn (m/s),vu (m/s)", 99, "not one recording"),
        ("gps.csv", "t (s),ve (m/s),vn (m/s),vu (m/s)", -(FIXES % 150) / 25, "backwards"),
        ("integral.csv", "t (s),ve (m/s),vn (m/s),vu (m/s)", 0, "skipped"),
    ],
)
def test_a_doubtful_velocity_is_left_out_with_a_note(recording, name, header, delay, note):
    r = recording
    r.plain()
    r.write(header, r.time[FIXES] + delay, ENU, name=name)
    log = read_log(r.folder)
    r.check(log)
    assert log.velocity is None
    assert note in str(log)
