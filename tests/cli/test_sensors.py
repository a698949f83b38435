"""The command calibrates a log's magnetometer, uses its velocity, and writes the flags."""

import io

import numpy as np
import platforms
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("click", reason="needs the cli extra")
from click.testing import CliRunner

from rotjax.cli.estimate import estimate
from rotjax.cli.track import estimate_track
from rotjax.logs import SensorLog

TIME = np.arange(2500) / 50
IRON, OFFSET = np.array([[1.1, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]]), np.array([60, -75, 410])


def run(folder, swing, raw, *options):
    """What the command says, its table, and the error in degrees over the second half."""
    truth = Rotation.from_euler("ZYX", swing * np.sin(np.outer(TIME, [0.5, 0.31, 0.73])))
    gyro = np.vstack([[0, 0, 0], 50 * (truth[:-1].inv() * truth[1:]).as_rotvec()])
    mag = truth.inv().apply([0, 20, -40]) + np.random.default_rng(0).normal(0, 0.3, gyro.shape)
    rows = [TIME, gyro, truth.inv().apply([0, 0, 9.81]), mag @ IRON + OFFSET if raw else mag]
    header = "time_s,gx,gy,gz,ax,ay,az,mx,my,mz"
    np.savetxt(folder / "log.csv", np.column_stack(rows), delimiter=",", header=header)
    result = CliRunner().invoke(estimate, [str(folder / "log.csv"), *options])
    table = np.genfromtxt(io.StringIO(result.stdout), delimiter=",", names=True)
    ours = Rotation.from_quat(np.column_stack([table[f"q{axis}"] for axis in "xyzw"]))
    return result.stderr, table, np.degrees((ours.inv() * truth).magnitude()[1250:]).max()


def test_a_raw_magnetometer_is_calibrated_unless_the_user_objects(tmp_path):
    said, table, off = run(tmp_path, 3, True)
    assert "calibrated from the log, with an offset of (60, -75, 410)" in said
    assert off < 2 and not table["magnetic_disturbance"].any()
    assert table.dtype.names[-4:] == ("rest", "magnetic_disturbance", "accelerating", "clipped")

    said, table, _ = run(tmp_path, 3, True, "--no-calibration")
    assert "magnetometer:" not in said
    assert table["magnetic_disturbance"][-1] and table["heading_std_deg"][-1] > 60


@pytest.mark.parametrize(
    ("swing", "raw", "reason"), [(3, False, "strength is even"), (0.2, True, "enough directions")]
)
def test_it_says_why_it_leaves_a_magnetometer_alone(tmp_path, swing, raw, reason):
    said = run(tmp_path, swing, raw)[0]
    assert "used as it is" in said and reason in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "from_enu"), [("ENU", np.eye(3)), ("NED", [[0, 1, 0], [1, 0, 0], [0, 0, -1]])]
)
def test_a_logs_velocity_gives_true_north_in_any_frame(frame, from_enu):
    drive = platforms.car(0)
    dt = np.full(len(drive.gyro), drive.dt)
    log = SensorLog(np.cumsum(dt), dt, drive.gyro, drive.accel, None, (), drive.fixes())
    table = estimate_track(log, frame, False, lambda _: None)
    ours = Rotation.from_quat([table[f"q{axis}"][-1] for axis in "xyzw"])
    truth = Rotation.from_matrix(from_enu) * Rotation.from_quat(drive.truth[-1], scalar_first=True)
    assert np.degrees((ours.inv() * truth).magnitude()) < 3
