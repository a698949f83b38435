"""Which work can be cut up and joined by NumPy, which compiles nothing for a new shape."""

import math
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._compiler.jaxprs import is_key, outside_transformations
from rotjax._compiler.settings import setting

T = TypeVar("T")

_ALIGNMENT = 64  # bytes; JAX adopts a buffer so aligned without copying it


def drives(batch: tuple[int, ...], tree: Any) -> bool:
    """Whether the host can drive a loop over these values.

    It leaves transformations alone, and so too sharded arrays and batches on an accelerator.
    """
    return (
        outside_transformations()
        and not setting("jax_disable_jit")
        and jax.sharding.get_abstract_mesh().empty
        and (not batch or jax.default_backend() == "cpu")
        and all(map(is_local, jax.tree.leaves(tree)))
    )


def is_traced(tree: Any) -> bool:
    """Whether any leaf of a tree is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_local(value: Any) -> bool:
    """Whether a value is known, and lies on the host or whole on the default device."""
    if isinstance(value, jax.core.Tracer):
        return False
    placed = isinstance(value, jax.Array) and value.committed
    return not placed or value.devices() == {jax.local_devices()[0]}


def fetch(tree: T) -> T:
    """A tree with NumPy arrays, which on a CPU are views. Random keys stay as they are."""
    return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), tree)


def deliver(tree: T) -> T:
    """A tree with JAX arrays in place of NumPy's, which nobody may write to afterwards."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    for i, array in zip(places, jax.device_put([leaves[i] for i in places]), strict=True):
        leaves[i] = array
    return jax.tree.unflatten(structure, leaves)


def namespace(*trees: Any) -> ModuleType:
    """NumPy if it holds every leaf, else jax.numpy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array to fill and `deliver`."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def take(tree: T, indices: Any) -> T:
    """These rows of each leaf, to `deliver`."""

    def rows(leaf: Any) -> Any:
        if namespace(leaf, indices) is jnp:
            return jnp.asarray(leaf)[indices]
        result = empty((len(indices), *leaf.shape[1:]), leaf.dtype)
        return np.take(leaf, indices, 0, result, "clip")

    return jax.tree.map(rows, tree)
