"""estimate_attitude beside VQF on the recordings in $ROTJAX_DATA, and its speed."""

import functools
import os
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import vqf
from ahrs.filters import EKF
from harness import IMAGES, duration, race, table

import rotjax as rj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import platforms

DATA = Path(os.environ.get("ROTJAX_DATA", "../shared/data"))
PLATFORMS = ["car", "slow-drone", "fast-drone", "carried", "walking", "running", "foot"]
MODES = {"Causal": False, "Smoothed": True}


def ours(recording, smooth, **options):
    readings = recording.gyro, recording.accel, recording.mag
    return rj.estimate_attitude(*readings, dt=recording.dt, smooth=smooth, **options)


def peer(recording, smooth):
    readings = [
        x if x is None else np.ascontiguousarray(x) for x in (*recording[:2], recording.mag)
    ]
    dt = recording.dt
    result = vqf.offlineVQF(*readings, dt) if smooth else vqf.VQF(dt).updateBatch(*readings)
    return result["quat6D" if recording.mag is None else "quat9D"]


def aided(recording, smooth):
    return ours(recording, smooth, velocity=recording.fixes())


def scores(method, recordings, smooth):
    """Each field has an entry for each recording."""
    each = [platforms.score(method(x, smooth), x, every=3) for x in recordings]
    return platforms.Score(*np.transpose(each))


def without_bias(recording):
    """With the gyro's mean difference from the true rate taken out."""
    known = np.isfinite(recording.truth).all(axis=1)
    rows = np.flatnonzero(known[:-1] & known[1:])
    before, after = (rj.Quaternion(recording.truth[i]) for i in (rows, rows + 1))
    differences = recording.gyro[rows + 1] - np.asarray(before.local(after)) / recording.dt
    by_second = np.array_split(differences, round(len(rows) * recording.dt))
    bias = np.median([part.mean(axis=0) for part in by_second], axis=0)
    return recording._replace(gyro=recording.gyro - bias)


def all_sets():
    sets = {name.replace("-", " ").capitalize(): platforms.travel(DATA, name) for name in PLATFORMS}
    sets = {name: list(found) for name, found in (sets | {"BROAD": platforms.broad(DATA)}).items()}
    if not all(sets.values()):
        raise SystemExit("Set ROTJAX_DATA to the folder that holds broad and travel.")
    sets["Walking, bias removed"] = list(map(without_bias, sets["Walking"]))
    sets["Fixed wing, simulated"] = [platforms.aircraft(seed) for seed in range(10, 18)]
    return sets


def tilt_cells(mine, theirs):
    error, wins = mine.tilt.mean(), (mine.tilt < theirs.tilt).sum()
    return [
        f"{error:.2f}°",
        f"{theirs.tilt.mean():.2f}°",
        f"**{error / theirs.tilt.mean():.2f}**",
        f"{wins} of {len(mine.tilt)}",
        f"{mine.inside.mean():.0%}",
        f"{mine.std.mean() / error:.1f}",
    ]


def tilt_tables(sets, results):
    header = ["rotjax", "VQF", "Ratio", "Won", "Within 3σ", "σ over error"]
    for mode, smooth in MODES.items():
        rows = [[name, *tilt_cells(*results[mode][name])] for name in sets]
        for name in "Car", "Fixed wing, simulated":
            cells = tilt_cells(scores(aided, sets[name], smooth), results[mode][name][1])
            rows.append([f"{name}, with `velocity`", *cells])
        table([f"{mode} tilt", *header], rows)

    rows = []
    for name in list(sets)[: len(PLATFORMS)]:
        late = [x.without_first(len(x.gyro) * x.dt / 4) for x in sets[name]]
        rows.append([name, *tilt_cells(scores(ours, late, False), scores(peer, late, False))])
    table(["Causal tilt, first quarter cut off", *header], rows)


def heading_table(results):
    measures = {
        "BROAD, total error": ("BROAD", lambda x: f"{x.total.mean():.2f}°"),
        "Walking, total error": ("Walking", lambda x: f"{x.total_from_any_north.mean():.2f}°"),
        "Running, total error": ("Running", lambda x: f"{x.total_from_any_north.mean():.2f}°"),
        "Car, median yaw drift": ("Car", lambda x: f"{np.median(x.drift):.1f}°/min"),
    }
    rows = [
        [label, *(measure(x) for mode in MODES for x in results[mode][name])]
        for label, (name, measure) in measures.items()
    ]
    table(["With heading", "Causal", "VQF", "Smoothed", "Offline VQF"], rows)


def speed_table(*recordings):
    rows = []
    for recording in recordings:
        for mode, smooth in MODES.items():
            calls = {f: functools.partial(f, recording, smooth) for f in (ours, peer)}
            mine, theirs = (t / len(recording.gyro) for t in race(calls, 15).values())
            label = f"{mode}, {len(recording.gyro):,} rows at {1 / recording.dt:.0f} Hz"
            rows.append([label, duration(mine), duration(theirs), f"{mine / theirs:.1f}"])
    gyro, accel, mag = (x[:1000] for x in (*recording[:2], recording.mag))
    python = race({"": lambda: EKF(gyro, accel, mag, frequency=100).Q}, 1)[""] / len(gyro)
    print(f"The EKF of ahrs, in Python, takes {duration(python)} a row.\n")
    table(["Time a row, float64, repeated call", "rotjax", "VQF (C++)", "Ratio"], rows)


def picture(results):
    figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 4.2), layout="constrained")
    for panel, (mode, by_name) in zip(panels, results.items(), strict=True):
        for side, (offset, label) in enumerate([(-0.2, "rotjax"), (0.2, "VQF")]):
            errors = [pair[side].tilt for pair in by_name.values()]
            places = np.arange(len(errors)) + offset
            panel.barh(places, [x.mean() for x in errors], 0.4, label=label, log=True)
            for place, each in zip(places, errors, strict=True):
                panel.plot(each, np.full(len(each), place), "k.", markersize=3)
        panel.set(title=mode, xlabel="tilt error (° RMS); a dot for each recording", xlim=(0.2, 40))
        panel.set_xticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
        panel.set_yticks(range(len(by_name)), list(by_name))
    panels[0].invert_yaxis()
    panels[1].legend(loc="center right")
    figure.savefig(IMAGES / "imu.png", dpi=100)


def main():
    sets = all_sets()
    results = {
        mode: {name: [scores(f, x, smooth) for f in (ours, peer)] for name, x in sets.items()}
        for mode, smooth in MODES.items()
    }
    tilt_tables(sets, results)
    heading_table(results)
    trial = sets["BROAD"][0]
    speed_table(trial, trial._replace(dt=0.01))
    picture(results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
