"""How often `read_log` settles a gyro's unit that the file leaves out, and whether rightly."""

import os
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from rotjax.logs import LogError
from rotjax.logs.assemble import assemble
from rotjax.logs.options import Options
from rotjax.logs.reader import read_log
from rotjax.logs.sensors import find_sensors
from rotjax.logs.sources import Source
from rotjax.logs.streams import read_streams

UNITS = {"rad/s": 1, "deg/s": 180 / np.pi}


def recordings(data):
    """The group, the times, the gyro in rad/s and the accelerometer of each recording."""
    for path in sorted(data.glob("broad/*.mat")):
        trial = loadmat(path)
        time = np.arange(len(trial["imu_gyr"])) / trial["sampling_rate"].item()
        yield "BROAD", time, trial["imu_gyr"], trial["imu_acc"]
    for path in sorted([*data.glob("travel/*/*.npz"), *data.glob("magnetometer/*.npz")]):
        with np.load(path) as trip:
            time = np.arange(len(trip["gyro"])) * trip["dt"]
            yield path.parent.name, time, trip["gyro"].astype(float), trip["accel"].astype(float)
    for path in sorted(data.glob("logs/*")):
        log = read_log(path)
        yield "device logs", log.time - log.time[0], log.gyro, log.accel


def attempts(folder):
    """A function that reads arrays as if they stood in a file, under names that state no unit.

    Parsing thousands of files would take most of the time, so one is parsed and then refilled.
    """
    path, options = Path(folder, "log.csv"), Options()
    path.write_text("time (s),gx,gy,gz,ax,ay,az\n0,1,2,3,4,5,6\n1,1,2,3,4,5,6\n")
    found = find_sensors([Source(path, path.name, path.stem)], [], options, [])
    blank = read_streams(found, options, None, [])

    def read(time, **readings):
        clock = replace(blank["gyro"].clock, ticks=time)
        streams = {
            kind: replace(blank[kind], clock=clock, ticks=time, values=values.round(6))
            for kind, values in readings.items()
        }
        return assemble(streams, found, options, [])

    return read


def outcomes(data, stretches, seed):
    """Counts by group and unit, over `stretches` of each recording that last 3 to 30 s."""
    random, counts = np.random.default_rng(seed), defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        read = attempts(folder)
    for group, time, gyro, accel in recordings(data):
        for seconds in np.minimum(3 * 10 ** random.random(stretches), time[-1]):
            start = random.uniform(0, time[-1] - seconds)
            rows = (time >= start) & (time <= start + seconds)
            for unit, factor in UNITS.items():
                try:
                    log = read(time[rows], gyro=gyro[rows] * factor, accel=accel[rows])
                    outcome = "right" if np.allclose(log.gyro, gyro[rows], atol=1e-5) else "wrong"
                except LogError:
                    outcome = "refused"
                counts[group, unit][outcome] += 1
    return counts


if __name__ == "__main__":
    from harness import table

    data = Path(os.environ.get("ROTJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    counts = outcomes(data, 20, int(sys.argv[1]) if sys.argv[1:] else 1)
    groups = list(dict.fromkeys(group for group, _ in counts))
    for unit in UNITS:
        counts["All", unit] = sum((counts[group, unit] for group in groups), Counter())
    rows = []
    for group in [*groups, "All"]:
        parts = [counts[group, unit] for unit in UNITS]
        both = sum(parts, Counter())
        shares = [f"{part['right'] / part.total():.0%}" for part in [*parts, both]]
        rows.append([group, f"{both.total():,}", *shares, both["wrong"]])
    table(["Recordings", "Stretches", "Settled in rad/s", "In deg/s", "Both", "Wrong"], rows)
