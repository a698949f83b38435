"""What the filters would ask of an H100: launches, memory and compile time. Nothing is run."""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import math
import time
from typing import Any, NamedTuple

import filters
import jax
import numpy as np
import parallel
from h100 import compile_for_h100, launches
from harness import table

import rotjax as rj
from rotjax.imu.rows import STEP

STREAMS, ROWS = 4096, 1000


class Case(NamedTuple):
    function: Any
    args: tuple
    rounds: tuple = ()  # of the loops whose length depends on the data


def array(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def imu_rounds(rates):
    """How often the batch meets for a Kalman step, and the mean of the rows that each waits for.

    That is for streams at these rates in Hz, once the closer steps of the first second are over.
    """
    rows_per_step = np.ceil(STEP * np.asarray(rates))
    steps = ROWS / rows_per_step
    waits = [rows_per_step[steps > i].max() for i in range(math.ceil(steps.max()))]
    return len(waits), np.mean(waits)


def cases():
    mekf, readings, vectors = filters.MEKF, filters.readings, array(STREAMS, ROWS, 3)
    state = jax.eval_shape(lambda: mekf.init(rj.identity((STREAMS,)), 0.02, 0.01))
    data = vectors, dict.fromkeys(filters.REFERENCES, vectors)

    def smooth(state, gyro, measured):
        return mekf.smooth(state, gyro, readings(measured), filters.DT)

    def log_likelihood(mekf, state, gyro, measured):
        return mekf.run(state, gyro, readings(measured), filters.DT).log_likelihood.sum()

    def imu(gyro, accel, mag, dt=0.01):
        return rj.estimate_attitude(gyro, accel, mag, dt=dt)

    return {
        "The textbook filter": Case(jax.vmap(filters.textbook), data),
        "AttitudeFilter.run": Case(filters.ours, (state, *data)),
        "AttitudeFilter.smooth": Case(smooth, (state, *data)),
        "The likelihood's gradient": Case(jax.grad(log_likelihood), (mekf, state, *data)),
        "estimate_attitude at 100 Hz": Case(imu, (vectors,) * 3, imu_rounds([100])),
        "estimate_attitude at 90 to 110 Hz": Case(
            imu, (*[vectors] * 3, array(STREAMS, ROWS)), imu_rounds(range(90, 111))
        ),
    }


def long_cases():
    """One long recording. The parallel smoother counts with every step that its limits allow."""
    data = jax.eval_shape(parallel.recording)[:3]

    def smooth(**options):
        return lambda *data: parallel.MEKF.smooth(*data, parallel.DT, **options)

    def integrate(gyro):
        return rj.integrate_gyro(rj.identity(), gyro, parallel.DT)

    return {
        "smooth": Case(smooth(), data),
        "smooth, parallel": Case(smooth(parallel=True), data),
        "integrate_gyro": Case(integrate, (data[1],)),
    }


def measure(case):
    """Launches, bytes of working memory, and CPU seconds to trace and compile."""
    start = time.process_time()
    program = compile_for_h100(case.function, *case.args)
    seconds = time.process_time() - start
    return launches(program, case.rounds), program.memory_analysis().temp_size_in_bytes, seconds


def report(title, cases, column, shown):
    rows = []
    for name, case in cases.items():
        count, memory, seconds = measure(case)
        rows.append([name, shown(count), f"{memory / 1e9:.2f} GB", f"{seconds:.0f} s"])
    table([f"{title}, float32", column, "Working memory", "Trace and compile"], rows)


def main():
    many = f"{STREAMS:,} streams of {ROWS:,} rows"
    report(many, cases(), "Launches a row", lambda count: f"{count / ROWS:.3g}")
    one = f"One stream of {parallel.ROWS:,} rows"
    report(one, long_cases(), "Launches in all", lambda count: f"{count:,}")


if __name__ == "__main__":
    main()
