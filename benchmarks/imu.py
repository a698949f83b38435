"""estimate_attitude beside VQF on the BROAD trials in $ROTJAX_DATA/broad, and its speed."""

import os
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import vqf
from ahrs.filters import EKF
from harness import IMAGES, duration, race, table
from scipy.io import loadmat
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj


def trials():
    folder = Path(os.environ.get("ROTJAX_DATA", "../shared/data")) / "broad"
    paths = sorted(folder.glob("*.mat"))
    if not paths:
        raise SystemExit(f"No trials in {folder}. Set ROTJAX_DATA to the folder that holds broad.")
    for path in paths:
        data = loadmat(path)
        readings = [np.ascontiguousarray(data[f"imu_{k}"], float) for k in ("gyr", "acc", "mag")]
        scored = (data["movement"].ravel() > 0) & np.isfinite(data["opt_quat"]).all(axis=1)
        yield path.stem, readings, 1 / data["sampling_rate"].item(), data["opt_quat"], scored


def peer(readings, dt, smooth):
    result = vqf.offlineVQF(*readings, dt) if smooth else vqf.VQF(dt).updateBatch(*readings)
    return result["quat9D"]


def errors(wxyz, truth):
    """Total and inclination RMS in degrees, and each row's error in the body frame."""
    estimate, true = (Scipy.from_quat(np.array(q, float), scalar_first=True) for q in (wxyz, truth))
    w, _, _, z = (estimate * true.inv()).as_quat(scalar_first=True).T
    angles = 2 * np.arccos(np.minimum([np.abs(w), np.hypot(w, z)], 1))
    return np.degrees(np.sqrt(np.mean(angles**2, axis=1))), (estimate.inv() * true).as_rotvec()


def scores(recordings, smooth):
    """By trial: errors of ours in float64 and float32 and of VQF, and our share within 3σ."""
    length = max(len(truth) for *_, truth, _ in recordings)
    for _, readings, dt, truth, scored in recordings:
        # Rows of no length and no readings change nothing, and let all trials share one program.
        spare, rows = length - len(truth), np.flatnonzero(scored)
        padded = [np.pad(x, ((0, spare), (0, 0)), constant_values=np.nan) for x in readings]
        steps = np.pad(np.full(len(truth), dt), (0, spare))
        tracks = [
            rj.estimate_attitude(*(x.astype(dtype) for x in padded), dt=steps, smooth=smooth)
            for dtype in (np.float64, np.float32)
        ]
        estimates = [*(track.attitude.params for track in tracks), peer(readings, dt, smooth)]
        rms, vectors = zip(
            *(errors(np.asarray(q)[rows], truth[rows]) for q in estimates), strict=True
        )
        variances = np.diagonal(tracks[0].covariance, axis1=1, axis2=2)[rows, :3]
        yield rms, np.mean((vectors[0] ** 2 <= 9 * variances).all(axis=1))


def speed(readings, dt):
    on_device, few = jax.device_put(readings), 1000
    gyro, accel, mag = (x[:few] for x in readings)
    calls = {
        "estimate_attitude": lambda: rj.estimate_attitude(*on_device, dt=dt),
        "VQF (C++)": lambda: peer(readings, dt, False),
        "estimate_attitude, smoothed": lambda: rj.estimate_attitude(*on_device, dt=dt, smooth=True),
        "offline VQF (C++)": lambda: peer(readings, dt, True),
    }
    times = {name: seconds / len(readings[0]) for name, seconds in race(calls, 15).items()}
    times["ahrs EKF"] = race({"": lambda: EKF(gyro, accel, mag, frequency=1 / dt).Q}, 1)[""] / few
    rows = [[name, duration(t), f"{t / times['VQF (C++)']:.2f}"] for name, t in times.items()]
    table([f"One stream at {1 / dt:.0f} Hz, float64", "Each sample", "Ratio to VQF"], rows)


def main():
    recordings, rows = list(trials()), []
    figure, panels = plt.subplots(2, sharex=True, figsize=(7.5, 4), layout="constrained")
    for smooth, title in [(False, "Causal"), (True, "Smoothed")]:
        rms, inside = map(np.array, zip(*scores(recordings, smooth), strict=True))
        for i, measure in enumerate(["total", "inclination"]):
            ours, single, theirs = rms[:, :, i].mean(axis=0)
            wins = (rms[:, 0, i] < rms[:, 2, i]).sum()
            cells = [f"{x:.3f}°" for x in (ours, single, theirs)] + [f"**{ours / theirs:.3f}**"]
            rows.append(
                [
                    f"{title}, {measure}",
                    *cells,
                    f"{wins} of {len(rms)}",
                    "" if i else f"{inside.mean():.1%}",
                ]
            )
            if not smooth:
                for offset, column, label in [(-0.2, 0, "rotjax"), (0.2, 2, "VQF")]:
                    panels[i].bar(np.arange(len(rms)) + offset, rms[:, column, i], 0.4, label=label)
                panels[i].set_ylabel(f"{measure} (° RMS)")
    table(
        ["Mean RMS error", "rotjax", "in float32", "VQF", "Ratio", "Trials won", "Within 3σ"], rows
    )
    speed(*recordings[0][1:3])
    panels[0].legend()
    panels[0].set_title("Causal attitude error on the BROAD recordings")
    panels[1].set_xticks(range(len(recordings)), [name[:2] for name, *_ in recordings])
    panels[1].set_xlabel("trial")
    figure.savefig(IMAGES / "broad.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
