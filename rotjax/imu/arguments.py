"""The arguments of `estimate_attitude`, checked and brought to one form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler import host
from rotjax._compiler.batching import pad_leading
from rotjax._compiler.sparse_scan import CHUNK
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    check_type,
    common_batch,
    float_dtype,
    is_infinite,
    negative_or_not_finite,
    raise_if,
)
from rotjax.imu.passes import Memory, filters_of
from rotjax.imu.rows import Fix, Row
from rotjax.imu.state import ImuState

_NAMES = "gyro", "accel", "mag", "dt", "gyro_range", "velocity", "velocity_std"  # as in `Row`


def as_rows(gyro: Values, accel: Values, mag: Values | None, dt: Values, limit: Any) -> Row:
    """The readings as arrays of one dtype, with no fixes."""
    dtype = float_dtype(gyro, accel)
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


def with_fixes(rows: Row, velocity: Values, std: Values) -> Row:
    """The rows with a satellite receiver's velocity."""
    fixes = _with_rows_of(rows.gyro, "velocity", velocity)
    return rows._replace(fix=Fix(fixes, as_float_anywhere("velocity_std", std, (), fixes.dtype)))


def continuing(state: ImuState, rows: Row, has_mag: bool) -> Row:
    """The rows in the form that a state takes, if it suits them."""
    check_type("state", state, ImuState)
    began = {"mag": state._magnetic, "velocity": state._aided}
    for name, given in {"mag": has_mag, "velocity": rows.fix is not None}.items():
        if given and not began[name]:
            raise ValueError(
                f"state began without {name}; begin with a {name} of NaN to add one later"
            )
    if state._aided and rows.fix is None:
        no_fix: Any = np.full((1, 3), np.nan, rows.dt.dtype), np.ones((), rows.dt.dtype)
        return rows._replace(fix=Fix(*no_fix))
    return rows


def aligned(memory: Memory, rows: Row) -> tuple[Memory, Row, tuple[int, ...], Array | None]:
    """Both with the same batch axes, that batch, and which streams hold a wrong value.

    A value that is known to be wrong raises instead.
    """
    if (kept := memory.filters.dtype) != rows.dt.dtype:
        raise TypeError(f"state is {kept} but the readings are {rows.dt.dtype}")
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

    ranks = [len(shapes[name]) for name in _NAMES if name in shapes]
    leaves, structure = jax.tree.flatten(rows)
    padded = (pad_leading(x, rank, len(leading)) for x, rank in zip(leaves, ranks, strict=True))
    memory = pad_leading(memory, len(streams), len(batch))
    return memory, jax.tree.unflatten(structure, padded), batch, invalid


def _with_rows_of(gyro: Array, name: str, readings: Values) -> Array:
    array = as_float_anywhere(name, readings, (-1, 3), gyro.dtype)
    if array.shape[-2] != gyro.shape[-2]:
        raise ValueError(
            f"{name} has {array.shape[-2]} rows but gyro has {gyro.shape[-2]}; "
            "put NaN in the rows without a reading"
        )
    return array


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
            raise_if(
                found, message, time_axis=found.ndim - axes if 0 < axes <= found.ndim else None
            )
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
