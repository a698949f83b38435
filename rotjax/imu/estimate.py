"""`estimate_attitude`: its arguments, frames and results."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rotjax._compiler import unroll
from rotjax._compiler.batching import over_batch, pad_leading
from rotjax._compiler.sparse_scan import CHUNK
from rotjax._numerics import small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_option,
    check_type,
    common_batch,
    float_dtype,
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
from rotjax.imu.tilt import Tilt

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
        return _covariance(self.attitude, *self._spread)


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
    gyro = as_float("gyro", gyro, (-1, 3), dtype)
    accel = as_float("accel", accel, (-1, 3), dtype)
    field = None if mag is None else as_float("mag", mag, (-1, 3), dtype)
    for name, readings in {"accel": accel, "mag": field}.items():
        if readings is not None and readings.shape[-2] != gyro.shape[-2]:
            raise ValueError(
                f"{name} has {readings.shape[-2]} rows but gyro has {gyro.shape[-2]}; "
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
    world = Quaternion(np.array((_FROM_ENU if state._magnetic else _FROM_Z_UP)[frame], dtype))
    no_field: Any = np.zeros((1, 3), dtype)
    rows = Row(gyro, accel, no_field if field is None else field, as_float("dt", dt, (), dtype))
    capacity = _steps_per_chunk(dt) if smooth and gyro.shape[-2] else None
    track, faults = _compiled(state, rows, world, capacity)
    for message, found in faults.items():
        raise_if(found, message)
    return track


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


@functools.cache
def _start(dtype: np.dtype, magnetic: bool) -> ImuState:
    """On the host and outside the main program, which so serves first and later chunks alike."""
    with jax.ensure_compile_time_eval():
        start = Strapdown.start(dtype), Tilt.start(dtype), Heading.start(dtype, magnetic)
    return jax.tree.map(np.asarray, ImuState(passes.Carry(*start), magnetic))


@functools.partial(jax.jit, static_argnames="capacity")
def _compiled(
    state: ImuState, rows: Row, world: Quaternion, capacity: int | None
) -> tuple[ImuTrack, dict[str, Array]]:
    """The track, smoothed if there is a `capacity`, and the wrong values found, by cause."""
    readings = dict(zip(("gyro", "accel", "mag"), rows[:3], strict=True))
    shapes = {name: x.shape[:-1] for name, x in readings.items()}
    *batch, length = common_batch(**shapes, dt=rows.dt.shape, state=(*state.shape, 1))
    if length != rows.gyro.shape[-2]:
        raise ValueError(f"dt has {length} rows but gyro has {rows.gyro.shape[-2]}")
    faults = {"dt must be finite and not negative": negative_or_not_finite(rows.dt)}
    for name, x in readings.items():
        faults[f"{name} must not be infinite; NaN marks a missing reading"] = jnp.isinf(x).any(-1)
    faults["accel is about 1, so it seems to be in g; give m/s²"] = _seems_in_g(rows.accel, state)

    rank = len(batch) + 1
    gyro, accel, mag = (pad_leading(x, x.ndim - 1, rank) for x in readings.values())
    rows = Row(gyro, accel, mag, pad_leading(rows.dt, rows.dt.ndim, rank))

    def stream(carry: passes.Carry, rows: Row) -> tuple[passes.Carry, passes.Output]:
        if capacity is None:
            return passes.causal(carry, rows, world)
        full = jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape[1:])), rows)
        return passes.smoothed(carry, full, world, capacity)

    carry = pad_leading(state._carry, len(state.shape), len(batch))
    carry, out = over_batch(stream, tuple(batch), carry, rows)
    per_stream = [pad_leading(found, found.ndim, rank).any(-1) for found in faults.values()]
    spoiled = jnp.broadcast_to(functools.reduce(jnp.logical_or, per_stream), batch)
    track = ImuTrack(
        Quaternion(nan_where(spoiled, out.attitude.params)),
        *(out.bias, out.rest, out.disturbed, out.accelerating),
        state._replace(_carry=carry),
        (out.blur, out.covariance),
    )
    return track, {message: found.any() for message, found in faults.items()}


def _seems_in_g(accel: Array, state: ImuState) -> Array:
    """Whether (..., 1) a recording opens with forces near 1, as no real one in m/s² does."""
    strength = small.norm(accel[..., :CHUNK, :])
    near_one = (jnp.abs(strength - 1) < 0.3).sum(axis=-1) > (strength > 3).sum(axis=-1)
    return jnp.logical_and(*jnp.broadcast_arrays(near_one, ~state._carry.tilt.started))[..., None]


@jax.jit
def _covariance(attitude: Quaternion, blur: Array, packed: Array) -> Array:
    one = functools.partial(unroll.call, body_covariance)
    return over_batch(one, attitude.shape, attitude, blur, packed)
