"""A satellite with gyros and a horizon sensor: which angles can the filter learn?

The sensor reads roll alone. Yaw still converges, because the orbit turns a yaw error into a roll
error within a quarter turn. Pitch, about the orbit's own axis, stays unknown until it is read too.

    python examples/satellite.py [plot.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import rotjax as rj

rj.configure()

ORBIT_RATE = 1.1e-3  # rad/s
GYRO_DENSITY = 1e-5  # rad/√s
HORIZON_DENSITY = 1e-5**0.5  # rad·√s
DT = 1.0
AXES = ("roll", "pitch", "yaw")
START_STD = np.radians([0.2, 0.2, 1.0])


def simulate(rows):
    """Times, orbit frames and true attitudes of a body that librates in a circular orbit."""
    time = DT * np.arange(rows + 1)
    phase = ORBIT_RATE * time
    position = np.stack([np.cos(phase), np.sin(phase), 0 * phase], axis=-1)
    orbit = rj.orbit_frame(position, np.cross([0, 0, 1], position))
    libration = np.radians(0.05) * np.sin(np.outer(phase + 1, [1.9, 1.3, 0.7]))
    return time, orbit, orbit @ rj.Rotation.from_euler("ZYX", libration)


def estimate(axes, orbit, truth):
    """Errors and standard deviations (T, 3) about the body axes, for one kind of sensor."""
    gyro_key, horizon_key = jax.random.split(jax.random.key(0))
    std = HORIZON_DENSITY / DT**0.5
    gyro = rj.simulate_gyro(gyro_key, rj.mean_rates(truth, DT), DT, GYRO_DENSITY).readings
    angles = rj.simulate_horizon_sensor(horizon_key, truth[1:], orbit[1:], std, axes)

    mekf = rj.AttitudeFilter(
        gyro=rj.Gyro(noise_density=GYRO_DENSITY, bias_walk=0.0),
        sensors={"horizon": rj.HorizonSensor(std=std, axes=axes)},
    )
    state = mekf.init(truth[0].retract(START_STD), attitude_std=START_STD, bias_std=0.0)
    track = mekf.run(state, gyro, {"horizon": (angles, orbit[1:])}, dt=DT)
    variances = np.diagonal(track.covariance, axis1=-2, axis2=-1)[:, :3]
    return np.asarray(track.attitude.local(truth[1:])), np.sqrt(variances)


def steady_state():
    """σ of roll and yaw from the continuous Riccati equation, for a sensor of roll alone."""
    q, r = GYRO_DENSITY**2, HORIZON_DENSITY**2
    yaw_gain = np.sqrt(ORBIT_RATE**2 + q / r) - ORBIT_RATE
    roll_gain = np.sqrt(q / r + 2 * ORBIT_RATE * yaw_gain)
    return np.sqrt(r * roll_gain), np.sqrt(r * roll_gain * (1 + yaw_gain / ORBIT_RATE))


def main(path="satellite.png"):
    time, orbit, truth = simulate(rows=17_000)
    orbits = time[1:] * ORBIT_RATE / (2 * np.pi)
    figure, panels = plt.subplots(3, 2, sharex=True, figsize=(9, 6), layout="constrained")
    for axes, column in zip(("roll", "roll_pitch"), panels.T, strict=True):
        error, std = estimate(axes, orbit, truth)
        title = f"The sensor reads {axes.replace('_', ' and ')}"
        print(f"{title}\n  axis   final error     3σ   rows within 3σ")
        for name, panel, e, s in zip(AXES, column, *np.degrees([error.T, std.T]), strict=True):
            print(f"  {name:5}  {e[-1]:+10.4f}° {3 * s[-1]:7.4f}°  {np.mean(abs(e) < 3 * s):8.1%}")
            panel.fill_between(orbits, -3 * s, 3 * s, alpha=0.25, label="the filter's 3σ")
            panel.plot(orbits, e, linewidth=0.8, label="error")
            panel.set(ylabel=f"{name} (°)", ylim=(-0.8, 0.8) if name == "pitch" else (-0.2, 0.2))
        if axes == "roll":
            for name, got, wanted in zip(AXES[::2], std[-1, ::2], steady_state(), strict=True):
                print(f"  steady σ of {name}: {got:.4e} rad, closed form {wanted:.4e} rad")
        column[0].set_title(title)
        column[-1].set_xlabel("orbits")
    panels[0, 0].legend(loc="upper right", ncols=2)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
