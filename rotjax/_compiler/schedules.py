"""The form that a loop takes on each platform."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler import emitters, tiles
from rotjax._compiler.batching import over_batch
from rotjax._compiler.loop import Loop, partition, type_of
from rotjax._compiler.packed import Layout, Packed
from rotjax._compiler.program import Arrays, Plain, Rewritten, build
from rotjax._compiler.scalar_graph import has_events
from rotjax._compiler.staggered import scan_staggered
from rotjax._compiler.tiles import Shape

TILE = 64  # streams; their state stays in the first cache, and each scalar fills SIMD registers
_LONG = 16_384  # rows; the most in a chunk that the host feeds, which must compile quickly


def run(platform: str, loop: Loop, operands: Sequence[Array], count: Any = None) -> Arrays:
    """A loop's results, of which the outputs hold only the first `count` rows if that is given."""
    batch, length = loop.sizes(operands)
    types = loop.result_types(operands)
    if 0 in batch or length == 0:
        pairs = zip(operands[: loop.states], types, strict=False)
        final = [jnp.broadcast_to(x, like.shape) for x, like in pairs]
        return final + [jnp.zeros(x.shape, x.dtype) for x in types[loop.states :]]
    schedule = _on_cpu if platform == "cpu" else functools.partial(_on_accelerator, platform)
    if not loop.states and length != 1:
        # Each row is a stream of its own, unless the step holds what `vmap` might not take.
        by_row = loop._replace(rank=loop.rank + 1)
        streams = [jnp.expand_dims(x, by_row.rank) for x in operands]
        if _program(platform, by_row, streams, mapped=True).is_scalar:
            outputs = schedule(by_row, streams, 1, None if batch else count)
            return [x.squeeze(by_row.rank) for x in outputs]
    return schedule(loop, operands, length if count is None else count, None)


def _on_cpu(loop: Loop, operands: Sequence[Array], count: Any, streams: Any) -> Arrays:
    batch, _ = loop.sizes(operands)
    whole = not _may_cut(loop, operands)
    tile = batch
    if not whole and has_events(loop.step):
        tile = (1,) * len(batch)  # a stream alone does the work of a `when` only where it is due
    elif not whole and batch and loop.rewrite:
        tile = _tile(batch)
    program = _program("cpu", loop, operands, mapped=any(size != 1 for size in tile))
    grouped = _grouped(loop, operands)

    def scan(outputs: Arrays, corner: Sequence[Any]) -> tuple[Arrays, Arrays]:
        spread = isinstance(program, Rewritten) and tile != batch and loop.states > 0
        return tiles.scan_tile(program, grouped, outputs, corner, tile, count, loop.reverse, spread)

    room = _room(loop.result_types(operands))
    final, outputs = room[: loop.states], room[loop.states :]
    if whole:
        final, outputs = scan(outputs, [np.uint32(0)] * len(batch))
    else:
        final, outputs = tiles.over_tiles(scan, final, outputs, batch, tile, streams)
    return final + outputs


def _may_cut(loop: Loop, operands: Sequence[Array]) -> bool:
    """Tiles would repeat effects, and undo a sharding of the batch."""
    if loop.step.effects or any(jax.export.is_symbolic_dim(n) for x in operands for n in x.shape):
        return False
    several = jax.default_backend() == "cpu" and jax.device_count() > 1
    return not several or jax.sharding.get_abstract_mesh().are_all_axes_manual


def _tile(batch: Shape) -> Shape:
    """Along the last axis that fills a tile, where the streams lie closest together."""
    axis = max(range(len(batch)), key=lambda axis: (min(batch[axis], TILE), axis))
    return tuple(min(size, TILE) if i == axis else 1 for i, size in enumerate(batch))


def _on_accelerator(
    platform: str, loop: Loop, operands: Sequence[Array], count: Any, _: Any
) -> Arrays:
    batch, length = loop.sizes(operands)
    constants, state, rows = _grouped(loop, operands)
    types = list(map(type_of, loop.kept(loop.step.out_avals)))
    row_types = partition(loop.constant(operands), loop.step.in_avals[loop.states :])[1]
    of_row = Layout(row_types, [x.shape[: loop.rank] for x in rows])  # shared rows stay shared
    program = _program(platform, loop, operands, mapped=bool(batch))
    of_state = Layout(types[: loop.states], program.unchanged)  # or the vector needs a copy
    of_output = Layout(types[loop.states :])
    packed = functools.partial(
        Packed, state=of_state, row=of_row, output=of_output, count=len(loop.outputs)
    )
    grouped = constants, state, of_row.pack(rows, loop.rank + 1)
    outputs = _room(of_output.packed_types(), (*batch, length))
    if batch and isinstance(program, Rewritten) and has_events(loop.step):
        whole, quick = (packed(_program(platform, loop, operands, True, x)) for x in (True, False))
        count = jnp.asarray(count, np.uint32)
        scan = functools.partial(scan_staggered, whole, quick, count, loop.reverse)
        final, outputs = over_batch(scan, batch, grouped, outputs)
    else:
        corner = [np.uint32(0)] * len(batch)
        final, outputs = tiles.scan_tile(
            packed(program), grouped, outputs, corner, batch, count, loop.reverse
        )
    return final + of_output.unpack(outputs)


def _program(
    platform: str, loop: Loop, operands: Sequence[Array], mapped: bool, due: bool | None = None
) -> Plain:
    alike = loop._replace(rank=0, reverse=False)  # so that more loops share a program
    constant = loop.constant(operands)
    if platform == "cpu" and not mapped and _pays_to_leave_kernels(loop, operands):
        program = build(alike, constant, emitters.CpuOperations(mapped), due)
        # A step too large for this form stays plain for one row, where kernels are slow to start.
        if isinstance(program, Rewritten) or loop.sizes(operands)[1] == 1:
            return program
    return build(alike, constant, emitters.of(platform, mapped), due)


def _pays_to_leave_kernels(loop: Loop, operands: Sequence[Array]) -> bool:
    """For a live row, and for a long loop under `jit`, which is then often called again."""
    length = loop.sizes(operands)[1]
    if not emitters.BARRIERS_HOLD or not loop.states or jax.export.is_symbolic_dim(length):
        return False
    return length == 1 or (length > _LONG and not has_events(loop.step))


def _grouped(loop: Loop, operands: Sequence[Array]) -> tuple[Arrays, Arrays, Arrays]:
    """The constants, the state and the rows, with no weak types."""
    strong = [lax.convert_element_type(x, x.dtype) if x.weak_type else x for x in operands]
    constants, rows = partition(loop.constant(operands), strong[loop.states :])
    return [x.squeeze(loop.rank) for x in constants], strong[: loop.states], rows


def _room(types: Sequence[Any], leading: Shape = ()) -> Arrays:
    return [lax.empty(leading + x.shape, x.dtype) for x in types]
