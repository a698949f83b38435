"""The attitude filter, with two vector sensors, beside a textbook one in JAX."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from harness import Compiled, compiled, duration, race, table
from jaxlie import SO3

import rotjax as rj

DT, WHITE, WALK, STD, ATTITUDE_STD, BIAS_STD = 0.01, 1e-3, 1e-5, 0.01, 0.02, 0.01
REFERENCES = {"sun": (1.0, 0.0, 0.0), "field": (0.0, 0.6, 0.8)}
MEKF = rj.AttitudeFilter(rj.Gyro(WHITE, WALK), dict.fromkeys(REFERENCES, rj.VectorSensor(STD)))


def textbook(gyro, measured):
    """jaxlie, matrix products, linalg.solve and the Joseph form, for one stream."""
    one, zero = jnp.eye(3), jnp.zeros((3, 3))

    def step(state, row):
        attitude, bias, covariance = state
        turn = SO3.exp((row[0] - bias) * DT)
        attitude = attitude @ turn
        transition = jnp.block([[turn.as_matrix().T, -DT * one], [zero, one]])
        noise = jnp.block([[WHITE**2 * DT * one, zero], [zero, WALK**2 * DT * one]])
        covariance = transition @ covariance @ transition.T + noise
        for name, reference in REFERENCES.items():
            expected = attitude.inverse() @ jnp.array(reference)
            rows = jnp.hstack([jnp.cross(one, expected), zero])
            gain = jnp.linalg.solve(rows @ covariance @ rows.T + STD**2 * one, rows @ covariance).T
            keep = jnp.eye(6) - gain @ rows
            covariance = keep @ covariance @ keep.T + STD**2 * gain @ gain.T
            change = gain @ (row[1][name] - expected)
            attitude, bias = (attitude @ SO3.exp(change[:3])).normalize(), bias + change[3:]
        return (attitude, bias, covariance), (attitude.wxyz, bias, covariance)

    start = jnp.diag(jnp.array([ATTITUDE_STD] * 3 + [BIAS_STD] * 3) ** 2)
    return jax.lax.scan(step, (SO3.identity(), jnp.zeros(3), start), (gyro, measured))[1]


def readings(measured):
    return {name: (measured[name], reference) for name, reference in REFERENCES.items()}


def ours(state, gyro, measured):
    return MEKF.run(state, gyro, readings(measured), dt=DT)


def with_covariance(*args):
    track = ours(*args)
    return track.attitude, track.bias, track.covariance


def simulate(shape):
    keys = iter(jax.random.split(jax.random.key(0), 4))
    rates = 0.3 * jax.random.normal(next(keys), (*shape, 3))
    truth = rj.integrate_gyro(rj.identity(shape[:-1]), rates, DT)
    gyro = rj.simulate_gyro(next(keys), rates, DT, WHITE, WALK, bias=BIAS_STD).readings
    measured = {
        n: rj.simulate_vector_sensor(next(keys), truth, r, STD) for n, r in REFERENCES.items()
    }
    return MEKF.init(rj.identity(shape[:-1]), ATTITUDE_STD, BIAS_STD), gyro, measured


def compare(shape, variants):
    state, *data = simulate(shape)
    programs = {"textbook": compiled(jax.vmap(textbook) if shape[1:] else textbook, *data)}
    for name, function in variants.items():
        jax.clear_caches()  # so that each pays for its own tracing
        programs[name] = compiled(function, state, *data)
    if shape[1:] and len(variants) > 1:
        programs["run, outside jit"] = Compiled(lambda: ours(state, *data), math.nan)
    attitude, bias, covariance = programs["textbook"].call()
    track = programs["run"].call()
    assert track.attitude.angle_to(rj.Quaternion(attitude)).max() < 0.1 * STD
    np.testing.assert_allclose(track.bias, bias, atol=0.1 * BIAS_STD)
    np.testing.assert_allclose(track.covariance, covariance, atol=0.05 * STD**2)

    times = race({name: program.call for name, program in programs.items()}, rounds=9)
    streams = f"{shape[0]:,} streams" if shape[1:] else "One stream"
    title = f"{streams}, {shape[-1]:,} rows, {attitude.dtype}"
    rows = [
        [
            name,
            duration(t / np.prod(shape)),
            f"{times['textbook'] / t:.0f}×",
            "" if math.isnan(programs[name].seconds) else f"{programs[name].seconds:.1f} s",
        ]
        for name, t in times.items()
    ]
    table([title, "Each row", "Lead", "Trace and compile"], rows)


def live():
    state, gyro, measured = simulate((1,))
    row = gyro[0], readings({name: x[0] for name, x in measured.items()})
    step = jax.jit(lambda state, gyro, readings: MEKF.step(state, gyro, readings, DT))
    row = row[0], {name: (x, jnp.array(r)) for name, (x, r) in row[1].items()}
    imu = [np.array([x], float) for x in ([0.01, 0, 0], [0, 0, 9.81], [0, 20, -45])]
    track = rj.estimate_attitude(*imu, dt=DT)

    def second_of_imu(wanted):
        nonlocal track
        for _ in range(100):  # so that the Kalman steps count too
            track = rj.estimate_attitude(*imu, dt=DT, state=track.final)
            jax.block_until_ready(wanted(track))

    seconds = race(
        {
            "estimate_attitude": lambda: second_of_imu(lambda track: track.attitude),
            "The same, waiting on every leaf": lambda: second_of_imu(lambda track: track),
        }
    )
    calls = {
        "step": lambda: MEKF.step(state, *row, DT),
        "step under jit": lambda: step(state, *row),
    }
    times = race(calls) | {name: t / 100 for name, t in seconds.items()}
    table(["One live row", "Mean latency"], [[name, duration(t)] for name, t in times.items()])


def gradient_memory():
    state, *data = simulate((1_000_000,))

    def log_likelihood(mekf, state, gyro, measured):
        return mekf.run(state, gyro, readings(measured), dt=DT).log_likelihood

    program = jax.jit(jax.grad(log_likelihood)).lower(MEKF, state, *data).compile()
    seconds = race({"": lambda: program(MEKF, state, *data)}, rounds=1)[""]
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    print(
        f"The log-likelihood's gradient over a million float64 rows takes {duration(seconds)} and "
        f"{size / 1e9:.2f} GB of device memory, inputs included.\n"
    )


def main():
    variants = {"run": ours, "run and .covariance": with_covariance}
    variants["run, attitude only"] = lambda *args: ours(*args).attitude
    for x64 in (True, False):
        with jax.enable_x64(x64):
            compare((20_000,), variants if x64 else {"run": ours})
            compare((1024, 200), {"run": ours} if x64 else variants)
    with jax.enable_x64(True):
        live()
        gradient_memory()


if __name__ == "__main__":
    main()
