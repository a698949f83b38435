"""An aircraft circles at 30° of bank, where its accelerometer points straight at the floor."""

import numpy as np

import rotjax as rj

DT, SPEED, GRAVITY = 0.01, 25.0, 9.81


def simulate(time):
    """The true attitude, and the readings of a gyro, an accelerometer and a 5 Hz receiver."""
    rng, zero = np.random.default_rng(0), 0 * time
    bank = np.radians(30) * np.tanh(8 * np.sin((time - 10) / 15)) * (time > 10)
    yaw = 1 + np.cumsum(GRAVITY * np.tan(bank) / SPEED) * DT
    truth = rj.Rotation.from_euler("ZYX", np.c_[yaw, zero, bank])  # north, east, down
    velocity = SPEED * np.c_[np.cos(yaw), np.sin(yaw), zero]
    force = truth.inv() @ (np.gradient(velocity, DT, axis=0) - [0, 0, GRAVITY])

    gyro = rj.mean_rates(truth, DT) + rng.normal([0.004, -0.003, 0.002], 0.02, (len(time) - 1, 3))
    accel, fixes = force + rng.normal(0, 0.5, force.shape), rng.normal(velocity, 0.1)
    fixes[np.arange(len(time)) % 20 > 0] = np.nan
    return truth[1:], gyro, accel[1:], fixes[1:]


def main():
    rj.configure()
    truth, gyro, accel, fixes = simulate(np.arange(0, 150, DT))
    down, settled = np.array([0, 0, 1.0]), slice(round(30 / DT), None)
    for name, velocity in {"IMU alone": None, "with velocity": fixes}.items():
        track = rj.estimate_attitude(gyro, accel, dt=DT, frame="NED", velocity=velocity)
        apart = (track.attitude.inv() @ down - truth.inv() @ down)[settled]
        tilt = np.degrees(np.sqrt(np.mean(np.sum(apart**2, axis=1))))
        total = track.attitude[-1].angle_to(truth[-1], degrees=True)
        print(f"{name}: tilt {tilt:.2f}° RMS after 30 s; at the end {total:.1f}° from true north")


if __name__ == "__main__":
    main()
