"""Loops and updates written once, for NumPy on the host and for traced JAX arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rotjax._compiler.host import namespace

T = TypeVar("T")

_MOST_UNROLLED = 12


def while_loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, run by Python if the state holds no JAX array."""
    if namespace(state) is jnp:
        return lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def select(condition: Any, a: T, b: T) -> T:
    """The tree `a` if one flag is true, else `b`."""
    if namespace(condition) is np:
        return a if condition else b
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def add_up(values: Any, places: Any, size: int) -> Any:
    """A vector with the sum of the values for each of its places. NumPy sums in float64."""
    if namespace(values, places) is np:
        return np.bincount(places.ravel(), values.ravel(), size)
    return jnp.zeros(size, values.dtype).at[places].add(values)


def short_scan(step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan` within a step. An accelerator spends launches on a loop, so there it unrolls."""
    loop = functools.partial(lax.scan, step)
    if len(rows) > _MOST_UNROLLED:
        return loop(state, rows)
    return lax.platform_dependent(
        state, rows, cpu=loop, default=functools.partial(loop, unroll=True)
    )
