"""IMUs with known attitude, recorded and simulated, and their scores. For tests and benchmarks."""

from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation as Scipy

DT, UP = 0.01, np.array([0, 0, 9.81])
SETTLING = 5.0  # s at the start that are not scored


class Recording(NamedTuple):
    gyro: Any
    accel: Any
    dt: float
    truth: Any  # wxyz, body to a world with z up; NaN where it is not scored
    mag: Any = None
    velocity: Any = None  # east, north, up

    def without_first(self, seconds):
        rows = slice(int(seconds / self.dt), None)
        return Recording(*(x[rows] if np.ndim(x) else x for x in self))

    def fixes(self, std=0.1, rate=5):
        """The velocity as a satellite receiver gives it."""
        noisy = self.velocity + np.random.default_rng(0).normal(0, std, self.velocity.shape)
        noisy[np.arange(len(noisy)) % round(1 / (rate * self.dt)) > 0] = np.nan
        return noisy


class Score(NamedTuple):
    """Angles are RMS, in degrees. `inside` is the share of rows whose tilt is within 3σ."""

    tilt: float
    total: float
    total_from_any_north: float  # with one constant heading taken out
    drift: float  # of yaw, a minute
    inside: float = np.nan
    std: float = np.nan


def travel(data_dir, platform):
    for path in sorted((data_dir / "travel" / platform).glob("*.npz")):
        with np.load(path) as file:
            arrays = {name: np.float64(file[name]) for name in Recording._fields if name in file}
        yield Recording(**arrays | {"dt": float(arrays["dt"])})


def broad(data_dir):
    for path in sorted((data_dir / "broad").glob("*.mat")):
        data = loadmat(path)
        gyro, accel, mag = (
            np.ascontiguousarray(data[f"imu_{k}"], float) for k in ("gyr", "acc", "mag")
        )
        truth = np.where(data["movement"].reshape(-1, 1) > 0, data["opt_quat"], np.nan)
        yield Recording(gyro, accel, 1 / data["sampling_rate"].item(), truth, mag)


def errors(wxyz, truth):
    """The error in the world by row, in radians: of the tilt (T, 2), and then of the heading."""
    estimate, true = (Scipy.from_quat(np.array(q, float), scalar_first=True) for q in (wxyz, truth))
    w, _, _, z = (error := estimate * true.inv()).as_quat(scalar_first=True).T
    yaw = np.angle((w + 1j * z) ** 2)
    return (error * Scipy.from_rotvec(np.outer(-yaw, [0, 0, 1]))).as_rotvec()[:, :2], yaw


def world_variances(track, rows=slice(None)):
    """The attitude's variances about the world's axes (T, 3)."""
    wxyz = np.array(track.attitude.params, float)[rows]
    axes = Scipy.from_quat(wxyz, scalar_first=True).as_matrix()
    return np.einsum("tij,tjk,tik->ti", axes, np.asarray(track.covariance)[rows, :3, :3], axes)


def score(result, recording, every=1):
    """Of a track, or of a peer's quaternions."""
    time = recording.dt * np.arange(len(recording.truth))
    rows = np.flatnonzero(np.isfinite(recording.truth).all(axis=1) & (time > SETTLING))[::every]
    is_track = hasattr(result, "attitude")
    wxyz = np.asarray(result.attitude.params if is_track else result)
    tilt, yaw = errors(wxyz[rows], recording.truth[rows])
    centred = np.angle(np.exp(1j * yaw) / np.exp(1j * yaw).mean())
    angles = [np.sqrt(np.mean((tilt**2).sum(axis=1) + x**2)) for x in (0, yaw, centred)]
    drift = 60 * abs(np.unwrap(yaw)[-1] - yaw[0]) / np.ptp(time[rows])
    found = Score(*np.degrees([*angles, drift]))
    if not is_track:
        return found
    variances = world_variances(result, rows)[:, :2]
    inside, std = (tilt**2 < 9 * variances).all(axis=1).mean(), np.sqrt(2 * variances.mean())
    return found._replace(inside=inside, std=np.degrees(std))


def sensed(attitude, velocity, rng, vibration):
    """What a consumer IMU reads along a path that has one row more."""
    gyro = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / DT
    accel = attitude[1:].inv().apply(np.gradient(velocity, DT, axis=0)[1:] + UP)
    gyro = gyro @ (np.eye(3) + rng.normal(0, 0.004, (3, 3))) + rng.normal(0, 0.003, 3)
    gyro += rng.normal(0, 0.002 + 0.02 * vibration, gyro.shape)
    accel += rng.normal(0, 0.08, 3) + rng.normal(0, 0.03 + vibration, accel.shape)
    return Recording(gyro, accel, DT, attitude[1:].as_quat(scalar_first=True), None, velocity[1:])


def aircraft(seed, rough=1.0, seconds=180):
    """A fixed wing in wind, which banks by 18° to 45° for 10 to 60 s at a time."""
    rng, rows = np.random.default_rng(seed), round(seconds / DT) + 1

    def gusts(size, memory):
        noise = gaussian_filter1d(rng.normal(size=rows), memory / DT)
        return rough * size * noise / noise.std()

    bank, start = np.zeros(rows), round(rng.uniform(0, 12) / DT)
    while start < rows:
        end = start + round(rng.uniform(10, 60) / DT)
        bank[start:end] = rng.choice([-1, 1]) * np.radians(rng.uniform(18, 45))
        start = end + round(rng.uniform(2, 20) / DT)
    bank = gaussian_filter1d(bank, 0.7 / DT) + gusts(0.04, 0.4)
    speed, climb = rng.uniform(15, 35) + gusts(1.5, 4), gusts(0.06, 2.5)
    yaw = rng.uniform(-3, 3) + np.cumsum(9.81 * np.tan(bank) / speed) * DT
    path = Scipy.from_euler("ZYX", np.c_[yaw, -climb, -bank])
    wind = np.c_[gusts(0.7, 1.5), gusts(0.7, 1.5), gusts(0.3, 1)] + [*rng.normal(0, 3, 2), 0]
    attack = np.c_[gusts(0.025, 0.4), gusts(0.015, 0.3) - 0.06 / np.cos(bank)]
    velocity = speed[:, None] * path.apply([1, 0, 0]) + wind
    return sensed(path * Scipy.from_euler("ZY", attack), velocity, rng, 0.5 * rough)


def car(seed, parked=0.0, seconds=120):
    """A car with an IMU mounted anyhow, which sets off at `parked` and turns every 20 s."""
    rng = np.random.default_rng(seed)
    time = np.maximum(DT * np.arange(round(seconds / DT) + 1) - parked, 0)
    under_way = np.tanh(time / 6) ** 2 if parked else np.ones_like(time)
    speed = under_way * (9 + 3 * np.sin(2 * np.pi * time / 20))
    side = rng.choice([-1, 1], 100)[(time // 20).astype(int)]
    rate = side * np.where(time % 20 > 13, 0.4 * np.sin(np.pi * (time % 20 - 13) / 7) ** 2, 0)
    bumps = (
        0.04 * under_way[:, None] * gaussian_filter1d(rng.normal(size=(len(time), 2)), 20, axis=0)
    )
    path = Scipy.from_euler("ZYX", np.c_[rng.uniform(-3, 3) + np.cumsum(rate) * DT, bumps])
    mount = Scipy.from_rotvec(rng.normal(0, 1, 3))
    return sensed(path * mount, speed[:, None] * path.apply([1, 0, 0]), rng, 0.05)
