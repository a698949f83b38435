"""The header and unit rules, over names composed from their parts."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rotjax.logs import LogError
from rotjax.logs.names import interpret, sensor_named
from rotjax.logs.units import option_unit

DEGREE = math.pi / 180
SENSORS = {
    "gyro": ["Gyro", "Gyr", "Gyroscope", "Angular Velocity", "Rotation Rate", "Omega", "w", "g"],
    "accel": ["Acc", "Accel", "Accelerometer", "Acceleration", "a"],
    "mag": ["Mag", "Magnetometer", "Magnetic Field", "m"],
}
UNITS = {
    "gyro": {"rad/s": 1, "rad s^-1": 1, "rad·s⁻¹": 1, "radians per second": 1, "deg/s": DEGREE}
    | {"°/s": DEGREE, "dps": DEGREE, "deg_per_sec": DEGREE, "mdps": DEGREE / 1000}
    | {"deg/h": DEGREE / 3600},
    "accel": {"m/s^2": 1, "m/s²": 1, "m s^-2": 1, "m_s2": 1, "m/s/s": 1, "mps2": 1}
    | {"g": 9.80665, "mg": 0.00980665},
    "mag": {"uT": 1e-6, "µT": 1e-6, "gauss": 1e-4, "nT": 1e-9},
}
CASES = st.sampled_from([str, str.lower, str.upper])
WRAPS = st.sampled_from(["{} ({})", "{}({})", "{} [{}]", "{}_{}", "{} {}", "{}（{}）"])
quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@quick
@given(st.data(), st.sampled_from(list(SENSORS)), st.sampled_from("XYZ"), CASES, WRAPS)
def test_sensor_axis_and_unit_survive_any_spelling(data, kind, axis, case, wrap):
    joint = data.draw(st.sampled_from(["", " ", "_", ".", "-"]))
    words = data.draw(st.sampled_from(SENSORS[kind])).split()
    prefix = data.draw(st.sampled_from(["", "imu_", "field."]))
    unit = data.draw(st.sampled_from([None, *UNITS[kind]]))
    name = prefix + joint.join([*words, axis])
    meaning = interpret(case(wrap.format(name, unit) if unit else name))
    assert (meaning.kind, meaning.axis, meaning.qualifiers) == (kind, axis.lower(), ())
    assert (meaning.unit and meaning.unit.scale) == (unit and pytest.approx(UNITS[kind][unit]))


@quick
@given(
    st.sampled_from(["time", "Timestamp", "t", "Time Stamp", "elapsed", "epoch"]),
    st.sampled_from([("s", 1), ("seconds", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)]),
    CASES,
    WRAPS,
)
def test_time_units_survive_any_spelling(word, unit, case, wrap):
    meaning = interpret(case(wrap.format(word, unit[0])))
    assert (meaning.kind, meaning.unit.scale) == ("time", unit[1])


@quick
@given(st.text("xyzagw_ []()/^°µ12.", max_size=30) | st.text(max_size=300))
def test_any_text_is_either_ignored_or_has_an_axis(name):
    meaning = interpret(name)
    assert meaning.kind in ("", "time", "counter") or meaning.axis in tuple("xyz0123")


@pytest.mark.parametrize(
    "name",
    [
        "b_w_RS_S_x [rad s^-1]", "b_a_RS_S_x [m s^-2]", "v_RS_R_x [m s^-1]", "gyro_bias_x",
        "angular_velocity_covariance0", "angular_acceleration_x", "pos_x_m", "vel_b_x", "max",
        "AngleX(°)", "Quat_x", "gyro_integral_dt", "A0", "X (deg)", "rate_x_limit", "Time zone",
        "MOfsX", "accel_ned_x", "estAngularRateX:valid", "rollrate_setpoint", "roll",
    ],
)  # fmt: skip
def test_lookalikes_are_not_sensors(name):
    assert interpret(name).kind == ""


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("bmi160_g_y[mDeg]", "gyro"), ("mpu9250_m_y", "mag"), ("left_a_y", "accel"),
        ("pitchrate", "gyro"), ("YRate", "gyro"), ("RateOfTurn_Y", "gyro"), ("GYRO_YOUT", "gyro"),
        ("Giroscópio Y", "gyro"), ("UncalMagYMicroT", "mag"), ("q (deg/s)", "gyro"),
    ],
)  # fmt: skip
def test_other_names(name, kind):
    assert interpret(name)[:2] == (kind, "y")


def test_a_file_name_speaks_only_for_bare_axes():
    assert interpret("x", "2024-01-05_Gyroscope_100Hz").kind == "gyro"
    assert interpret("quat_x", "Gyroscope").kind == ""
    assert interpret("X (g)", "EarthAcceleration").kind == ""
    assert sensor_named("acc_and_gyro") == sensor_named("my_account") == ""


def test_a_unit_option_takes_a_factor():
    assert option_unit("gyro", "0.061 deg/s").scale == pytest.approx(0.061 * DEGREE)
    for wrong in ("furlongs", "0 deg/s", "g"):
        with pytest.raises(LogError, match="rad/s, deg/s"):
            option_unit("gyro", wrong)
