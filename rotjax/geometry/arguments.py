"""Arrays, rotations and poses as the arguments of one call: checked, and in one dtype and batch."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics.checks import (
    as_float,
    check_type,
    common_batch,
    float_dtype,
    nan_where,
    raise_if,
)
from rotjax.geometry.group import Group


def broadcast(timed: Collection[str] = (), **arguments: tuple[Any, Any]) -> list[Any]:
    """Each `(value, trailing shape or group type)` in the common dtype and batch shape.

    The arguments named in `timed` share a time axis after the batch axes; the others have none.
    """
    dtype = float_dtype(*(value for value, _ in arguments.values()))
    values, shapes = {}, {}
    for name, (value, kind) in arguments.items():
        if isinstance(kind, type):
            check_type(name, value, kind)
            values[name], shapes[name] = value.astype(dtype), value.shape
        else:
            values[name] = as_float(name, value, kind, dtype)
            shapes[name] = values[name].shape[: values[name].ndim - len(kind)]
    rows = common_batch(**{name: shapes[name] for name in timed})[-1:] if timed else ()
    if timed and not rows:
        raise ValueError(f"{' or '.join(timed)} must have a time axis, the last batch axis")
    batch = common_batch(**{k: shape[:-1] if k in timed else shape for k, shape in shapes.items()})
    targets = [batch + rows if name in timed else batch for name in values]
    return [
        value if shape == target else _stretch(value, len(shape), target)
        for value, shape, target in zip(values.values(), shapes.values(), targets, strict=True)
    ]


def _stretch(value: Array | Group, rank: int, batch: tuple[int, ...]) -> Array | Group:
    if isinstance(value, Group):
        return value.broadcast_to(batch)
    return jnp.broadcast_to(value, batch + value.shape[rank:])


def per_axis(value: Any) -> tuple[Any, tuple[int]]:
    """The argument of `broadcast` for a number that serves all three axes, or for (..., 3)."""
    is_number = not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0
    return [value] * 3 if is_number else value, (3,)


def not_negative(name: str, value: Array) -> Array:
    """`value`, refused where negative; under a trace it is NaN there."""
    value, bad = _mark_negative(value, allow_zero=True)
    raise_if(bad, f"{name} must be zero or positive")
    return value


def positive_steps(dt: Array) -> Array:
    """`dt` (..., T), refused where it is not positive; under a trace it is NaN there."""
    dt, bad = _mark_negative(dt, allow_zero=False)
    raise_if(bad, "dt must be positive", time_axis=bad.ndim - 1)
    return dt


@jax.jit(static_argnames="allow_zero")
def _mark_negative(value: Array, allow_zero: bool) -> tuple[Array, Array]:
    bad = value < 0 if allow_zero else value <= 0
    return nan_where(bad, value), bad
