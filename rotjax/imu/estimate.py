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
from rotjax._compiler.host import is_traced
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
from rotjax._numerics.stamps import as_duration
from rotjax.filters.results import Uncertain
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import passes
from rotjax.imu.passes import Memory, filters_of
from rotjax.imu.report import body_covariance
from rotjax.imu.rows import EARLY_STEPS, STEP, Fix, Row
from rotjax.imu.smoother import smoothed
from rotjax.imu.state import ImuState, from_memory, to_memory

_ARGUMENTS = "gyro", "accel", "mag", "dt", "gyro_range", "velocity", "velocity_std"  # as in `Row`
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
    dtype = float_dtype(gyro, accel)
    dt = as_duration(dt)
    rows = _rows(dtype, gyro, accel, mag, dt, gyro_range)
    if velocity is not None:
        fixes = _with_rows_of(rows.gyro, "velocity", velocity)
        rows = rows._replace(
            fix=Fix(fixes, as_float_anywhere("velocity_std", velocity_std, (), dtype))
        )
    if state is None:
        magnetic = mag is not None
        memory = Memory.start(dtype, magnetic, aided=velocity is not None)
    elif smooth:
        raise ValueError("smooth=True needs the whole recording, so it takes no state")
    else:
        memory, rows = _continued(state, rows, mag is not None)
        magnetic = state._magnetic
    wxyz: Any = np.array((_FROM_ENU if magnetic or memory.aided else _FROM_Z_UP)[frame], dtype)
    capacity = _steps_per_chunk(dt) if smooth and rows.gyro.shape[-2] else None
    return _estimate(memory, magnetic, rows, Quaternion._from_quaternion(wxyz), capacity)


def _rows(
    dtype: np.dtype, gyro: Values, accel: Values, mag: Values | None, dt: Values, limit: Any
) -> Row:
    rates = as_float_anywhere("gyro", gyro, (-1, 3), dtype)
    no_field: Any = np.zeros((1, 3), dtype)
    return Row(
        gyro=rates,
        accel=_with_rows_of(rates, "accel", accel),
        mag=no_field if mag is None else _with_rows_of(rates, "mag", mag),
        dt=as_float_anywhere("dt", dt, (), dtype),
        gyro_range=as_float_anywhere("gyro_range", np.inf if limit is None else limit, (), dtype),
        fix=None,
    )


def _with_rows_of(gyro: Array, name: str, readings: Values) -> Array:
    array = as_float_anywhere(name, readings, (-1, 3), gyro.dtype)
    if array.shape[-2] != gyro.shape[-2]:
        raise ValueError(
            f"{name} has {array.shape[-2]} rows but gyro has {gyro.shape[-2]}; "
            "put NaN in the rows without a reading"
        )
    return array


def _continued(state: ImuState, rows: Row, has_mag: bool) -> tuple[Memory, Row]:
    """The memory of a state that suits these rows, and the rows in the form that it takes."""
    check_type("state", state, ImuState)
    began = {"mag": state._magnetic, "velocity": state._aided}
    for name, given in {"mag": has_mag, "velocity": rows.fix is not None}.items():
        if given and not began[name]:
            raise ValueError(
                f"state began without {name}; begin with a {name} of NaN to add one later"
            )
    memory, dtype = to_memory(state), rows.dt.dtype
    if (kept := memory.filters.dtype) != dtype:
        raise TypeError(f"state is {kept} but the readings are {dtype}")
    if state._aided and rows.fix is None:
        no_fix: Any = np.full((1, 3), np.nan, dtype), np.ones((), dtype)
        rows = rows._replace(fix=Fix(*no_fix))
    return memory, rows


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
    memory: Memory, magnetic: bool, rows: Row, world: Quaternion, capacity: int | None
) -> ImuTrack:
    """The track, smoothed if there is a `capacity`."""
    vectors, numbers = _by_name(rows)
    shapes = {name: x.shape[:-1] for name, x in vectors.items()}
    shapes |= {name: x.shape for name, x in numbers.items()}
    streams = memory.filters.shape[:-1]
    leading = common_batch(**shapes, state=(*streams, 1))
    batch, length = leading[:-1], rows.gyro.shape[-2]
    for name, x in numbers.items():
        if x.shape[-1:] not in ((), (1,), (length,)):
            raise ValueError(f"{name} has {x.shape[-1]} rows but gyro has {length}")
    if host.drives(batch, (memory, rows)):
        memory, rows = host.fetch((memory, rows))
    invalid = _refuse_wrong_values(memory, rows)

    warn_if_loops_are_slow()
    ranks = [len(shapes[name]) for name in _ARGUMENTS if name in shapes]
    leaves, structure = jax.tree.flatten(rows)
    padded = (pad_leading(x, rank, len(leading)) for x, rank in zip(leaves, ranks, strict=True))
    rows = jax.tree.unflatten(structure, padded)
    memory = pad_leading(memory, len(streams), len(batch))
    if capacity is None:
        memory, out = passes.causal(memory, rows, world, batch)
    else:
        memory, out = smoothed(memory, rows, world, batch, capacity)
    q = out.attitude.params
    track = ImuTrack(
        attitude=Quaternion._from_quaternion(
            q if invalid is None else nan_where(jnp.broadcast_to(invalid, batch), q)
        ),
        bias=out.bias,
        rest=out.rest,
        magnetic_disturbance=out.disturbed,
        accelerating=out.accelerating,
        final=from_memory(memory, magnetic),
        _spread=(out.of_row, out.covariance),
    )
    return host.deliver(track)


def _by_name(rows: Row) -> tuple[dict[str, Array], dict[str, Array]]:
    """The arguments that have a vector in each row, and those that have a number."""
    vectors = {"gyro": rows.gyro, "accel": rows.accel, "mag": rows.mag}
    numbers = {"dt": rows.dt, "gyro_range": rows.gyro_range}
    if rows.fix:
        vectors["velocity"], numbers["velocity_std"] = rows.fix
    return vectors, numbers


def _refuse_wrong_values(memory: Memory, rows: Row) -> Array | None:
    """Raise for a value that is known to be wrong. Of the others, say which streams have one."""
    by_stream = {
        "accel is about 1, so it seems to be in g; give m/s²": _seems_in_g(rows.accel, memory)
    }
    by_row = {
        "dt must be finite and not negative": negative_or_not_finite(rows.dt),
        "gyro_range must be positive": ~(rows.gyro_range > 0),
        "gyro_range is over 100, so it seems to be in °/s; give rad/s": (rows.gyro_range > 100)
        & (rows.gyro_range < np.inf),
    }
    if rows.fix:
        std = rows.fix.std
        by_row["velocity_std must be positive and finite"] = (std <= 0) | is_infinite(std)
    by_entry = {
        f"{name} must not be infinite; NaN marks a missing reading": is_infinite(readings)
        for name, readings in _by_name(rows)[0].items()
    }
    unknown = []
    for axes, faults in enumerate([by_stream, by_row, by_entry]):
        for message, found in faults.items():
            raise_if(found, message)
            if not host.is_local(found):
                unknown.append(found.any(tuple(range(max(found.ndim - axes, 0), found.ndim))))
    return functools.reduce(jnp.logical_or, jnp.broadcast_arrays(*unknown)) if unknown else None


def _seems_in_g(accel: Array, memory: Memory) -> Array:
    """Whether (...) a recording opens with forces near 1, as no real one in m/s² does."""
    started = filters_of(memory)[0].started
    xp = host.namespace(accel, started)
    x, y, z = (accel[..., :CHUNK, i] for i in range(3))
    strength = xp.hypot(xp.hypot(x, y), z)
    near_one = (abs(strength - 1) < 0.3).sum(axis=-1) > (strength > 3).sum(axis=-1)
    return xp.logical_and(*xp.broadcast_arrays(near_one, ~started))
