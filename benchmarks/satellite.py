"""How often `acquire` finds a tumbling satellite, and whether a gyro's calibration is honest."""

import time
import warnings

import jax
import numpy as np
from harness import duration, table
from scipy.stats import chi2

import rotjax as rj

jax.config.update("jax_enable_x64", True)

STARTS = 1000
TLE = (
    "1 99999U 24001A   24061.50000000  .00010000  00000+0  45000-3 0  9992",
    "2 99999  97.5000 320.0000 0010000  90.0000 270.0000 15.20000000  1001",
)
DAY = np.datetime64("2024-03-01T00:00:00") + np.arange(86400)
WHITE, WALK, BIAS_STD = 1e-3, 1e-5, np.radians(1)
STDS = {"mag": 5e-7, "sun": 0.02}
SUBSTEPS = 4


def fly(space, rows, rates, names, gain_std=0.0, count=STARTS):
    """Torque-free bodies of random shape, attitude and spin, at random times of the day."""
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0))
    spin = rng.normal(size=(count, 3))
    spin *= np.radians(rng.uniform(*rates, (count, 1))) / np.linalg.norm(spin, axis=1)[:, None]
    inertia = rng.uniform(1, 2, (count, 3, 1)) * np.eye(3)
    times = np.arange(SUBSTEPS * rows + 1) / SUBSTEPS
    truth = rj.integrate_rigid_body(rj.random(keys[0], count), spin, inertia, times)[0][
        :, ::SUBSTEPS
    ]

    gain_error, true_rates = rng.normal(0, gain_std, (count, 3, 3)), rj.mean_rates(truth, 1.0)
    sensed, bias = true_rates + true_rates @ gain_error.mT, rng.normal(0, BIAS_STD, (count, 3))
    gyro = rj.simulate_gyro(keys[1], sensed, 1.0, WHITE, WALK, bias)
    when = rng.integers(0, len(DAY) - rows, (count, 1)) + np.arange(rows)
    sun = np.where(space.sunlit[:, None], space.sun, np.nan)
    readings = {}
    for name in names:
        reference = {"mag": space.magnetic_field, "sun": sun}[name][when]
        seen = np.asarray(truth[:, 1:].inv().apply(reference))
        readings[name] = seen + rng.normal(0, STDS[name], seen.shape), reference
    return truth[:, -1], gyro.bias[:, -1], gain_error, gyro.readings, readings


def acquire_and_run(gyro, readings, **stds):
    """Where the start was said to be open, and the last state."""
    mekf = rj.AttitudeFilter(rj.Gyro(WHITE, WALK), {k: rj.VectorSensor(STDS[k]) for k in readings})
    with warnings.catch_warnings(action="ignore"):
        state = mekf.acquire(gyro, readings, 1.0, bias_std=BIAS_STD, **stds)
    is_open = np.linalg.eigvalsh(state.covariance[:, :3, :3])[:, -1] > 1
    return is_open, mekf.run(state, gyro, readings, 1.0).final


def nees(error, state):
    return (error * np.linalg.solve(state.covariance, error[..., None])[..., 0]).sum(-1)


def acquisition(space, label, names, minutes, rates):
    attitude, bias, _, gyro, readings = fly(space, 60 * minutes, rates, names)
    is_open, final = acquire_and_run(gyro, readings)
    error = np.hstack([final.attitude.local(attitude), bias - final.bias])
    degrees, scores = np.degrees(np.linalg.norm(error[:, :3], axis=1)), nees(error, final)
    consistent = scores < chi2.ppf(0.999, 6)
    found = consistent & (degrees < 10)
    return [
        *(label, f"{rates[0]} to {rates[1]}°/s", f"{minutes} min", found.sum(), is_open.sum()),
        *((~consistent & ~is_open).sum(), f"{np.median(degrees):.1f}°", f"{np.median(scores):.1f}"),
    ]


def calibration(space, count=100):
    attitude, bias, gain_error, gyro, readings = fly(space, 1200, (20, 60), STDS, 0.01, count)
    diagonal, rows = np.eye(3, dtype=bool), []
    for label, std in ("Bias alone", None), ("With scale and misalignment", 0.01):
        final = acquire_and_run(gyro, readings, scale_std=std, misalignment_std=std)[1]
        errors = [final.attitude.local(attitude), bias - final.bias]
        if std:
            errors += [gain_error[:, diagonal] - final.mean.scale]
            errors += [gain_error[:, ~diagonal] - final.mean.misalignment]
        error = np.hstack(errors)
        within = np.abs(error) < 3 * np.sqrt(np.diagonal(final.covariance, axis1=1, axis2=2))
        degrees = np.degrees(np.median(np.linalg.norm(errors[0], axis=1)))
        gain = np.median(np.abs(error[:, 6:] if std else gain_error))
        rows.append([label, f"{degrees:.2f}°", f"{gain:.2%}", f"{within.mean():.1%}"])
    table(["States", "Median attitude error", "Median gain error", "Errors within 3σ"], rows)


def main():
    start = time.process_time()
    space = rj.orbit_environment(TLE, DAY)
    seconds = duration(time.process_time() - start)
    cases = [
        ("Magnetometer", ["mag"], 20, (1, 60)),
        ("Magnetometer", ["mag"], 5, (1, 60)),
        ("Magnetometer", ["mag"], 20, (0, 1)),
        ("Magnetometer and Sun", ["mag", "sun"], 5, (1, 60)),
    ]
    header = ["Sensors", "Rate", "Length", "Found", "Said to be open", "Wrong unawares"]
    table([*header, "Median error", "Median NEES"], [acquisition(space, *x) for x in cases])
    calibration(space)
    print(f"The first `orbit_environment` for a day at 1 Hz takes {seconds} of processor time.")


if __name__ == "__main__":
    main()
