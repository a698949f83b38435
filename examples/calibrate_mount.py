"""Calibrate a star tracker's mount and a gyro's bias by Gauss-Newton, with error bars that hold.

The tracker sees the body's rate in its own axes, so gyro = mount·rate + bias + noise. Repeating
the calibration on fresh noise shows that the predicted spread is the real one.

    python examples/calibrate_mount.py
"""

import jax
import numpy as np

import rotjax as rj

rj.configure()

NOISE = 2e-3  # rad/s, for each gyro reading
TRIALS = 1000
TIMES = np.linspace(0, 60, 120)[:, None]
RATES = np.array([0.10, 0.05, 0.02]) * np.sin(TIMES * [0.3, 0.5, 0.7])  # rad/s, tracker axes
TRUTH = {"bias": np.array([0.01, -0.02, 0.005]), "mount": rj.Quaternion([0.9, 0.1, -0.3, 0.2])}


def residual(x, gyro):
    # Dividing by the noise gives each residual unit variance, which the covariance assumes.
    return (x["mount"] @ RATES + x["bias"] - gyro) / NOISE


@jax.jit
@jax.vmap
def calibrate(gyro):
    start = {"bias": np.zeros(3), "mount": rj.identity()}
    fit = rj.least_squares(residual, start, (gyro,), method="gn")
    return rj.local(fit.value, TRUTH), fit.covariance(), fit.converged


def main():
    noise = np.random.default_rng(0).normal(0, NOISE, (TRIALS, *RATES.shape))
    errors, covariance, converged = jax.device_get(
        calibrate(np.asarray(TRUTH["mount"] @ RATES) + TRUTH["bias"] + noise)
    )
    errors = np.concatenate([errors["bias"], errors["mount"]], -1)
    std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    print(f"{converged.sum()} of {TRIALS} calibrations converged")
    print(f"{'':16}{'predicted σ':>12}{'actual σ':>10}{'within 2σ':>11}")
    names = [f"{name} {axis}" for name in ("bias, mrad/s,", "mount, mrad,") for axis in "xyz"]
    for name, error, sigma in zip(names, errors.T, std.T, strict=True):
        inside = np.mean(np.abs(error) < 2 * sigma)
        print(f"{name:16}{1e3 * sigma.mean():12.3f}{1e3 * error.std():10.3f}{inside:11.1%}")


if __name__ == "__main__":
    main()
