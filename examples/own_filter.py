"""A filter of your own, tuned without ground truth and then smoothed.

A camera reads the attitude of tumbling debris, which has no gyro. The model is a state and two
functions; every Jacobian comes from the tangent calculus.

    python examples/own_filter.py
"""

import sys
from typing import NamedTuple

import jax
import numpy as np

import rotjax as rj

rj.configure()

ROWS, DT, RATE_WALK, CAMERA_STD = 3000, 0.1, 0.02, 0.01


class Debris(NamedTuple):
    attitude: rj.Rotation
    rate: jax.Array


def motion(state, control, dt):
    return state._replace(attitude=state.attitude.retract(state.rate * dt))


def camera(state):
    return state.attitude


def main():
    rng = np.random.default_rng(0)
    rates = 0.3 + np.cumsum(rng.normal(0, RATE_WALK * DT**0.5, (ROWS, 3)), axis=0)
    truth = rj.integrate_gyro(rj.identity(), rates, DT)
    readings = {"camera": truth.retract(rng.normal(0, CAMERA_STD, (ROWS, 3)))}

    guess = rj.KalmanFilter(
        motion,
        noise=Debris(attitude=0.0, rate=RATE_WALK / 10),
        sensors={"camera": rj.Sensor(camera, std=10 * CAMERA_STD)},
    )
    state = guess.init(Debris(rj.identity(), np.zeros(3)), std=Debris(0.1, 1.0))
    fit = rj.fit_noise(guess, state, None, readings, DT, progress=sys.stderr.isatty())
    tuned = fit.filter
    print(f"Rate walk  {tuned.noise.rate:.4f} rad/s^1.5 (true {RATE_WALK})")
    print(f"Camera std {tuned.sensors['camera'].std:.4f} rad       (true {CAMERA_STD})")

    estimates = {
        "camera alone": readings["camera"],
        "guessed noise": guess.run(state, None, readings, DT).mean.attitude,
        "fitted noise": tuned.run(state, None, readings, DT).mean.attitude,
        "smoothed": tuned.smooth(state, None, readings, DT).mean.attitude,
    }
    for name, attitude in estimates.items():
        rms = np.sqrt(np.mean(attitude.angle_to(truth, degrees=True) ** 2))
        print(f"{name:14} {rms:.2f}° RMS")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
