"""Broadcast batches by `vmap`, without copying what a batch shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

T = TypeVar("T")


def pad_leading(tree: T, rank: int, wanted: int) -> T:
    """Put axes of length 1 before the `rank` leading axes of each leaf, to make `wanted`."""
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, range(wanted - rank)), tree)


def over_batch(function: Callable[..., T], batch: tuple[int, ...], *args: Any) -> T:
    """Map over the leading axes of every leaf, each of which has the batch's length or 1."""
    if not batch:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    axes = [0 if len(leaf) == batch[0] else None for leaf in leaves]
    leaves = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, axes, strict=True)]

    def one(*leaves: Any) -> T:
        return over_batch(function, batch[1:], *jax.tree.unflatten(structure, leaves))

    mapped = jax.vmap(one, in_axes=axes, axis_size=batch[0])
    layouts = [
        jax.typeof(leaf).sharding for leaf, axis in zip(leaves, axes, strict=True) if axis == 0
    ]
    if split := next((layout for layout in layouts if layout.spec and layout.spec[0]), None):
        # vmap of scan fails on an explicit mesh, so the compiler places the inside.
        by_stream = NamedSharding(split.mesh, PartitionSpec(split.spec[0]))
        mapped = auto_axes(mapped, out_sharding=by_stream)
    return mapped(*leaves)
