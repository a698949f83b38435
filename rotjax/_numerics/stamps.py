"""Time stamps, subtracted on the host before float32 can round them.

At Unix time float32 resolves 128 s, and float64 a quarter of a microsecond. Differences between
datetime64 values or integers are exact.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rotjax._compiler.host import is_traced
from rotjax._numerics.checks import as_float, float_dtype, require

_LATE = 2.0**13  # s; from here on float32 no longer resolves a millisecond
_COARSE = 2.0**24  # s; and from here on not even a second
_TOO_MANY_SECONDS = 10**11  # three thousand years, so a Unix stamp in a finer unit


def on_host(name: str, stamps: Any) -> np.ndarray:
    """Known stamps as float64, int64, datetime64 or timedelta64, with every digit they had."""
    given = np.asarray(stamps)
    if given.dtype == object:
        # Python's datetime and timedelta, and pandas' subclasses, which hold nanoseconds.
        is_span = all(hasattr(stamp, "total_seconds") for stamp in given.flat)
        if is_span or all(hasattr(stamp, "toordinal") for stamp in given.flat):
            values = [x.to_numpy() if hasattr(x, "to_numpy") else x for x in given.flat]
            given = np.array(values, "m8[ns]" if is_span else "M8[ns]").reshape(given.shape)
    kind = given.dtype.kind
    if kind not in "fiuMm" or (kind == "f" and given.itemsize < 4):
        raise TypeError(
            f"{name} must hold float32, float64, integers, datetime64 or timedelta64, "
            f"got {given.dtype}"
        )
    return given if kind in "Mm" else given.astype(np.float64 if kind == "f" else np.int64)


def seconds(spans: np.ndarray) -> np.ndarray:
    """Differences of stamps in float64: timedelta64 in seconds, and numbers as they are."""
    return np.asarray(spans / np.timedelta64(1, "s") if spans.dtype.kind == "m" else spans, float)


def as_duration(value: Any) -> Any:
    """A step such as `dt`, with timedelta64 in seconds and all else untouched."""
    is_span = getattr(getattr(value, "dtype", None), "kind", None) == "m"
    # A list, so that the seconds take the dtype of the arrays beside them.
    return seconds(np.asarray(value)).tolist() if is_span else value


def in_seconds(name: str, times: Any, epoch: np.datetime64 | None = None) -> np.ndarray:
    """Known times in float64 seconds. Dates count from `epoch`, or else from the first of them."""
    stamps = on_host(name, times)
    if stamps.dtype.kind == "M":
        return seconds(stamps - (stamps.flat[:1].squeeze() if epoch is None else epoch))
    if stamps.dtype.kind == "i" and (np.abs(stamps) > _TOO_MANY_SECONDS).any():
        raise ValueError(
            f"{name} holds integers too large to be seconds; give them their unit, as in "
            f"{name}.astype('datetime64[ns]')"
        )
    return seconds(stamps)


@contextlib.contextmanager
def clock(name: str, times: Any, dtype: DTypeLike) -> Iterator[Array]:
    """Seconds for a caller's function of time: in `dtype`, unless only float64 can hold them.

    In that case float64 is on within the block, so that the function can subtract its own epoch.
    """
    given = _as_given(name, times, dtype)
    if is_traced(given) or np.dtype(dtype) == np.float64 or not _needs_float64(given):
        yield jnp.asarray(given.astype(dtype))
    else:
        with jax.enable_x64(True):
            yield jnp.asarray(given)


def steps(name: str, times: Any, dtype: DTypeLike) -> Array:
    """The seconds (T − 1,) between times (T,), refusing stamps that have lost them to rounding."""
    given = _as_given(name, times, dtype)
    if given.ndim != 1 or given.shape == (0,):
        raise ValueError(f"{name} must have shape (T,) with T ≥ 1, got {given.shape}")
    spans = jnp.asarray((given[1:] - given[:-1]).astype(dtype))
    if given.dtype != np.float32:
        return spans
    size = jnp.abs(jnp.asarray(given[1:], dtype))
    return require(
        spans,
        (size >= _COARSE) & (jnp.abs(spans) < 16 * np.finfo(np.float32).eps.item() * size),
        f"{name} is float32, which has rounded these stamps by whole seconds; keep them in a NumPy "
        "float64 or datetime64 array, outside the arguments of jit",
        time_axis=0,
    )


def _as_given(name: str, times: Any, dtype: DTypeLike) -> Any:
    """Seconds that keep their digits: float64 on the host, unless traced or float32 already."""
    if is_traced(times):
        return as_float(name, times, dtype=float_dtype(np.zeros((), dtype), times))
    known = in_seconds(name, times)
    return known.astype(np.float32) if getattr(times, "dtype", None) == np.float32 else known


def _needs_float64(known: np.ndarray) -> bool:
    """Whether times begin late, and float32 would move them by a thousandth of a step."""
    if known.dtype == np.float32 or not known.size or not np.abs(known).min() >= _LATE:
        return False
    gaps = np.diff(np.unique(known))
    return not gaps.size or np.spacing(np.float32(np.abs(known).max())) > 1e-3 * gaps.min()
