"""A 15-state inertial filter with GNSS fixes, each with the accuracy that the receiver states.

python examples/inertial_gnss.py [plot.png]
"""

import sys
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import rotjax as rj

rj.configure()

DT, GRAVITY, GYRO_DENSITY, ACCEL_DENSITY = 0.02, np.array([0, 0, -9.81]), 2e-4, 2e-3


class Navigation(NamedTuple):
    attitude: rj.Rotation
    velocity: jax.Array
    position: jax.Array
    gyro_bias: jax.Array
    accel_bias: jax.Array


def strapdown(x, imu, dt):
    gyro, accel = imu
    change = (x.attitude @ (accel - x.accel_bias) + GRAVITY) * dt
    return x._replace(
        attitude=x.attitude.retract((gyro - x.gyro_bias) * dt),
        velocity=x.velocity + change,
        position=x.position + (x.velocity + change / 2) * dt,
    )


def navigate(guess, imu, fixes, fix_std):
    noise = Navigation(GYRO_DENSITY, ACCEL_DENSITY, 0.0, 1e-6, 1e-5)
    ins = rj.KalmanFilter(strapdown, noise, {"gnss": rj.Sensor(lambda x: x.position)})
    state = ins.init(guess, std=Navigation(0.05, 1.0, 5.0, 0.005, 0.1))
    return ins.run(state, imu, {"gnss": rj.Reading(fixes, std=fix_std)}, DT)


def simulate(time):
    """A figure of eight with a fix a second: poor from 60 s to 90 s, none from 120 s to 140 s."""
    rng, pace, size = np.random.default_rng(0), np.array([0.05, 0.1, 0.2]), np.array([200, 80, 3])
    position, velocity = size * np.sin(pace * time), size * pace * np.cos(pace * time)
    heading = np.arctan2(velocity[:, 1:2], velocity[:, :1])
    attitude = rj.Rotation.from_euler("ZYX", np.hstack([heading, 0.1 * np.sin(time * [0.7, 1.1])]))
    force = attitude[:-1].inv() @ (np.diff(velocity, axis=0) / DT - GRAVITY)
    white = rng.normal(size=(2, *force.shape)) / DT**0.5
    gyro = rj.mean_rates(attitude, DT) + np.array([3e-3, -2e-3, 4e-3]) + GYRO_DENSITY * white[0]
    accel = force + np.array([0.05, -0.08, 0.03]) + ACCEL_DENSITY * white[1]

    std = np.where(abs(time[1:, 0] - 75) < 15, 5.0, 0.5)
    fixes = position[1:] + std[:, None] * rng.normal(size=force.shape)
    fixes[(np.arange(len(fixes)) % 50 > 0) | (abs(time[1:, 0] - 130) < 10)] = np.nan
    guess = Navigation(attitude[0].retract([0.02, -0.03, 0.05]), velocity[0], *np.zeros((3, 3)))
    return (guess, (gyro, accel), fixes, std), attitude[1:], position[1:]


def main(path="inertial_gnss.png"):
    time = DT * np.arange(9001)
    recording, attitude, position = simulate(time[:, None])
    track = navigate(*recording)
    std = np.sqrt(np.diagonal(track.covariance, axis1=1, axis2=2))
    yaw = np.degrees([track.mean.attitude.local(attitude)[:, 2], std[:, 2]])
    east = (position - track.mean.position)[:, 0], std[:, 6]

    figure, panels = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
    for panel, name, (error, sigma) in zip(
        panels, ["yaw (°)", "east (m)"], [yaw, east], strict=True
    ):
        inside = np.mean(abs(error) < 3 * sigma)
        print(f"{name}: final error {error[-1]:+.3f}, σ {sigma[-1]:.3f}, {inside:.0%} within 3σ")
        panel.fill_between(time[1:], -3 * sigma, 3 * sigma, alpha=0.25, label="the filter's 3σ")
        panel.plot(time[1:], error, label="error")
        panel.set_ylabel(name)
    panels[0].legend()
    panels[1].set_xlabel("time (s)")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
