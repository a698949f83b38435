"""A type checker knows what filters return."""

import pytest

SCRIPT = """
from typing import assert_type
from jax import Array
import rotjax as rj

mekf = rj.AttitudeFilter(rj.Gyro(1e-3), {"sun": rj.VectorSensor(0.1)}, gate=5.0)
state = assert_type(mekf.init(rj.identity(), 0.1, 0.1), rj.AttitudeState)
track = assert_type(mekf.smooth(state, [[0.0, 0.0, 1.0]], {}, 0.1), rj.AttitudeTrack)
assert_type(track.final, rj.AttitudeState)
assert_type(track.attitude[-1], rj.Quaternion)
assert_type(track.final.bias, Array)
assert_type(track.covariance, Array)
assert_type(track.nis["sun"], Array)

own = rj.KalmanFilter(lambda x, u, dt: x, 0.1, {"z": rj.Sensor(lambda x: x, 0.1)})
assert_type(own.run(own.init([0.0], 1.0), None, {}, 0.1).final, rj.FilterState)

imu = assert_type(rj.estimate_attitude([[0.0] * 3], [[0.0] * 3], dt=0.1), rj.ImuTrack)
assert_type(imu.final, rj.ImuState)
assert_type(imu.attitude, rj.Quaternion)
"""


@pytest.mark.slow
def test_tracks_and_states_have_real_types():
    api = pytest.importorskip("mypy.api")
    report, _, status = api.run(["-c", SCRIPT, "--config-file=", "--follow-imports=silent"])
    assert status == 0, report
