"""Sentinel-2A's attitude from its gyros and two raw star trackers, against the mission's own.

Contains modified Copernicus Sentinel data (2020), read from $ROTJAX_DATA/sentinel2a. The gyro
rates there are free of bias, so a known one is added for the filter to find. Without the
recording, a like one is simulated.

    python examples/star_tracker.py
"""

import os
import tempfile
from pathlib import Path

import jax
import numpy as np

import rotjax as rj

rj.configure()

ARCSEC = np.radians(1 / 3600)
ADDED_BIAS = np.array([1.0, -2.0, 0.5]) * ARCSEC
GYRO_DENSITY = 0.02 * ARCSEC  # rad/√s
TRACKER_STD = np.array([1.0, 1.0, 8.0]) * ARCSEC
MOUNTS = {
    "str1": (-0.96492834, 0.04288192, -0.01145405, 0.25873394),
    "str2": (-0.70984964, 0.33071636, -0.26142780, 0.56426561),
}
SETTLED = 40.0  # s


def read(folder, name):
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)


def estimate(folder, trackers):
    """The RMS difference from the mission's attitude (rad), and the final bias error (rad/s)."""
    gyro, mission = read(folder, "gyro_body_rates"), read(folder, "corrected_attitude")
    start, end = gyro[0, 0], gyro[-1, 1]

    def stream(table):
        table = table[(table[:, 0] > start) & (table[:, 0] <= end)]
        return table[:, 0], rj.Rotation.from_xyzw(table[:, 1:5])

    # The mission's attitude joins as one more stream, only to get rows at its times.
    streams = {name: stream(read(folder, name)) for name in trackers} | {"mission": stream(mission)}
    rows = rj.synchronize(gyro[:, 1], gyro[:, 2:] + ADDED_BIAS, streams, start=start)
    reference = rows.readings.pop("mission")

    sensors = {
        n: rj.AttitudeSensor(TRACKER_STD, rj.Rotation.from_xyzw(MOUNTS[n])) for n in trackers
    }
    mekf = rj.AttitudeFilter(rj.Gyro(GYRO_DENSITY, bias_walk=1e-4 * ARCSEC), sensors)
    guess = streams["str1"][1][0] @ sensors["str1"].mount.inv()
    state = mekf.init(guess, attitude_std=100 * ARCSEC, bias_std=5 * ARCSEC)
    track = mekf.run(state, rows.gyro, rows.readings, dt=rows.dt)

    angles = np.asarray(track.attitude.angle_to(reference))[rows.time > SETTLED]
    return np.sqrt(np.nanmean(angles**2)), np.asarray(track.bias[-1]) - ADDED_BIAS


def simulate(folder):
    """Write the files of a satellite that faces the Earth. The truth is the mission's file."""
    rng, rate = np.random.default_rng(0), np.array([-6e-5, -1.04e-3, 4e-5])

    def write(name, *columns):
        np.savetxt(folder / f"{name}.csv", np.column_stack(columns), delimiter=",", header=name)

    def truth(times):
        return rj.exp([0.3, -1.2, 0.5]) @ rj.exp(np.outer(times, rate))

    ends, times = np.arange(1.0, 98), np.arange(970) / 10
    write("gyro_body_rates", ends - 1, ends, rng.normal(rate, GYRO_DENSITY, (len(ends), 3)))
    write("corrected_attitude", times, truth(times).as_xyzw())
    for name, mount in MOUNTS.items():
        tracker = truth(times + 0.05) @ rj.Rotation.from_xyzw(mount)
        seen = tracker.retract(rng.normal(0, TRACKER_STD, (len(times), 3)))
        write(name, times + 0.05, seen.as_xyzw())


def report(folder, reference):
    for trackers in (["str1"], ["str1", "str2"]):
        rms, bias_error = estimate(folder, trackers)
        print(
            f"{' + '.join(trackers):12} {rms / ARCSEC:.2f}″ RMS from {reference}, "
            f"bias found within {np.abs(bias_error).max() / ARCSEC:.3f}″/s"
        )


def main():
    folder = Path(os.environ.get("ROTJAX_DATA", "../shared/data")) / "sentinel2a"
    if folder.is_dir():
        report(folder, "the mission's attitude")
        return
    print(f"No recording at {folder}, so these readings are simulated.")
    with tempfile.TemporaryDirectory() as scratch:
        simulate(Path(scratch))
        report(Path(scratch), "the true attitude")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
