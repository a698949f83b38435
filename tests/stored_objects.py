"""The objects in tests/format_1, and the rows that they are continued with.

Run with commit 3b66bcb on the path and JAX 0.10, this file writes the fixtures. They stand for
users' files, so they are never written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import rotjax as rj

FOLDER = Path(__file__).with_name("format_1")
DT, ROWS = 0.05, 8
SUN = np.array([0.6, 0.0, 0.8])


def spin(state, control, dt):
    return state[0].retract(state[1] * dt), state[1]


def attitude_of(state):
    return state[0]


def rows(seed):
    """A gyro, and the readings of a sun sensor and a star tracker."""
    rng = np.random.default_rng(seed)
    gyro, sun, star = rng.normal(0, 0.01, (3, ROWS, 3))
    return gyro, {"sun": (sun + SUN, SUN), "star": rj.exp(star)}


def imu_rows(seed):
    """Five seconds of a tilted IMU at rest, with a biased gyro."""
    gyro, accel, mag = np.random.default_rng(seed).normal(0, 1, (3, 100, 3))
    means = np.array([[0.01, -0.02, 0.005], [1.0, -2.0, 9.55], [5.0, 20.0, -40.0]])
    return means[0] + 1e-3 * gyro, means[1] + 0.02 * accel, means[2] + 0.2 * mag


def continue_attitude(mekf, state):
    return mekf.run(state, *rows(1), DT)


def continue_spinner(spinner, state):
    return spinner.run(state, None, {"star": rows(1)[1]["star"]}, DT)


def continue_imu(state):
    return rj.estimate_attitude(*imu_rows(1), dt=DT, state=state)


def rotations():
    turn = rj.exp(np.array([[0.3, -0.5, 0.8], [0.0, 0.1, -2.0]]))
    kinds = rj.Quaternion, rj.RotationMatrix, rj.RotationVector, rj.Gibbs, rj.MRP
    return {kind.__name__: turn.to(kind) for kind in kinds} | {
        "EulerAngles": turn.to(rj.EulerAngles, seq="zxz"),
        "Pose": rj.Pose(turn.to(rj.MRP), np.array([1.0, 2.0, 3.0])),
    }


def filters():
    sensors = {
        "sun": rj.VectorSensor(0.01),
        "star": rj.AttitudeSensor([0.01, 0.02, 0.03], rj.exp([0.0, 0.0, 0.01])),
        "horizon": rj.HorizonSensor(0.02, "roll_pitch"),
    }
    mekf = rj.AttitudeFilter(rj.Gyro(1e-3, 1e-5), sensors, gate=5.0, patience=4)
    spinner = rj.KalmanFilter(spin, (0.0, 1e-3), {"star": rj.Sensor(attitude_of, 0.01)})
    return {
        "AttitudeFilter": mekf,
        "KalmanFilter": spinner,
        "first AttitudeState": mekf.init(rj.identity(), 0.1, 0.01),
        "first FilterState": spinner.init((rj.identity(), np.zeros(3)), 0.1),
    }


def results(made):
    gyro, readings = rows(0)
    mekf, state = made["AttitudeFilter"], made["first AttitudeState"]
    turn, points = made["Quaternion"][0], np.eye(3) + 0.2
    seen = turn @ points
    return {
        "AttitudeTrack": mekf.run(state, gyro, readings, DT),
        "Track": made["KalmanFilter"].run(
            made["first FilterState"], None, {"star": readings["star"]}, DT
        ),
        "ImuTrack": rj.estimate_attitude(*imu_rows(0), dt=DT),
        "NoiseFit": rj.fit_noise(mekf, state, gyro, {}, DT, max_steps=2),
        "Synchronized": rj.synchronize([0.1, 0.2], gyro[:2], {"star": ([0.15], turn[None])}),
        "wahba": rj.wahba(points, seen),
        "align_points": rj.align_points(points, seen + 1),
        "least_squares": rj.least_squares(lambda r: r @ points - seen, rj.identity()),
        "average_rotations": rj.average_rotations([[0, 1], [1, 2]], made["Quaternion"]),
        "gyrocompass": rj.gyrocompass([5e-5, 0, -5e-5], [0, 0, -9.8]),
        "rate_from_stars": rj.rate_from_stars(points, np.cross(points, SUN)),
        "motion_from_points": rj.motion_from_points(points, seen, 0 * seen),
        "SolverStatus": rj.SolverStatus.STEP_LIMIT,
        "check_jacobian": rj.check_jacobian(lambda r: r @ SUN, np.eye(3), turn),
        "audit_derivatives": rj.audit_derivatives(jax.numpy.linalg.norm, SUN),
        "simulate_gyro": rj.simulate_gyro(jax.random.key(0), gyro, DT, 1e-3),
        "ecef_to_geodetic": rj.ecef_to_geodetic([4e6, 1e6, 5e6]),
        "SensorLog": rj.SensorLog(np.zeros(1), np.zeros(1), gyro[:1], gyro[:1], None, ("a note",)),
        "functions": (rj.wahba, rj.estimate_attitude, rj.check_jacobian, rj.horizon_angles),
    }


def write():
    made = rotations() | filters()
    made |= results(made)
    finals = {
        "AttitudeState": made["AttitudeTrack"].final,
        "FilterState": made["Track"].final,
        "ImuState": made["ImuTrack"].final,
    }
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(made | finals, protocol=4))

    leaves = {
        f"{name}/{i:02}": leaf
        for name, tree in (rotations() | finals).items()
        for i, leaf in enumerate(jax.tree.leaves(tree))
    }
    np.savez_compressed(FOLDER / "leaves.npz", **leaves)

    later = {
        "AttitudeState": continue_attitude(made["AttitudeFilter"], finals["AttitudeState"]),
        "FilterState": continue_spinner(made["KalmanFilter"], finals["FilterState"]),
        "ImuState": continue_imu(finals["ImuState"]),
    }
    expected = {}
    for name, track in (later | {k: made[k] for k in made if k.endswith("Track")}).items():
        attitude = track.attitude if hasattr(track, "attitude") else track.mean[0]
        expected[f"{name}/attitude"] = attitude.params[-1]
        expected[f"{name}/covariance"] = track.covariance[-1]
    np.savez_compressed(FOLDER / "expected.npz", **expected)


if __name__ == "__main__":
    import stored_objects  # so that pickles name this module, not __main__

    jax.config.update("jax_enable_x64", True)
    stored_objects.write()
