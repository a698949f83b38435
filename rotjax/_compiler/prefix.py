"""Associative scans whose operation is compiled once, and the blocks of rows that they join."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler import host

T = TypeVar("T")


def scan(combine: Callable[[T, T], T], elements: T) -> T:
    """`lax.associative_scan` as a loop over Sklansky's levels, for a `combine` of two batches.

    JAX's own scan compiles `combine` twice for each level.
    """
    count = len(jax.tree.leaves(elements)[0])
    pairs = jnp.arange(count // 2, dtype=jnp.int32)

    def level(elements: T, span: Array) -> tuple[T, None]:
        # Each group of 2·span elements joins the last of its first half to all of its second.
        middle = pairs // span * 2 * span + span
        later = middle + pairs % span

        def pick(places: Array) -> T:
            return jax.tree.map(lambda x: x.at[places].get(mode="clip"), elements)

        def put(old: Array, new: Array) -> Array:
            return old.at[later].set(new, mode="drop", unique_indices=True)

        return jax.tree.map(put, elements, combine(pick(middle - 1), pick(later))), None

    spans = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(level, elements, spans)[0] if count > 1 else elements
