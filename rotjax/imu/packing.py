"""Trees of small arrays as one vector.

A loop pays for each scalar that it carries, in every row and in compile time. A long vector costs
nothing until it is read.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler import host
from rotjax._compiler.scalar_graph import keep_whole

T = TypeVar("T")


def pack(tree: Any, batch: tuple[int, ...] = ()) -> Any:
    """The leaves, which start with the batch's axes, as (*batch, n). Flags become 0 and 1."""
    leaves = jax.tree.leaves(tree)
    dtype = next(x.dtype for x in leaves if x.dtype != bool)
    flat = [x.reshape(*batch, math.prod(x.shape[len(batch) :])).astype(dtype) for x in leaves]
    return host.namespace(leaves).concatenate(flat, axis=-1)


def unpack(vector: Any, like: T) -> T:
    """The inverse of `pack`, for a tree `like` one stream's."""
    leaves, structure = jax.tree.flatten(like)
    parts = host.namespace(vector).split(vector, np.cumsum([x.size for x in leaves[:-1]]), axis=-1)
    shaped = [
        part.reshape(vector.shape[:-1] + x.shape) for part, x in zip(parts, leaves, strict=True)
    ]
    pairs = zip(shaped, leaves, strict=True)
    return jax.tree.unflatten(structure, [a > 0.5 if x.dtype == bool else a for a, x in pairs])


def size(tree: Any) -> int:
    """The length of one stream's vector."""
    return sum(x.size for x in jax.tree.leaves(tree))


def stow(matrix: Array, tree: Any, flatten: Callable[[Array], Array]) -> Array:
    """A large matrix, which stays whole as it is flattened, and then a tree."""
    return keep_whole(lambda x, rest: jnp.concatenate([flatten(x), rest]))(matrix, pack(tree))


def unstow(vector: Array, like: T, restore: Callable[[Array], Array]) -> tuple[Array, T]:
    """The inverse of `stow`."""
    end = len(vector) - size(like)
    return keep_whole(lambda x: restore(x[:end]))(vector), unpack(vector[end:], like)
