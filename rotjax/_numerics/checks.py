"""Argument checks. Shapes, types and options fail at trace time; values fail when concrete."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rotjax._compiler.host import is_local, namespace
from rotjax._compiler.jaxprs import outside_transformations

Values: TypeAlias = ArrayLike | Sequence[Any]
"""An array, a number, or nested lists of numbers."""

_FLOATS = (np.dtype("float32"), np.dtype("float64"))


def float_dtype(*values: Any) -> np.dtype:
    """The widest float dtype among typed values. Lists, numbers and integers have no say."""
    typed = [
        value.dtype
        for value in values
        if hasattr(value, "dtype")
        and value.dtype in _FLOATS
        and not getattr(value, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(max(typed, key=lambda d: d.itemsize, default=float))


def as_float(
    name: str, value: Any, trailing: tuple[int, ...] = (), dtype: DTypeLike | None = None
) -> Array:
    """`value` as a float array whose shape ends in `trailing`; -1 there fits any length."""
    if isinstance(value, jax.Array) and _is_ready(value, trailing, dtype):
        return value
    array = as_float_anywhere(name, value, trailing, dtype)
    # Unlike jnp.asarray this compiles nothing, but under a trace it would hide a constant.
    placeable = isinstance(array, np.ndarray) and outside_transformations()
    return jax.device_put(array.copy()) if placeable else jnp.asarray(array)


def as_float_anywhere(
    name: str, value: Any, trailing: tuple[int, ...] = (), dtype: DTypeLike | None = None
) -> Any:
    """`as_float`, except that a value from the host stays there, uncopied."""
    array = value if isinstance(value, jax.Array) else _from_host(name, value)
    if array.dtype not in _FLOATS and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must hold float32, float64 or integers, got {array.dtype}")
    if not _ends_in(array.shape, trailing):
        wanted = ", ".join("N" if size == -1 else str(size) for size in trailing)
        raise ValueError(f"{name} must have shape (..., {wanted}), got {array.shape}")
    dtype = float_dtype(value) if dtype is None else dtype
    return _converted(array, jax.dtypes.canonicalize_dtype(dtype))


def _is_ready(array: Any, trailing: tuple[int, ...], dtype: DTypeLike | None) -> bool:
    """The common case, decided quickly, for eager calls."""
    if getattr(array, "weak_type", True):
        return False
    given = array.dtype
    right_dtype = given in _FLOATS if dtype is None else given == dtype
    return right_dtype and _ends_in(array.shape, trailing)


def _ends_in(shape: tuple[int, ...], trailing: tuple[int, ...]) -> bool:
    tail = shape[max(len(shape) - len(trailing), 0) :]
    return tail == trailing or (
        len(tail) == len(trailing)
        and all(want in (-1, got) for want, got in zip(trailing, tail, strict=True))
    )


def cast(value: Any, dtype: DTypeLike) -> Any:
    """An array of floats in another dtype; any other value as it is.

    Known ones change on the host where that is cheap: it compiles nothing.
    """
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    if not is_array or getattr(value.dtype, "kind", None) != "f" or value.dtype == dtype:
        return value
    return _converted(value, dtype)


def _converted(value: Any, dtype: DTypeLike) -> Any:
    if not isinstance(value, jax.Array):
        return np.asarray(value, dtype)
    if value.dtype == dtype and not value.weak_type:
        return value
    cheap = is_local(value) and (value.size <= 16 or jax.default_backend() == "cpu")
    return np.asarray(value, dtype) if cheap else jnp.asarray(value, dtype)


def _from_host(name: str, value: Any) -> Array | np.ndarray:
    holds_arrays = isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
    )
    try:
        return jnp.asarray(value) if holds_arrays else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, got {type(value).__name__}: {error}"
        ) from None


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of named batch shapes, or an error that names them."""
    first, *others = shapes.values()
    if all(shape == first for shape in others):
        return first
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"batch shapes do not broadcast: {listed}") from None


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not among the options."""
    if value not in tuple(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def check_frame(frame: str) -> None:
    """Refuse anything but the two tangent frames."""
    check_option("frame", frame, ("body", "world"))


def check_type(name: str, value: Any, kind: type) -> None:
    """Refuse a value that is not an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}")


def negative_or_not_finite(value: Array) -> Array:
    """Where a step or a noise value is wrong. NaN is wrong here, not missing."""
    return ~((value >= 0) & (value < np.inf))


def earliest(flags: np.ndarray, time_axis: int) -> list[int]:
    """The index of the true flag that comes first in time. There must be one."""
    places = np.argwhere(flags)
    return places[places[:, time_axis].argmin()].tolist()


def place_of(flags: np.ndarray, time_axis: int | None = None) -> str:
    """Words for the first true flag: its index, or with a time axis its row and stream."""
    if not flags.ndim:
        return ""
    if time_axis is None:
        return f" (at index {tuple(np.argwhere(flags)[0].tolist())})"
    place = earliest(flags, time_axis)
    stream = ", ".join(map(str, place[:time_axis]))
    return f" (first in row {place[time_axis]}{stream and f' of stream [{stream}]'})"


def raise_if(bad: ArrayLike, message: str, time_axis: int | None = None) -> None:
    """Raise ValueError if any of `bad` is known to be true. A traced flag passes."""
    if isinstance(bad, jax.core.Tracer) or not getattr(bad, "is_fully_addressable", True):
        return
    flags = np.asarray(bad)
    if flags.any():
        raise ValueError(message + place_of(flags, time_axis))


def is_infinite(value: Any) -> Any:
    """Where a value is ±∞, in NumPy for a value on the host."""
    return namespace(value).isinf(value)


def refuse(
    value: Any, is_wrong: Callable[[Any], Any], message: str, time_axis: int | None = None
) -> None:
    """`raise_if(is_wrong(value), ...)`, with no work for a traced value."""
    if not isinstance(value, jax.core.Tracer):
        raise_if(is_wrong(value), message, time_axis)


def nan_where(bad: Array, value: Array) -> Array:
    """`value` with NaN where `bad`, which covers its leading axes."""
    # A NaN literal would trip jax_debug_nans on valid input; this one exists only where bad.
    infinite = jnp.where(bad, jnp.full((), jnp.inf, value.dtype), 0)
    poison = infinite - infinite + 1
    return value * poison.reshape(poison.shape + (1,) * (value.ndim - poison.ndim))


def require(value: Array, bad: Array, message: str, time_axis: int | None = None) -> Array:
    """`value`, after raising if `bad` is concrete, or with NaN where `bad` under a trace."""
    raise_if(bad, message, time_axis)
    return nan_where(bad, value)
