"""A scan that keeps large records from only a few of its steps."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import chunks, host, unroll
from rotjax._compiler.batching import row_count

T = TypeVar("T")

CHUNK = 256
"""The rows whose records a traced scan holds at once."""

_HOST_ROWS, _RECORDS = 16384, 1024  # in one call of the host's program


class Kept(NamedTuple):
    """Every row's output and `keep`, and the kept records in order. Unspecified ones may follow."""

    outputs: Any
    keep: Any
    records: Any


def sparse_scan(step: Partial, state: T, rows: Any, like: Any, capacity: int) -> tuple[T, Kept]:
    """Scan `step(state, (row, real)) -> (state, (output, keep, record))` over one stream.

    A row that is not `real` is padding: the step must then leave the state alone and keep nothing.
    A record is shaped `like` this, and no `CHUNK` of rows may keep more than `capacity`.
    """
    if host.drives((), (step, state, rows)):
        return _on_host(step, state, host.fetch(rows), like)
    length = row_count(rows, 0)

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


def _on_host(step: Partial, state: T, rows: Any, like: Any) -> tuple[T, Kept]:
    """The program collects the records, since one for each row would cost more than the step."""
    gathered: list[Kept] = []
    room = jax.tree.map(lambda x: np.zeros((_RECORDS, *x.shape), x.dtype), like)
    start, size, length = 0, _HOST_ROWS, row_count(rows, 0)
    while start < length:
        part = jax.tree.map(functools.partial(_rows_of, slice(start, start + size)), rows)
        (after, records, kept), (outputs, keep) = chunks.sweep(
            Partial(_collect, step), (state, room, np.uint32(0)), part, chunk=_HOST_ROWS
        )
        if (count := int(kept)) >= _RECORDS:  # they did not fit, so take fewer rows
            size = len(keep) * (_RECORDS * 7 // 8) // count
            continue
        records = jax.tree.map(functools.partial(_rows_of, slice(count)), host.fetch(records))
        if gathered:
            jax.tree.map(_append, gathered[0], Kept(outputs, keep, records))
        else:
            gathered.append(jax.tree.map(np.array, Kept(outputs, keep, records)))
        state, start = after, start + size
    return state, gathered[0]


def _collect(step: Partial, carry: tuple, row: Any) -> tuple[tuple, tuple]:
    state, records, count = carry
    state, (output, keep, record) = step(state, (row, jnp.array(True)))
    write = functools.partial(lax.dynamic_update_index_in_dim, index=count, axis=0)
    records = jax.tree.map(write, records, record)
    return (state, records, count + keep.astype(count.dtype)), (output, keep)


def _rows_of(part: slice, leaf: Any) -> Any:
    return leaf if len(leaf) == 1 else leaf[part]


def _append(whole: np.ndarray, piece: np.ndarray) -> None:
    start = len(whole)
    whole.resize((start + len(piece), *piece.shape[1:]), refcheck=False)  # remaps, if large
    whole[start:] = piece
