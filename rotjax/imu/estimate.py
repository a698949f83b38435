"""`estimate_attitude`: its arguments, frames and results."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rotjax._compiler import chunks, host
from rotjax._compiler.batching import pad_leading
from rotjax._compiler.settings import warn_if_loops_are_slow
from rotjax._compiler.sparse_scan import CHUNK
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    check_option,
    check_type,
    common_batch,
    float_dtype,
    is_infinite,
    nan_where,
    negative_or_not_finite,
    raise_if,
)
from rotjax._numerics.record import Record, static
from rotjax.filters.results import Uncertain
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import passes
from rotjax.imu.heading import Heading
from rotjax.imu.report import body_covariance
from rotjax.imu.rows import EARLY_STEPS, STEP, Row, Strapdown
from rotjax.imu.smoother import smoothed
from rotjax.imu.tilt import Tilt

_SENSORS = ("gyro", "accel", "mag")
_HALF = math.sqrt(0.5)
_FROM_ENU = {"ENU": (1, 0, 0, 0), "NED": (0, _HALF, _HALF, 0), "NWU": (_HALF, 0, 0, -_HALF)}
_FROM_Z_UP = {"ENU": (1, 0, 0, 0), "NED": (0, 1, 0, 0), "NWU": (1, 0, 0, 0)}  # with no north


class ImuState(Record):
    """Where `estimate_attitude` stopped. Pass it as `state=` to go on."""

    _carry: passes.Carry
    _magnetic: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self._carry.tilt.age.shape


class ImuTrack(Uncertain):
    """The result of `estimate_attitude`. Its `.covariance` is 6×6: attitude, then bias.

    Attributes:
        attitude: Body to world (..., T).
        bias: The gyro's bias in rad/s.
        rest: Where the sensor has lain still for two seconds.
        magnetic_disturbance: Where the field's strength or dip is 10% off its usual value.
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
    """
    check_option("frame", frame, _FROM_ENU)
    dtype = float_dtype(gyro, accel)
    rates = as_float_anywhere("gyro", gyro, (-1, 3), dtype)
    force = as_float_anywhere("accel", accel, (-1, 3), dtype)
    field = None if mag is None else as_float_anywhere("mag", mag, (-1, 3), dtype)
    for name, readings in {"accel": force, "mag": field}.items():
        if readings is not None and readings.shape[-2] != rates.shape[-2]:
            raise ValueError(
                f"{name} has {readings.shape[-2]} rows but gyro has {rates.shape[-2]}; "
                "put NaN in the rows without a reading"
            )
    if state is None:
        state = _start(dtype, magnetic=mag is not None)
    elif smooth:
        raise ValueError("smooth=True needs the whole recording, so it takes no state")
    check_type("state", state, ImuState)
    if mag is not None and not state._magnetic:
        raise ValueError("state began without mag; begin with a mag of NaN to add one later")
    if (kept := state._carry.tilt.age.dtype) != dtype:
        raise TypeError(f"state is {kept} but the readings are {dtype}")
    wxyz: Any = np.array((_FROM_ENU if state._magnetic else _FROM_Z_UP)[frame], dtype)
    no_field: Any = np.zeros((1, 3), dtype)
    rows = Row(
        rates, force, no_field if field is None else field, as_float_anywhere("dt", dt, (), dtype)
    )
    capacity = _steps_per_chunk(dt) if smooth and rows.gyro.shape[-2] else None
    return _estimate(state, rows, Quaternion._from_quaternion(wxyz), capacity)


def _steps_per_chunk(dt: Values) -> int:
    """A bound on the Kalman steps in `CHUNK` rows, coarse so that few are compiled."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(dt)):
        return CHUNK
    shares = np.minimum(np.nan_to_num(np.atleast_1d(dt), nan=STEP) / STEP, 1)
    if shares.shape[-1] == 1:
        most = shares.max() * CHUNK
    else:
        most = np.add.reduceat(shares, range(0, shares.shape[-1], CHUNK), axis=-1).max()
    return min(CHUNK, 16 * math.ceil((max(most, 0) + EARLY_STEPS + 1) / 16))


def _start(dtype: np.dtype, magnetic: bool) -> ImuState:
    start = Strapdown.start(dtype), Tilt.start(dtype), Heading.start(dtype, magnetic)
    return ImuState(passes.Carry(*start), magnetic)


def _estimate(state: ImuState, rows: Row, world: Quaternion, capacity: int | None) -> ImuTrack:
    """The track, smoothed if there is a `capacity`."""
    shapes = {name: getattr(rows, name).shape[:-1] for name in _SENSORS}
    leading = common_batch(**shapes, dt=rows.dt.shape, state=(*state.shape, 1))
    batch, length = leading[:-1], leading[-1]
    if length != rows.gyro.shape[-2]:
        raise ValueError(f"dt has {length} rows but gyro has {rows.gyro.shape[-2]}")
    carry = state._carry
    if host.drives(batch, (carry, rows)):
        carry, rows = host.fetch((carry, rows))
    invalid = _refuse_wrong_values(carry, rows)

    warn_if_loops_are_slow()
    ranks = *(x.ndim - 1 for x in rows[:3]), rows.dt.ndim
    rows = Row(*(pad_leading(x, rank, len(leading)) for x, rank in zip(rows, ranks, strict=True)))
    carry = pad_leading(carry, len(state.shape), len(batch))
    if capacity is None:
        carry, out = passes.causal(carry, rows, world, batch)
    else:
        carry, out = smoothed(carry, rows, world, batch, capacity)
    q = out.attitude.params
    track = ImuTrack(
        attitude=Quaternion._from_quaternion(
            q if invalid is None else nan_where(jnp.broadcast_to(invalid, batch), q)
        ),
        bias=out.bias,
        rest=out.rest,
        magnetic_disturbance=out.disturbed,
        accelerating=out.accelerating,
        final=state._replace(_carry=carry),
        _spread=(out.blur, out.covariance),
    )
    return host.deliver(track)


def _refuse_wrong_values(carry: passes.Carry, rows: Row) -> Array | None:
    """Raise for a value that is known to be wrong. Of the others, say which streams have one."""
    by_row = {"dt must be finite and not negative": negative_or_not_finite(rows.dt)}
    by_entry = {
        f"{name} must not be infinite; NaN marks a missing reading": is_infinite(
            getattr(rows, name)
        )
        for name in _SENSORS
    }
    by_stream = {
        "accel is about 1, so it seems to be in g; give m/s²": _seems_in_g(rows.accel, carry)
    }
    unknown = []
    for axes, faults in enumerate([by_stream, by_row, by_entry]):
        for message, found in faults.items():
            raise_if(found, message)
            if not host.is_local(found):
                unknown.append(found.any(tuple(range(max(found.ndim - axes, 0), found.ndim))))
    return functools.reduce(jnp.logical_or, jnp.broadcast_arrays(*unknown)) if unknown else None


def _seems_in_g(accel: Array, carry: passes.Carry) -> Array:
    """Whether (...) a recording opens with forces near 1, as no real one in m/s² does."""
    xp = host.namespace(accel, carry.tilt.started)
    x, y, z = (accel[..., :CHUNK, i] for i in range(3))
    strength = xp.hypot(xp.hypot(x, y), z)
    near_one = (abs(strength - 1) < 0.3).sum(axis=-1) > (strength > 3).sum(axis=-1)
    return xp.logical_and(*xp.broadcast_arrays(near_one, ~carry.tilt.started))
