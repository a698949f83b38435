"""A spinning CubeSat's attitude over one orbit, from its gyro, raw magnetometer and TLE.

    python examples/cubesat.py [telemetry.xlsx or .csv  elements.tle  [plot.png]]

By default it reads a pass of SUCHAI-3 (SPEL, Universidad de Chile, MIT licence) from
$ROTJAX_DATA/cubesat, and simulates one if that is absent. The satellite's three photodiodes are
withheld from the filter, and judge the result. It needs the extras `space` and `cli`.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rotjax as rj

rj.configure()

GYRO = ["acc_x", "acc_y", "acc_z"]  # samples in °/s, whatever the names suggest
MAG = ["mag_x", "mag_y", "mag_z"]  # raw, in any unit
PHOTODIODES = {"sun2": (0, -1, 0), "sun3": (-1, 0, 0), "sun4": (0, 0, -1)}  # roughly their axes
GYRO_NOISE = rj.Gyro(noise_density=2e-3, bias_walk=2e-5)  # a MEMS gyro's 0.1°/s, at 1 Hz


def estimate(table, tle):
    """The photodiodes' readings by time, the surroundings, and the smoothed track."""
    t = pd.to_datetime(table["timestamp"], unit="s").to_numpy()
    streams = {"mag": (t, table[MAG].to_numpy()), "light": (t, table[[*PHOTODIODES]].to_numpy())}
    rows = rj.synchronize(t, table[GYRO].to_numpy(), streams, sort=True, drop_repeats=True)
    times, raw = rows.time.astype("datetime64[ns]"), rows.readings["mag"]
    space = rj.orbit_environment(tle, times)
    field, strength = space.magnetic_field, np.linalg.norm(space.magnetic_field, axis=-1)

    # The mean of the samples at a row's two ends is its mean rate, also across a gap.
    gyro = np.radians(rows.gyro + np.vstack([rows.gyro[:1], rows.gyro[:-1]])) / 2

    def smooth(raw):
        calibration = rj.calibrate_magnetometer(raw, strength)
        sensor = rj.VectorSensor(std=calibration.spread * np.median(strength))
        mekf = rj.AttitudeFilter(GYRO_NOISE, {"mag": sensor}, gate=5)
        readings = {"mag": (calibration.apply(raw), field)}
        state = mekf.acquire(gyro, readings, rows.dt, bias_std=0.1)
        return calibration, mekf.smooth(state, gyro, readings, rows.dt)

    # The magnetometer's offset drifts as the satellite warms and cools. A first estimate shows
    # that drift, as the slow part of what it leaves unexplained.
    calibration, track = smooth(raw)
    expected = np.asarray(track.attitude.inv().apply(field)) @ np.linalg.inv(calibration.matrix)
    unexplained = pd.DataFrame(raw - expected - np.asarray(calibration.offset), times)
    calibration, track = smooth(raw - unexplained.rolling("300s", center=True).median().to_numpy())
    if not calibration.observable:
        print("The magnetometer saw too few directions, so it may be off by more than 2°.")
    return pd.DataFrame(rows.readings["light"], times, [*PHOTODIODES]), space, track


def predicted(light, sun, axis):
    """A photodiode's clipped cosine of the Sun's directions, with its axis and gain fitted."""
    for _ in range(5):
        facing = sun @ axis > 0
        axis = np.linalg.lstsq(sun[facing], light[facing])[0]
    return np.maximum(sun @ axis, 0)


def report(light, space, track, path):
    """Print each photodiode's correlation with the estimate, and plot them."""
    sun = np.asarray(track.attitude.inv().apply(space.sun))
    minutes = (light.index - light.index[0]).total_seconds() / 60
    std = np.degrees(np.sqrt(np.linalg.eigvalsh(np.asarray(track.covariance)[:, :3, :3])))
    print(f"{len(light)} rows over {minutes[-1]:.0f} minutes, {space.sunlit.sum()} in sunlight")
    print(f"Gyro bias at the end: {np.degrees(np.asarray(track.bias)[-1]).round(2)} °/s")

    figure, panels = plt.subplot_mosaic(
        [["std"] * 3, [*PHOTODIODES]], figsize=(8, 5), layout="constrained"
    )
    panels["std"].plot(minutes, std[:, [2, 0]], label=["least certain axis", "most certain axis"])
    panels["std"].fill_between(
        minutes, std.max(), where=~space.sunlit, color="0.9", label="eclipse"
    )
    panels["std"].set(xlabel="minutes", ylabel="the smoother's σ (°)", ylim=(0, None))
    panels["std"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    for name, axis in PHOTODIODES.items():
        used = space.sunlit & light[name].notna().to_numpy()
        if not (sun[used] @ axis > 0).any():
            print(f"Photodiode {name} never faced the Sun")
            continue
        read = light[name].to_numpy(float)[used]
        fitted = predicted(read, sun[used], axis)
        correlation = np.corrcoef(read, fitted)[0, 1]
        print(f"Photodiode {name} correlates {correlation:.3f} with the estimate")
        panels[name].plot(fitted, read, ".", markersize=1)
        panels[name].set(title=f"{name}: {correlation:.2f}", xlabel="predicted", ylabel="read")
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


def simulate(rows=5400):
    """Telemetry and a TLE for an invented satellite, with a lost block and a repeated one."""
    tle = (
        "1 99999U 24001A   24061.50000000  .00010000  00000+0  45000-3 0  9992",
        "2 99999  97.5000 320.0000 0010000  90.0000 270.0000 15.20000000  1001",
    )
    seconds = 1_709_294_400 + np.arange(rows)
    space = rj.orbit_environment(tle, seconds.astype("datetime64[s]"))
    rng, rate = np.random.default_rng(0), np.array([-7.0, -56.0, -2.0])
    to_body = (rj.exp([0.3, 0.2, 0.5]) @ rj.exp(np.outer(range(rows), np.radians(rate)))).inv()
    cosines = np.asarray(to_body.apply(space.sun)) @ np.transpose([*PHOTODIODES.values()])

    table = pd.DataFrame({"timestamp": seconds})
    table[GYRO] = rate + rng.normal([-3, 1, 0.5], 0.1, (rows, 3))
    table[MAG] = np.asarray(to_body.apply(1e7 * space.magnetic_field)) * [0.9, 0.95, 1]
    table[MAG] += rng.normal([1000, -300, -300], 10, (rows, 3))
    table[[*PHOTODIODES]] = rng.normal(500 * np.maximum(cosines, 0) * space.sunlit[:, None], 5)
    return pd.concat([table[:1000], table[1020:], table[2000:2030]]), tle


def load(telemetry, elements):
    is_csv = Path(telemetry).suffix.lower() == ".csv"
    table = pd.read_csv(telemetry) if is_csv else pd.read_excel(telemetry, engine="calamine")
    return table.dropna(subset=["timestamp", *GYRO]), Path(elements).read_text()


def main(telemetry=None, elements=None, plot="cubesat.png"):
    folder = Path(os.environ.get("ROTJAX_DATA", "../shared/data")) / "cubesat"
    if telemetry and not elements:
        sys.exit(__doc__)
    if telemetry:
        data = load(telemetry, elements)
    elif folder.is_dir():
        data = load(folder / "suchai3.xlsx", folder / "suchai3.tle")
    else:
        print(f"No recording at {folder}, so this pass is simulated.")
        data = simulate()
    report(*estimate(*data), plot)


if __name__ == "__main__":
    main(*sys.argv[1:])
