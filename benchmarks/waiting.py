"""How long a user waits: the first call, a recording of a new length, and the same call again.

Each case runs in a fresh process that has started JAX and has nothing on disk to draw on.

    python benchmarks/waiting.py [case]
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import vqf
from filters import ATTITUDE_STD, BIAS_STD, DT, REFERENCES, STD, WALK, WHITE, textbook
from harness import duration, table

import rotjax as rj

ROWS, OTHER_ROWS, ROUNDS = 20_000, 17_321, 3


def still(rows, *means):
    """Readings of a body at rest, one array for each mean."""
    rng = np.random.default_rng(rows)
    return [mean + rng.normal(0, STD, (rows, 3)) for mean in map(np.array, means)]


def vectors(rows):
    gyro, *measured = still(rows, 0.0, *REFERENCES.values())
    return gyro, dict(zip(REFERENCES, measured, strict=True))


def imu(rows):
    return still(rows, 0.0, (0, 0, 9.81), (0, 20, -40))


def attitude_filter(use, gyro, measured):
    sensors = dict.fromkeys(REFERENCES, rj.VectorSensor(STD))
    mekf = rj.AttitudeFilter(rj.Gyro(WHITE, WALK), sensors)
    state = mekf.init(rj.identity(), ATTITUDE_STD, BIAS_STD)
    return use(mekf, state, gyro, {name: (x, REFERENCES[name]) for name, x in measured.items()}, DT)


@functools.cache
def own_model(size):
    """A rotation, and other states that a dense matrix mixes. The sensor reads them all."""
    mixing = np.random.default_rng(0).normal(0, 0.1, (size - 3, size - 3))

    def motion(state, rate, dt):
        attitude, rest = state
        return attitude.retract((rate - rest[:3]) * dt), rest + dt * jnp.tanh(mixing @ rest)

    sensor = rj.Sensor(lambda state: state[0].inv() @ jnp.array([0, 0, 1.0]) + state[1].mean(), STD)
    model = rj.KalmanFilter(motion, 1e-3, {"up": sensor})
    return model, model.init((rj.identity(), np.zeros(size - 3)), 0.01)


def run_own_model(size, gyro, up):
    model, state = own_model(size)
    return model.run(state, gyro, {"up": up}, DT)


def own_readings(rows):
    return still(rows // 10, 0.0, (0, 0, 1))


bind = functools.partial
FILTER, SMOOTHER, FIT = rj.AttitudeFilter.run, rj.AttitudeFilter.smooth, rj.fit_noise
CASES = {
    "Textbook filter in JAX": (vectors, jax.jit(textbook)),
    "AttitudeFilter.run": (vectors, bind(attitude_filter, FILTER)),
    "AttitudeFilter.smooth": (vectors, bind(attitude_filter, SMOOTHER)),
    "fit_noise, 10 passes": (vectors, bind(attitude_filter, bind(FIT, max_steps=10))),
    "integrate_gyro": (imu, lambda gyro, *_: rj.integrate_gyro(rj.identity(), gyro, DT)),
    "estimate_attitude": (imu, bind(rj.estimate_attitude, dt=DT)),
    "VQF (C++)": (imu, lambda *readings: vqf.VQF(DT).updateBatch(*readings)),
    "estimate_attitude, smoothed": (imu, bind(rj.estimate_attitude, dt=DT, smooth=True)),
    "Offline VQF (C++)": (imu, lambda *readings: vqf.offlineVQF(*readings, DT)),
    "KalmanFilter, 30 states, a tenth of the rows": (own_readings, bind(run_own_model, 30)),
    "KalmanFilter, 60 states, a tenth of the rows": (own_readings, bind(run_own_model, 60)),
}


def measure(name):
    """In this process: the seconds of each kind of call, and of the first that went to XLA."""
    jax.config.update("jax_enable_x64", True)
    jnp.zeros(1).block_until_ready()
    make, function = CASES[name]
    compiling = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiling.append(seconds)

    def timed(args):
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        return time.perf_counter() - start

    jax.monitoring.register_event_duration_secs_listener(listen)
    first, xla = timed(data := make(ROWS)), sum(compiling)
    return first, xla, timed(make(OTHER_ROWS)), min(timed(data) for _ in range(3))


def in_fresh_process(*arguments, **variables):
    """The wall time of a Python command, and what it printed."""
    start = time.perf_counter()
    command, environment = [sys.executable, *arguments], os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start, done.stdout


def calls():
    rounds = [
        [json.loads(in_fresh_process(__file__, name)[1]) for name in CASES] for _ in range(ROUNDS)
    ]
    best = np.min(rounds, axis=0)
    rows = [
        [name, duration(first), f"{first / best[0, 0]:.2f}", f"{xla:.1f} s", *map(duration, later)]
        for name, (first, xla, *later) in zip(CASES, best, strict=True)
    ]
    header = ["First call", "Ratio to the textbook's", "Of which XLA", "New length", "Repeat"]
    table([f"{ROWS:,} rows, float64", *header], rows)


def command():
    with tempfile.TemporaryDirectory() as folder:

        def estimate(rows):
            log = f"{folder}/{rows}.csv"
            names = "time_s,gx_rad_s,gy_rad_s,gz_rad_s,ax,ay,az,mx,my,mz"
            values = np.column_stack([DT * np.arange(rows), *imu(rows)])
            np.savetxt(log, values, "%.6f", ",", header=names, comments="")
            arguments = "-m", "rotjax.cli", "estimate", log, "-o", f"{folder}/{rows}.out.csv"
            return in_fresh_process(*arguments, XDG_CACHE_HOME=folder)[0]

        start_jax = "-c", "import jax; jax.numpy.zeros(1).block_until_ready()"
        first = estimate(1000)
        pairs = [(in_fresh_process(*start_jax)[0], estimate(3000 + i)) for i in range(5)]
    alone, later = np.min(pairs, axis=0)
    times = {"Starting JAX alone": alone, "First use": first, "Later, on 3,000 new rows": later}
    rows = [[name, duration(t), f"{t / alone:.1f}"] for name, t in times.items()]
    table(["`rotjax estimate`", "Whole process", "Ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        calls()
        command()
