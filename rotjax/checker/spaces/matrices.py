"""The library's matrices as float64 NumPy arrays, whatever JAX's precision is set to."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rotjax.geometry.rotation import Rotation

_jitted = functools.cache(jax.jit)


def on_host(function: Callable[..., Any], *args: Any) -> np.ndarray:
    """A module-level function of arrays and rotations, evaluated in float64."""
    args = jax.tree.map(lambda x: np.asarray(x, float), args)
    with jax.enable_x64(True):
        return np.asarray(_jitted(function)(*args))


def rate_matrix(rotation: Rotation, frame: str) -> np.ndarray:
    """S (..., 3, n), with ω = S θ̇ in `frame`."""
    return on_host(_rate_matrices, rotation)[int(frame == "world")]


def _rate_matrices(rotation: Rotation) -> list[jax.Array]:
    return [rotation.rate_matrix(frame) for frame in ("body", "world")]


def block_diagonal(matrices: Any) -> np.ndarray:
    """A batch of matrices along the diagonal of one."""
    matrices = np.asarray(matrices, float).reshape(-1, *matrices.shape[-2:])
    count, rows, _ = matrices.shape
    return np.einsum("ab,aij->aibj", np.eye(count), matrices).reshape(count * rows, -1)
