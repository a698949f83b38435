"""A loop over a batch, a tile of streams at a time, with its outputs written in place."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.batching import over_batch
from rotjax._compiler.program import Arrays, Plain

T = TypeVar("T")
Shape = tuple[int, ...]
_ZERO = np.uint32(0)  # indices are unsigned, which spares XLA a test for negative ones


def scan_tile(
    program: Plain,
    operands: tuple[Arrays, Arrays, Arrays],
    outputs: Arrays,
    corner: Sequence[Any],
    tile: Shape,
    count: Any,
    reverse: bool,
    spread: bool = False,
) -> tuple[Arrays, Arrays]:
    """The last state of the streams in a tile, and `outputs` with their first `count` rows.

    The operands are the constants, the state and the rows. To `spread` the constants is to copy
    each shared number into every lane once, which a CPU would otherwise do in every row.
    """
    lanes = tuple(size for size in tile if size != 1)

    def across(function: Callable[..., Any], *args: Any) -> Any:
        return over_batch(function, lanes, *args)

    def read(array: Array, *row: Any) -> Array:
        sizes = (*tile, *(1 for _ in row))
        piece = _slice(array, (*corner, *row), sizes)
        return piece.squeeze([axis for axis, size in enumerate(sizes) if size == 1])

    def advance(i: Array, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        index = (count - 1 - i if reverse else i).astype(np.uint32)
        parts, found = across(program.advance, hoisted, carry[0], [read(x, index) for x in rows])
        rank, place = len(lanes), (*corner, index)
        pieces = [x.reshape(*tile, 1, *x.shape[rank:]) for x in found]
        return parts, [_update(*pair, place) for pair in zip(carry[1], pieces, strict=True)]

    constants, state, rows = operands
    constants = list(map(read, constants))
    shared = tuple(
        size if any(x.shape[axis] != 1 for x in constants) else 1 for axis, size in enumerate(lanes)
    )
    hoisted = over_batch(program.hoist, shared, constants)
    if spread:
        hoisted = [_in_each_lane(x, lanes) if x.ndim == len(lanes) else x for x in hoisted]
    parts = across(program.split, list(map(read, state)))
    parts, outputs = lax.fori_loop(0 * count, count, advance, (parts, outputs))
    return [x.reshape(tile + x.shape[len(lanes) :]) for x in across(program.join, parts)], outputs


def over_tiles(
    scan: Callable[[Arrays, Sequence[Any]], tuple[Arrays, Arrays]],
    final: Arrays,
    outputs: Arrays,
    batch: Shape,
    tile: Shape,
    streams: Any = None,
) -> tuple[Arrays, Arrays]:
    """Fill `final` and `outputs` by `scan(outputs, corner)` for each tile of a batch.

    The last tile on an axis overlaps the one before. Only so many `streams` of a batch with one
    axis are real, if that is given.
    """
    grid = [-(-size // step) for size, step in zip(batch, tile, strict=True)]

    def fill(number: Array, carry: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        corner = [
            number // math.prod(grid[axis + 1 :]) % grid[axis] * size if grid[axis] > 1 else _ZERO
            for axis, size in enumerate(tile)
        ]
        state, outputs = scan(carry[1], corner)
        return [_update(*pair, corner) for pair in zip(carry[0], state, strict=True)], outputs

    count = np.uint32(math.prod(grid)) if streams is None else (streams + tile[0] - 1) // tile[0]
    return _native_loop(count, fill, (final, outputs))


def natively(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` as one function of the CPU, in place of a kernel for each operation."""
    function = jax.jit(function)  # so that it is traced once

    def once(_: Array, carry: tuple) -> tuple:
        given = lax.optimization_barrier(carry[0])  # or XLA would move the work out of the loop
        return given, function(*given)

    room = jax.tree.map(lambda x: lax.empty(x.shape, x.dtype), jax.eval_shape(function, *args))
    return _native_loop(np.uint32(1), once, (args, room))[1]


def _native_loop(count: Any, body: Callable[[Array, T], T], carry: T) -> T:
    """XLA compiles a loop as one function. The barrier keeps it from dropping one of one round."""
    return lax.fori_loop(_ZERO, lax.optimization_barrier(count), body, carry)


def _in_each_lane(number: Array, lanes: Shape) -> Array:
    return lax.optimization_barrier(jnp.broadcast_to(number, lanes))


def _slice(array: Array, corner: Sequence[Any], sizes: Shape) -> Array:
    """An axis of length 1 is shared. As in `_update`, XLA moves a piece back inside the array."""
    rank = len(sizes)
    sizes = tuple(1 if have == 1 else size for have, size in zip(array.shape, sizes, strict=False))
    starts = (*corner, *[_ZERO] * (array.ndim - rank))
    return lax.dynamic_slice(array, starts, sizes + array.shape[rank:])


def _update(array: Array, piece: Array, corner: Sequence[Any]) -> Array:
    return lax.dynamic_update_slice(array, piece, (*corner, *[_ZERO] * (array.ndim - len(corner))))
