"""Run the estimator over a log, giving the table that the command writes."""

from collections.abc import Callable
from typing import BinaryIO, Literal

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from rotjax.geometry.rotation import Rotation
from rotjax.imu.estimate import estimate_attitude
from rotjax.logs import SensorLog
from rotjax.logs.result import Floats

Frame = Literal["ENU", "NED", "NWU"]
Track = dict[str, Floats]
# With the decimals written: enough that rounding stays far below any sensor's noise.
COLUMNS = {
    "time_s": 9,
    **dict.fromkeys(["qw", "qx", "qy", "qz"], 12),
    **dict.fromkeys(["roll_deg", "pitch_deg", "yaw_deg", "tilt_std_deg", "heading_std_deg"], 6),
    **dict.fromkeys(["bias_x_rad_s", "bias_y_rad_s", "bias_z_rad_s"], 9),
}
_CHUNK = 65_536


def estimate_track(
    log: SensorLog, frame: Frame, smooth: bool, advance: Callable[[int], object]
) -> Track:
    """The (T,) columns named in COLUMNS. `advance` is told of the rows done."""
    length = len(log.time)
    # One chunk size bounds memory and compilations. The smoother needs the whole log.
    size = length if smooth else _CHUNK
    table = np.empty((len(COLUMNS) - 1, length))
    state = None
    with jax.enable_x64(True):
        for start in range(0, length, size):
            rows = slice(start, min(start + size, length))
            result = estimate_attitude(
                _padded(log.gyro[rows], size, np.nan),
                _padded(log.accel[rows], size, np.nan),
                None if log.mag is None else _padded(log.mag[rows], size, np.nan),
                dt=_padded(log.dt[rows], size, 0.0),
                frame=frame,
                smooth=smooth,
                state=state,
            )
            state = result.final
            values = _columns(result.attitude, result.covariance, result.bias)
            table[:, rows] = np.asarray(values)[: rows.stop - start].T
            advance(rows.stop - start)
    return dict(zip(COLUMNS, [log.time, *table], strict=True))


def write_csv(track: Track, file: BinaryIO, advance: Callable[[int], object]) -> None:
    for start in range(0, len(track["time_s"]), _CHUNK):
        rows = slice(start, start + _CHUNK)
        chunk = pl.DataFrame({name: _rounded(track[name][rows], COLUMNS[name]) for name in COLUMNS})
        file.write(chunk.write_csv(include_header=start == 0, float_scientific=False).encode())
        advance(len(chunk))


def _rounded(values: Floats, decimals: int) -> Floats:
    # Rounding a time since 1970 to nine decimals would only disturb its last bit.
    return np.where(np.abs(values) < 1e6, np.round(values, decimals), values) + 0.0


def _padded(rows: Floats, size: int, fill: float) -> Floats:
    if len(rows) == size:
        return rows
    return np.concatenate([rows, np.full((size - len(rows), *rows.shape[1:]), fill)])


@jax.jit
def _columns(attitude: Rotation, covariance: jax.Array, bias: jax.Array) -> jax.Array:
    vertical = attitude.as_matrix()[:, 2]  # in the body, where the covariance is
    angles = covariance[:, :3, :3]
    heading = jnp.sum(vertical[:, :, None] * angles * vertical[:, None, :], axis=(1, 2))
    tilt = jnp.maximum(jnp.trace(angles, axis1=1, axis2=2) - heading, 0)
    std = jnp.degrees(jnp.sqrt(jnp.stack([tilt, heading], axis=1)))
    euler = attitude.as_euler("ZYX", degrees=True)[:, ::-1]
    return jnp.concatenate([attitude.as_wxyz(), euler, std, bias], axis=1)
