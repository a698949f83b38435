"""A file's own orientation checks the axes and signs, and is heard only when it disagrees."""

import pytest
from scipy.spatial.transform import Rotation

from rotjax.logs import LogError, read_log

SENSORS = "t,gx,gy,gz,ax,ay,az"
OWN = f"{SENSORS},qw,qx,qy,qz"
APPLE = "t,rotationRateX,rotationRateY,rotationRateZ,gravityX,gravityY,gravityZ,"
APPLE += "accelerationX,accelerationY,accelerationZ"


def warnings_of(log):
    return [note for note in log.notes if note.startswith("warning:")]


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize(
    ("names", "order"),
    [("qx,qy,qz,qw", [1, 2, 3, 0]), ("q0,q1,q2,q3", [0, 1, 2, 3]), ("q0,q1,q2,q3", [1, 2, 3, 0])],
)
def test_an_orientation_that_agrees_is_silent_in_any_convention(recording, names, order, inverse):
    r = recording
    own = (r.wxyz * ([1, -1, -1, -1] if inverse else 1))[:, order]
    log = read_log(r.write(f"{SENSORS},mx,my,mz,{names}", r.time, r.gyro, r.accel, r.mag, own))
    r.check(log)
    assert not warnings_of(log)
    assert "--invert-accel" not in str(log)


def test_a_world_that_is_not_level_is_no_disagreement(recording):
    r = recording
    own = (Rotation.from_rotvec([0.7, 0.4, 0]) * r.attitude(r.time)).as_quat(scalar_first=True)
    assert not warnings_of(read_log(r.write(OWN, r.time, r.gyro, r.accel, own)))


@pytest.mark.parametrize("device", ["ngimu", "px4", "ximu3", "xsens"])
def test_real_devices_agree_with_themselves(data_dir, device):
    log = read_log(data_dir / "logs" / device)
    assert not warnings_of(log)
    assert "--invert-accel" not in str(log)


def test_a_gyro_with_other_axes_stops(recording):
    r = recording
    path = r.write(OWN, r.time, r.gyro[:, [1, 0, 2]] * [1, 1, -1], r.accel, r.wxyz)
    with pytest.raises(LogError, match="--columns gyro=gy,gx,-gz"):
        read_log(path)
    r.check(read_log(path, columns={"gyro": "gy,gx,-gz"}))


@pytest.mark.parametrize("kind", ["accel", "mag"])
def test_another_sensor_with_other_axes_is_warned_of(recording, kind):
    r = recording
    values = {"accel": r.accel, "mag": r.mag}
    values[kind] = values[kind][:, [1, 0, 2]] * [1, 1, -1]
    path = r.write(f"{SENSORS},mx,my,mz,qw,qx,qy,qz", r.time, r.gyro, *values.values(), r.wxyz)
    mapping = "{0}y,{0}x,-{0}z".format(kind[0])
    (warning,) = warnings_of(read_log(path))
    assert f"--columns {kind}={mapping}" in warning
    log = read_log(path, columns={kind: mapping})
    r.check(log)
    assert not warnings_of(log)


def test_a_negated_accelerometer_is_warned_of_since_z_may_point_down(recording):
    r = recording
    path = r.write(OWN, r.time, r.gyro, -r.accel, r.wxyz)
    assert "--invert-accel" in warnings_of(read_log(path))[0]
    log = read_log(path, invert_accel=True)
    r.check(log)
    assert not warnings_of(log)


def test_the_quaternion_shows_apples_sign_where_gravity_is_stored_apart(recording):
    r = recording
    header = f"{SENSORS},grav_x,grav_y,grav_z,qw,qx,qy,qz"
    r.check(read_log(r.write(header, r.time, r.gyro, -r.linear, -r.gravity, r.wxyz)))


def test_the_quaternion_overrules_apples_layout(recording):
    r = recording
    columns = r.time, r.gyro, r.gravity / 9.80665, r.linear / 9.80665, r.wxyz
    r.check(read_log(r.write(f"{APPLE},qw,qx,qy,qz", *columns)))


@pytest.mark.parametrize(
    "options",
    [{}, {"invert_accel": True}, {"columns": {"accel": "-8,-9,-10", "gravity": "-5,-6,-7"}}],
)
def test_apples_sign_is_turned_once(recording, options):
    r = recording
    path = r.write(APPLE, r.time, r.gyro, -r.gravity / 9.80665, -r.linear / 9.80665)
    r.check(read_log(path, **options))


@pytest.mark.parametrize("cell", ["0", "broken", ""])
def test_a_useless_orientation_costs_no_reading(recording, cell):
    r = recording
    r.check(read_log(r.write(OWN, r.time, r.gyro, r.accel, *[cell] * 4)))
