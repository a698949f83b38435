"""Where sigma points beat Jacobians: precise ranges to near beacons, from a vague start.

A range curves within the initial uncertainty. The extended filter takes it as straight, becomes
sure of a wrong place, and is slow to leave it. A consistent filter has a NEES near 6.

    python examples/unscented.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import rotjax as rj

rj.configure()

RUNS, ROWS, DT, RANGE_STD, ODOMETRY_DENSITY = 300, 200, 0.1, 0.02, 0.003
START_STD = np.array([1.0, 1.0, 1.0, 0.2, 0.2, 0.2])  # m, then rad
BEACONS = np.array([[4.0, 0, 3], [-4, 3, -2], [0, -5, 1], [1, 4, 4]])


def motion(pose, twist, dt):
    return pose.retract(twist * dt)


def distance(pose, beacon):
    return jnp.linalg.norm(pose.translation - beacon, axis=-1, keepdims=True)


def simulate():
    """Twists, one range a row with its beacon, and the true poses at the end."""
    rng, time = np.random.default_rng(0), DT * np.arange(ROWS)[None, :, None]
    twists = np.cos(time * [0, 0.5, 0.8, 0.3, 0.2, 0]) * [1, 0.6, 0.6, 0.2, 0.2, 0.5]
    slips = rng.normal(0, ODOMETRY_DENSITY / DT**0.5, (ROWS, RUNS, 6))
    beacons = np.resize(BEACONS, (1, ROWS, 3))

    def step(pose, row):
        pose = motion(pose, row[0], DT)
        return pose, distance(pose, row[1][None])

    start = rj.Pose.exp(rng.normal(0, START_STD, (RUNS, 6)))
    end, ranges = jax.lax.scan(step, start, (twists[0, :, None] + slips, beacons[0]))
    return twists, (ranges.swapaxes(0, 1) + rng.normal(0, RANGE_STD, (RUNS, ROWS, 1)), beacons), end


def score(method, twists, ranges, truth):
    """The final RMS position error in metres, and the mean NEES."""
    sensors = {"range": rj.Sensor(distance, RANGE_STD)}
    model = rj.KalmanFilter(motion, ODOMETRY_DENSITY, sensors, method=method)
    start = jax.vmap(model.init, (0, None))(rj.Pose.identity((RUNS,)), START_STD)
    final = model.run(start, twists, {"range": ranges}, DT).final
    error = np.asarray(final.mean.local(truth))
    nees = np.einsum("ri,rij,rj->r", error, np.linalg.inv(final.covariance), error)
    return np.sqrt(np.mean(np.sum(error[:, :3] ** 2, axis=1))), nees.mean()


def main():
    recording = simulate()
    for method in ("extended", "unscented"):
        metres, nees = score(method, *recording)
        print(f"{method:10} final position {metres:.3f} m RMS, mean NEES {nees:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
