"""What the parallel smoother costs beside the sequential one, on one long recording."""

import functools
import time

import jax
import numpy as np
from harness import duration, race, table

import rotjax as rj

ROWS, DT, SUN = 1_000_000, 0.01, np.float32([0.6, 0, 0.8])
MEKF = rj.AttitudeFilter(
    rj.Gyro(1e-3, 1e-5), {"sun": rj.VectorSensor(0.01), "star": rj.AttitudeSensor(1e-3)}
)


def recording():
    """A tumbling body, whose gyro's bias turns dead reckoning about 28 times around."""
    keys = jax.random.split(jax.random.key(0), 3)
    rates = np.float32(0.3 * np.sin(DT * np.arange(ROWS)[:, None] * [0.02, 0.05, 0.07] + 1))
    truth = rj.integrate_gyro(rj.identity(), rates, DT)
    gyro = rj.simulate_gyro(keys[0], rates, DT, 1e-3, 1e-5, bias=0.01).readings
    sun = rj.simulate_vector_sensor(keys[1], truth, SUN, 0.01)
    star = rj.simulate_attitude_sensor(keys[2], truth, 1e-3)
    return MEKF.init(rj.identity(), 0.1, 0.01), gyro, {"sun": (sun, SUN), "star": star}, DT


def main():
    smooth = functools.partial(MEKF.smooth, *jax.block_until_ready(recording()))
    calls = {"Sequential": smooth, "Parallel": functools.partial(smooth, parallel=True)}
    first, tracks = {}, []
    for name, call in calls.items():
        start = time.process_time()
        tracks.append(jax.block_until_ready(call()))
        first[name] = time.process_time() - start
    again = race(calls, rounds=3, clock=time.process_time)
    table(
        ["Smoother, on a CPU", "First call, CPU time", "Later calls, CPU time"],
        [[name, duration(first[name]), duration(again[name])] for name in calls],
    )
    expected, found = tracks
    assert found.converged
    error = np.hstack(rj.local(expected.mean, found.mean)[:2])
    stds = np.sqrt(np.diagonal(expected.covariance, axis1=1, axis2=2))
    print(f"The two tracks differ by at most {np.max(abs(error) / stds):.2g} σ.")


if __name__ == "__main__":
    main()
