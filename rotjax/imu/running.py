"""Small pieces of the running estimates: starting values, low-pass filters and safe quotients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small
from rotjax.geometry.quaternion import Quaternion


def zeros(dtype: Any, *shape: int) -> Any:
    """On the host, where a starting value compiles nothing."""
    return np.zeros(shape, dtype)


def level(dtype: np.dtype) -> Quaternion:
    """The identity, on the host."""
    wxyz: Any = np.array([1, 0, 0, 0], dtype)
    return Quaternion._from_quaternion(wxyz)


def follow(value: Array, target: Array | float, elapsed: Array, memory: Any) -> Array:
    """One step of a first-order low-pass filter whose time constant is `memory`."""
    return value + (target - value) * ratio(elapsed, elapsed + memory)


def follow_twice(stages: Array, target: Array, elapsed: Array, memory: float) -> Array:
    """One step of two such filters in series, whose outputs are the rows of `stages`."""
    first = follow(stages[0], target, elapsed, memory)
    return jnp.stack([first, follow(stages[1], first, elapsed, memory)])


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """A quotient of sums, 0 where nothing was summed."""
    return numerator * (1 / jax.lax.select(denominator == 0, denominator + np.inf, denominator))


def squared(vector: Array) -> Array:
    """The squared length."""
    return small.dot(vector, vector)
