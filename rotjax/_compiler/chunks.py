"""Loops over rows that compile once for any length.

Outside transformations the host feeds chunks of one size to one program, which stops at the last
real row, so padding costs no arithmetic. Elsewhere the whole loop is one program.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import cores, host, store, unroll
from rotjax._compiler.batching import over_batch, row_count
from rotjax._compiler.schedules import TILE

T = TypeVar("T")

_MOST_ROWS = 4096  # enough to hide the cost of a call
_MOST_ENTRIES = 2**21  # of states and rows in a chunk, so that its buffers stay near the cache


def sweep(
    step: Partial,
    state: T,
    rows: Any,
    batch: tuple[int, ...] = (),
    *,
    reverse: bool = False,
    rewrite: bool = True,
    chunk: int | None = None,
) -> tuple[T, Any]:
    """`lax.scan` for each stream of a batch. The results are NumPy's where the host drives it.

    Every leaf of `state` starts with the batch axes, and every leaf of `rows` with those and time.
    Any of these axes may have length 1. `rewrite` makes the step scalar code, and `chunk` sets the
    number of rows in a chunk.
    """
    if not host.drives(batch, (step, state, rows)):
        return _whole(step, state, rows, batch, reverse, rewrite)
    state, rows = jax.tree.map(lambda x: _stretched(x, batch), host.fetch(state)), host.fetch(rows)
    options = len(batch), reverse, rewrite
    # Effects must not happen twice, and a chunk that the caller sets is too short for threads.
    alone = not batch or chunk or getattr(step.func, "has_effects", False)
    if not alone and len(shares := cores.shares(batch)) > 1:
        return _on_all_cores(options, step, state, rows, batch, shares)
    axis, length = len(batch), row_count(rows, len(batch))
    results: list[Any] = []

    def receive(part: slice, outputs: Any) -> None:
        if not results:
            results.append(jax.tree.map(functools.partial(_room, batch, length), outputs))
        _write(results[0], (slice(None),) * axis + (part,), outputs)

    program, size = store.kept(_chunk, options), chunk or _chunk_size(state, rows, axis)
    return _feed(program, step, state, rows, axis, size, reverse, receive), results[0]


def map_rows(
    function: Callable[..., T], batch: tuple[int, ...], *args: Any, rewrite: bool = True
) -> T:
    """A module's function of each element of a batch, whose axes lead every leaf of `args`."""
    if not host.drives((*batch, 1), args):
        return _mapped(function, batch, args, rewrite)
    rows = jax.tree.map(
        lambda x: _stretched(x, batch).reshape(math.prod(batch), *x.shape[len(batch) :]),
        host.fetch(args),
    )
    step = Partial(_stateless, Partial(function))
    _, outputs = sweep(step, None, rows, rewrite=rewrite, chunk=None if batch else 1)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), outputs)


def _on_all_cores(
    options: tuple, step: Partial, state: T, rows: Any, batch: tuple[int, ...], shares: list[slice]
) -> tuple[T, Any]:
    """`sweep`, in which each share of the first axis has a thread."""
    (axis, reverse, _), length = options, row_count(rows, len(batch))

    def of(share: slice) -> tuple[T, Any]:
        return jax.tree.map(lambda x: x if len(x) == 1 else x[share], (state, rows))

    first, some = of(shares[0])
    size = _chunk_size(first, some, axis)
    no_rows = jax.tree.map(functools.partial(_cut, axis, slice(0, 0), size), some)
    program = store.compiled(_chunk, options, (np.uint32(0), step, first, no_rows))
    results = jax.tree.map(functools.partial(_room, batch, length), program.out_info[1])

    def run(share: slice) -> T:
        def receive(part: slice, outputs: Any) -> None:
            _write(results, (share, *[slice(None)] * (axis - 1), part), outputs)

        return host.fetch(_feed(program, step, *of(share), axis, size, reverse, receive))

    def joined(*finals: Any) -> Any:
        before_last = host.namespace(finals).concatenate(finals[:-1])
        return host.namespace(finals).concatenate([before_last[: shares[-1].start], finals[-1]])

    return jax.tree.map(joined, *cores.side_by_side(run, shares)), results


def _feed(
    program: Callable[..., Any],
    step: Partial,
    state: T,
    rows: Any,
    axis: int,
    size: int,
    reverse: bool,
    receive: Callable[[slice, Any], None],
) -> T:
    """The state after all rows. `receive` gets the rows and the outputs of each chunk."""
    length = row_count(rows, axis)

    def hand_over(part: slice, outputs: Any) -> None:
        real = (slice(None),) * axis + (slice(part.stop - part.start),)
        receive(part, jax.tree.map(lambda x: np.asarray(x)[real], outputs))

    pending = None
    for start in range(0, max(length, 1), size)[:: -1 if reverse else 1]:
        part = slice(start, min(start + size, length))
        chunk = jax.tree.map(functools.partial(_cut, axis, part, size), rows)
        state, outputs = program(np.uint32(part.stop - start), step, state, chunk)
        if pending:  # while this chunk runs
            hand_over(*pending)
        pending = part, outputs
    assert pending
    hand_over(*pending)
    return state


@jax.jit(static_argnums=0)
def _chunk(options: tuple, count: Array, step: Partial, state: Any, rows: Any) -> Any:
    return unroll.scan_first(count, step, state, rows, *options)


@jax.jit(static_argnums=(3, 4, 5))
def _whole(step: Partial, state: Any, rows: Any, batch: tuple, reverse: bool, rewrite: bool) -> Any:
    scan = functools.partial(unroll.scan, step, reverse=reverse, rewrite=rewrite)
    return over_batch(scan, batch, state, rows)


@jax.jit(static_argnums=(0, 1, 3))
def _mapped(function: Callable[..., T], batch: tuple, args: tuple, rewrite: bool) -> T:
    return over_batch(
        functools.partial(unroll.call, function) if rewrite else function, batch, *args
    )


def _stateless(function: Callable[..., T], _: None, args: tuple) -> tuple[None, T]:
    return None, function(*args)


def _stretched(leaf: Any, batch: tuple[int, ...]) -> Any:
    if leaf.shape[: len(batch)] == batch:
        return leaf
    return host.namespace(leaf).broadcast_to(leaf, batch + leaf.shape[len(batch) :])


def _chunk_size(state: Any, rows: Any, axis: int) -> int:
    entries = sum(leaf.size for leaf in jax.tree.leaves(state))
    entries += sum(math.prod(x.shape[:axis] + x.shape[axis + 1 :]) for x in jax.tree.leaves(rows))
    return min(max(_MOST_ENTRIES // max(entries, 1), 4), _MOST_ROWS)


def _cut(axis: int, part: slice, size: int, leaf: Any) -> Any:
    """Some rows of a leaf, padded to `size`."""
    if host.namespace(leaf) is not np:
        data = _cut(axis, part, size, np.asarray(jax.random.key_data(leaf)))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    before, count = (slice(None),) * axis, part.stop - part.start
    rows = leaf if leaf.shape[axis] == 1 else leaf[(*before, part)]
    if rows.shape[axis] == size:
        return rows
    padded = host.empty((*leaf.shape[:axis], size, *leaf.shape[axis + 1 :]), leaf.dtype)
    padded[(*before, slice(count))], padded[(*before, slice(count, None))] = rows, 0
    if count:  # a tile of rows may reach this far, and should meet no value that makes a NaN
        padded[(*before, slice(count, count + TILE))] = rows[(*before, slice(-1, None))]
    return padded


def _room(batch: tuple[int, ...], length: int, piece: Any) -> np.ndarray:
    return host.empty((*batch, length, *piece.shape[len(batch) + 1 :]), piece.dtype)


def _write(results: Any, place: tuple[slice, ...], outputs: Any) -> None:
    for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(outputs), strict=True):
        whole[place] = piece
