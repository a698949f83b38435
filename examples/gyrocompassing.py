"""Find north and latitude at rest, from gyros and accelerometers alone.

Averaging beats the gyro's noise down as 1/√t, until its bias sets a floor. An east gyro error ε
turns the heading by ε / (Ω cos latitude), so everything worsens towards the poles.

    python examples/gyrocompassing.py [plot.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import rotjax as rj

rj.configure()

NOISE_DENSITY = np.radians(0.005) / 60  # 0.005°/√h
BIAS_STD = np.radians(0.01) / 3600  # 0.01°/h
ACCEL_STD = 1e-3  # m/s²
DT, ROWS, VEHICLES = 20.0, 360, 200
TIMES = DT * np.arange(1, ROWS + 1)
LATITUDES = (0.0, 45.0, 75.0)


def errors(seed, latitude):
    """Heading and latitude errors in radians (VEHICLES, ROWS), after averaging up to each row."""
    random = np.random.default_rng(seed)
    gyro_key, accel_key = jax.random.split(jax.random.key(seed))
    truth = rj.Quaternion(random.normal(size=(VEHICLES, 1, 4)))
    bias = random.normal(0, BIAS_STD, (VEHICLES, 3))
    spin = truth.inv().apply(rj.earth_rate(latitude))
    gyro = rj.simulate_gyro(gyro_key, spin, np.full(ROWS, DT), NOISE_DENSITY, bias=bias).readings
    resting = truth.broadcast_to((VEHICLES, ROWS))
    imu = rj.simulate_imu(accel_key, resting, [0, 0, 0], ACCEL_STD, 0, gravity=[0, 0, 9.81])
    counts = np.arange(1, ROWS + 1)[:, None]
    fit = rj.gyrocompass(*(np.asarray(rows).cumsum(1) / counts for rows in (gyro, imu.accel)))
    return truth.local(fit.attitude, frame="world")[..., 2], fit.latitude - latitude


def main(path="gyrocompassing.png"):
    spin = np.linalg.norm(rj.earth_rate(0.0))
    tilt = np.degrees(np.sqrt(NOISE_DENSITY**2 / TIMES + BIAS_STD**2) / spin)
    figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 4), layout="constrained")
    print(f"RMS error of {VEHICLES} vehicles after {TIMES[-1] / 3600:.0f} h (and as predicted):")
    for seed, latitude in enumerate(LATITUDES):
        drawn = np.degrees(errors(seed, np.radians(latitude)))
        measured = np.sqrt(np.mean(drawn**2, axis=1))
        predicted = tilt / np.cos(np.radians(latitude)), tilt
        cells = []
        for name, panel, rms, law in zip(
            ("heading", "latitude"), panels, measured, predicted, strict=True
        ):
            panel.loglog(TIMES, rms, label=f"{latitude:.0f}° north")
            panel.loglog(TIMES, law, "k:", label="predicted" if latitude == LATITUDES[-1] else None)
            panel.set(title=name.capitalize(), xlabel="averaging time (s)")
            cells.append(f"{name} {rms[-1]:.3f}° ({law[-1]:.3f}°)")
        print(f"  at {latitude:2.0f}° north: {', '.join(cells)}")
    panels[0].set_ylabel("RMS error (°)")
    panels[1].legend()
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
