"""Broadcast batches by `vmap`, without copying what a batch shares."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

T = TypeVar("T")


def pad_leading(tree: T, rank: int, wanted: int) -> T:
    """Put axes of length 1 before the `rank` leading axes of each leaf, to make `wanted`."""
    return jax.tree.map(
        lambda leaf: leaf[(None,) * (wanted - rank)] if wanted > rank else leaf, tree
    )


def row_count(rows: Any, axis: int) -> int:
    """The length of the time axis, along which some leaves may have a single row."""
    return next((x.shape[axis] for x in jax.tree.leaves(rows) if x.shape[axis] != 1), 1)


def over_streams(function: Callable[..., T], batch: tuple[int, ...], *args: Any) -> T:
    """`over_batch` as a loop on the host, for a function that drives loops of its own."""
    if not batch:
        return function(*args)

    def stream(index: Any, leaf: Any) -> Any:
        return np.broadcast_to(leaf, batch + leaf.shape[len(batch) :])[(*index, ...)]

    results = [function(*jax.tree.map(partial(stream, i), args)) for i in np.ndindex(batch)]
    return jax.tree.map(lambda *each: np.stack(each).reshape(batch + each[0].shape), *results)


def over_batch(function: Callable[..., T], batch: tuple[int, ...], *args: Any) -> T:
    """Map over the leading axes of every leaf, each of which has the batch's length or 1."""
    if not batch:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    axes = [0 if leaf.shape[0] == batch[0] else None for leaf in leaves]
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


@jax.custom_batching.custom_vmap
def for_any_stream(condition: Array) -> Array:
    """A flag, which under `vmap` is one for the whole batch: whether it holds for any stream."""
    return condition


@for_any_stream.def_vmap
def _(size: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any_stream(condition.any()), False
