"""`estimate_attitude`: its frames and results, and which pass a call takes."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rotjax._compiler import chunks, host
from rotjax._compiler.host import is_traced
from rotjax._compiler.settings import warn_if_loops_are_slow
from rotjax._compiler.sparse_scan import CHUNK
from rotjax._numerics.checks import Values, check_option, nan_where
from rotjax._numerics.stamps import as_duration
from rotjax.filters.results import Uncertain
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import arguments, live, passes
from rotjax.imu.report import Output, body_covariance
from rotjax.imu.rows import EARLY_STEPS, STEP, Row
from rotjax.imu.smoother import smoothed
from rotjax.imu.state import ImuState, from_memory, to_memory

_HALF = math.sqrt(0.5)
_FROM_ENU = {"ENU": (1, 0, 0, 0), "NED": (0, _HALF, _HALF, 0), "NWU": (_HALF, 0, 0, -_HALF)}
_FROM_Z_UP = {"ENU": (1, 0, 0, 0), "NED": (0, 1, 0, 0), "NWU": (1, 0, 0, 0)}  # with no north


class ImuTrack(Uncertain):
    """The result of `estimate_attitude`. Its `.covariance` is 6×6: attitude, then bias.

    Attributes:
        attitude: Body to world (..., T).
        bias: The gyro's bias in rad/s.
        rest: Where the sensor has lain still for two seconds.
        magnetic_disturbance: Where the field's strength or dip is 10% off its usual value, or the
            magnetometer is plainly uncalibrated.
        accelerating: Where a lasting force besides gravity may be tilting the estimate.
        final: The causal state after the last row.
    """

    attitude: Quaternion
    bias: Float[Array, "... T 3"]
    rest: Bool[Array, "... T"]
    magnetic_disturbance: Bool[Array, "... T"]
    accelerating: Bool[Array, "... T"]
    final: ImuState
    _spread: tuple[Array, Array]

    @property
    def clipped(self) -> Bool[Array, "... T"]:
        """Where the gyro or the accelerometer sat at its limit. The covariance allows for it."""
        of_row = self._spread[0]
        if host.drives(self.attitude.shape, of_row):
            of_row = host.fetch(of_row)
        return host.deliver((of_row[..., 3:] > 0).any(axis=-1))  # format 1 has no such column

    def _expand(self) -> Array:
        return host.deliver(
            chunks.map_rows(body_covariance, self.attitude.shape, self.attitude, *self._spread)
        )


def estimate_attitude(
    gyro: Values,
    accel: Values,
    mag: Values | None = None,
    *,
    dt: Values,
    frame: str = "ENU",
    smooth: bool = False,
    state: ImuState | None = None,
    velocity: Values | None = None,
    velocity_std: Values = 0.2,
    gyro_range: Values | None = None,
) -> ImuTrack:
    """Attitude, gyro bias and their covariance from an IMU. It starts itself and needs no tuning.

    All readings are along the same body axes. NaN marks a missing one, as does an `accel` or
    `mag` of exactly zero. Batch axes broadcast.

    Args:
        gyro: The mean rate over each row (..., T, 3), in rad/s.
        accel: Specific force (..., T, 3) in m/s², gravity included: at rest it points up.
        mag: The magnetic field (..., T, 3) in any unit. It sets the heading, from magnetic north,
            and never the tilt. Without it, the "ZYX" yaw starts at zero.
        dt: The length of each row in seconds: a number or (..., T). May be zero.
        frame: The world's axes: "ENU", "NED" or "NWU".
        smooth: Use the whole recording for every row, not only its past.
        state: An earlier result's `.final`, to continue in chunks or live, one row at a time.
        velocity: A satellite receiver's velocity (..., T, 3) in m/s along `frame`'s axes, with NaN
            between fixes. The vertical part is not used. Sustained acceleration then stops
            mattering, and once the platform has accelerated, heading counts from true north.
        velocity_std: Its error on each axis in m/s: a number or (..., T).
        gyro_range: The largest rate that the gyro can read, in rad/s: a number or (..., T). By
            default it is learned from the first few rows in succession that sit at it.
    """
    check_option("frame", frame, _FROM_ENU)
    dt = as_duration(dt)
    rows = arguments.as_rows(gyro, accel, mag, dt, gyro_range)
    if velocity is not None:
        rows = arguments.with_fixes(rows, velocity, velocity_std)
    if state is None:
        state = ImuState._first(rows.dt.dtype, mag is not None, aided=velocity is not None)
    elif smooth:
        raise ValueError("smooth=True needs the whole recording, so it takes no state")
    else:
        rows = arguments.continuing(state, rows, mag is not None)
    warn_if_loops_are_slow()
    axes = (_FROM_ENU if state._magnetic or state._aided else _FROM_Z_UP)[frame]
    wxyz = np.array(axes, rows.dt.dtype)
    if not smooth and live.suits(state, rows):
        return _as_track(*live.advance(state, rows, wxyz))
    capacity = _steps_per_chunk(dt) if smooth and rows.gyro.shape[-2] else None
    return host.deliver(_as_track(*_estimate(state, rows, wxyz, capacity)))


def _steps_per_chunk(dt: Values) -> int:
    """A bound on the Kalman steps in `CHUNK` rows, coarse so that few are compiled."""
    if is_traced(dt):
        return CHUNK
    shares = np.minimum(np.nan_to_num(np.atleast_1d(dt), nan=STEP) / STEP, 1)
    if shares.shape[-1] == 1:
        most = shares.max() * CHUNK
    else:
        most = np.add.reduceat(shares, range(0, shares.shape[-1], CHUNK), axis=-1).max()
    return min(CHUNK, 16 * math.ceil((max(most, 0) + EARLY_STEPS + 1) / 16))


def _estimate(
    state: ImuState, rows: Row, wxyz: Any, capacity: int | None
) -> tuple[ImuState, Output]:
    """The last state and each row's output, smoothed if there is a `capacity`."""
    memory, rows, batch, invalid = arguments.aligned(to_memory(state), rows)
    world = Quaternion._from_quaternion(wxyz)
    if capacity is None:
        memory, out = passes.causal(memory, rows, world, batch)
    else:
        memory, out = smoothed(memory, rows, world, batch, capacity)
    if invalid is not None:
        q = nan_where(jnp.broadcast_to(invalid, batch), out.attitude.params)
        out = out._replace(attitude=Quaternion._from_quaternion(q))
    return from_memory(memory, state._magnetic), out


def _as_track(final: ImuState, out: Output) -> ImuTrack:
    return ImuTrack(
        attitude=out.attitude,
        bias=out.bias,
        rest=out.rest,
        magnetic_disturbance=out.disturbed,
        accelerating=out.accelerating,
        final=final,
        _spread=(out.of_row, out.covariance),
    )
