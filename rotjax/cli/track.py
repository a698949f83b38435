"""Run the estimator over a log, giving the table that the command writes."""

from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, Literal

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from numpy.typing import NDArray

from rotjax._compiler import chunks
from rotjax._numerics import small
from rotjax.geometry.rotation import Rotation
from rotjax.imu.estimate import ImuTrack, estimate_attitude
from rotjax.logs import SensorLog
from rotjax.logs.result import Floats

Frame = Literal["ENU", "NED", "NWU"]
Track = dict[str, NDArray[Any]]
_FLAGS = "rest", "magnetic_disturbance", "accelerating", "clipped"
# With the decimals written: enough that rounding stays far below any sensor's noise.
COLUMNS = {
    "time_s": 9,
    **dict.fromkeys(["qw", "qx", "qy", "qz"], 12),
    **dict.fromkeys(["roll_deg", "pitch_deg", "yaw_deg", "tilt_std_deg", "heading_std_deg"], 6),
    **dict.fromkeys(["bias_x_rad_s", "bias_y_rad_s", "bias_z_rad_s"], 9),
    **dict.fromkeys(_FLAGS, 0),
}
_CHUNK = 65_536
_FROM_ENU = {
    "ENU": ([0, 1, 2], [1, 1, 1]),
    "NED": ([1, 0, 2], [1, 1, -1]),
    "NWU": ([1, 0, 2], [1, -1, 1]),
}


def estimate_track(
    log: SensorLog, frame: Frame, smooth: bool, advance: Callable[[int], object]
) -> Track:
    """The (T,) columns named in COLUMNS. `advance` is told of the rows done."""
    table = np.empty((len(COLUMNS) - 1 - len(_FLAGS), len(log.time)))
    flags = np.empty((len(_FLAGS), len(log.time)), np.uint8)
    with jax.enable_x64(True):
        for rows, track in _in_chunks(log, frame, smooth):
            values = track.attitude, track.covariance, track.bias
            table[:, rows] = chunks.map_rows(_columns, track.attitude.shape, *values).T
            flags[:, rows] = [getattr(track, name) for name in _FLAGS]
            advance(len(track.attitude))
    return dict(zip(COLUMNS, [log.time, *table, *flags], strict=True))


def _in_chunks(log: SensorLog, frame: Frame, smooth: bool) -> Iterator[tuple[slice, ImuTrack]]:
    """The track in parts, which bounds the memory. The smoother needs the whole log first."""
    parts = [slice(start, start + _CHUNK) for start in range(0, len(log.time), _CHUNK)]
    readings: dict[str, Any] = {"gyro": log.gyro, "accel": log.accel, "mag": log.mag, "dt": log.dt}
    if log.velocity is not None:
        order, signs = _FROM_ENU[frame]
        readings["velocity"] = log.velocity[:, order] * signs
    if smooth:
        whole = estimate_attitude(**readings, frame=frame, smooth=True)
        for rows in parts:
            yield rows, _rows_of(whole._replace(final=None), rows)
        return
    state = None
    for rows in parts:
        track = estimate_attitude(**_rows_of(readings, rows), frame=frame, state=state)
        state = track.final
        yield rows, track


def _rows_of(tree: Any, rows: slice) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def write_csv(track: Track, file: BinaryIO, advance: Callable[[int], object]) -> None:
    for start in range(0, len(track["time_s"]), _CHUNK):
        rows = slice(start, start + _CHUNK)
        chunk = pl.DataFrame({name: _rounded(track[name][rows], COLUMNS[name]) for name in COLUMNS})
        file.write(chunk.write_csv(include_header=start == 0, float_scientific=False).encode())
        advance(len(chunk))


def _rounded(values: Floats, decimals: int) -> Floats:
    if not decimals:
        return values
    # Rounding a time since 1970 to nine decimals would only disturb its last bit.
    return np.where(np.abs(values) < 1e6, np.round(values, decimals), values) + 0.0


def _columns(attitude: Rotation, covariance: jax.Array, bias: jax.Array) -> jax.Array:
    vertical = attitude.as_matrix()[2]  # in the body, where the covariance is
    angles = covariance[:3, :3]
    heading = small.dot(vertical, small.matvec(angles, vertical))
    tilt = jnp.maximum(angles[0, 0] + angles[1, 1] + angles[2, 2] - heading, 0)
    std = jnp.degrees(jnp.sqrt(jnp.stack([tilt, heading])))
    euler = attitude.as_euler("ZYX", degrees=True)[::-1]
    return jnp.concatenate([attitude.as_wxyz(), euler, std, bias])
