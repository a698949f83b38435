"""A scan that keeps large records from only a few of its steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler import unroll

T = TypeVar("T")

CHUNK = 256
"""The rows whose records are held at once. The number of rows must be a multiple of it."""


def sparse_scan(
    step: Callable[[T, Any], tuple[T, tuple[Any, Array, Any]]], state: T, rows: Any, capacity: int
) -> tuple[T, Any, Array, Any]:
    """Scan a step that returns `(state, (output, keep, record))`.

    Returns the final state, every output, every `keep`, and the kept records in order, followed
    by unspecified ones. No chunk of rows may keep more than `capacity`.
    """

    def first(mask: Array, records: Any, count: int) -> Any:
        order = jnp.argsort(~mask, stable=True)[:count]
        return jax.tree.map(lambda leaf: leaf[order], (mask, records))

    def chunk(state: T, rows: Any) -> tuple[T, tuple]:
        state, (outputs, keep, records) = unroll.scan(step, state, rows)
        return state, (outputs, keep, first(keep, records, capacity))

    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, CHUNK, *leaf.shape[1:]), rows)
    state, results = lax.scan(chunk, state, chunks)
    outputs, keep, (kept, records) = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), results)
    return state, outputs, keep, first(kept, records, len(kept))[1]
