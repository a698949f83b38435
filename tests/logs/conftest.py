"""A simulated recording, and a way to write it as devices do."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("polars", reason="needs the cli extra")


class Recording:
    """Six seconds of tumbling at 50 Hz, in SI units."""

    def __init__(self, folder):
        self.folder = folder
        self.time = np.arange(300) / 50
        attitude = self.attitude(self.time)
        self.wxyz = attitude.as_quat(scalar_first=True)
        self.gyro = (self.attitude(self.time - 0.02).inv() * attitude).as_rotvec() * 50
        self.gravity = attitude.inv().apply([0, 0, 9.80665])
        self.linear = np.random.default_rng(0).normal(0, 0.3, (300, 3))
        self.accel = self.gravity + self.linear
        self.mag = attitude.inv().apply([0, 20, -40])

    @staticmethod
    def attitude(time):
        return Rotation.from_rotvec(0.7 * np.sin(np.outer(time, [1.3, 2.1, 0.7]) + np.arange(3)))

    def write(self, header, *columns, name="log.csv", separator=",", encoding="utf-8"):
        """Columns are (T,) or (T, 3) arrays or lists, or one text for every row."""
        cells = []
        for column in columns:
            column = np.array([column] * len(self.time) if isinstance(column, str) else column)
            for values in column.reshape(len(column), -1).T:
                cells.append([f"{v:.8f}" if isinstance(v, float) else str(v) for v in values])
        lines = [header, *map(separator.join, zip(*cells, strict=True))]
        path = self.folder / name
        path.write_text("\n".join(lines).lstrip("\n") + "\n", encoding=encoding)
        return path

    def plain(self, time=None, clock="time (s)"):
        header = f"{clock},gx (rad/s),gy (rad/s),gz (rad/s),ax (m/s²),ay (m/s²),az (m/s²)"
        return self.write(header, self.time if time is None else time, self.gyro, self.accel)

    def rest(self, bias=0.0, noise=0.0):
        """Lie still instead, with a gyro that shows only its bias and noise, in rad/s."""
        random = np.random.default_rng(1)
        self.gyro = random.normal(bias, noise, (300, 3))
        self.accel = self.gravity[0] + random.normal(0, 0.02, (300, 3))

    def ticks(self, per_second, start=0):
        return start + np.arange(len(self.time)) * (per_second // 50)

    def check(self, log, rows=slice(None)):
        steps = np.diff(self.time[rows])
        np.testing.assert_allclose(log.dt, [0, *steps], atol=1e-6)
        np.testing.assert_allclose(np.diff(log.time), steps, atol=1e-6)
        np.testing.assert_allclose(log.gyro, self.gyro[rows], atol=1e-6)
        np.testing.assert_allclose(log.accel, self.accel[rows], atol=1e-6)


@pytest.fixture
def recording(tmp_path):
    return Recording(tmp_path)
