"""A scan that keeps large records from only a few of its steps."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import chunks, host, unroll

T = TypeVar("T")

CHUNK = 256
"""The rows whose records a traced scan holds at once."""


class Kept(NamedTuple):
    """Every row's output and `keep`, and the kept records in order. Unspecified ones may follow."""

    outputs: Any
    keep: Any
    records: Any


def sparse_scan(step: Partial, state: T, rows: Any, capacity: int) -> tuple[T, Kept]:
    """Scan `step(state, (row, real)) -> (state, (output, keep, record))` over one stream.

    A row that is not `real` is padding: the step must then leave the state alone and keep nothing.
    No `CHUNK` of rows may keep more than `capacity`.
    """
    if host.drives((), (step, state, rows)):
        return _on_host(step, state, rows)
    length = chunks.row_count(rows, 0)

    def in_chunks(leaf: Array) -> Array:
        full = jnp.broadcast_to(leaf, (length, *leaf.shape[1:]))
        padded = jnp.pad(full, [(0, -length % CHUNK)] + [(0, 0)] * (leaf.ndim - 1))
        return padded.reshape(-1, CHUNK, *leaf.shape[1:])

    def first(mask: Array, records: Any, count: int) -> Any:
        return host.take((mask, records), jnp.argsort(~mask, stable=True)[:count])

    def chunk(state: T, rows: Any) -> tuple[T, tuple]:
        state, (outputs, keep, records) = unroll.scan(step, state, rows)
        return state, ((outputs, keep), first(keep, records, capacity))

    state, results = lax.scan(chunk, state, jax.tree.map(in_chunks, (rows, np.ones(1, bool))))
    by_row, (kept, records) = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), results)
    outputs, keep = jax.tree.map(lambda leaf: leaf[:length], by_row)
    return state, Kept(outputs, keep, first(kept, records, len(kept))[1])


def _on_host(step: Partial, state: T, rows: Any) -> tuple[T, Kept]:
    gathered: list[Kept] = []

    def append(whole: np.ndarray, piece: np.ndarray) -> None:
        start = len(whole)
        whole.resize((start + len(piece), *piece.shape[1:]), refcheck=False)  # remaps, if large
        whole[start:] = piece

    def receive(_: slice, results: tuple) -> None:
        outputs, keep, records = results
        piece = Kept(outputs, keep, jax.tree.map(lambda leaf: leaf[keep], records))
        if gathered:
            jax.tree.map(append, gathered[0], piece)
        else:
            gathered.append(jax.tree.map(np.array, piece))

    return chunks.feed(step, state, (rows, np.ones(1, bool)), (), receive), gathered[0]
