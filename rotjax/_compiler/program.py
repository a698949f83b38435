"""A loop's step in the form that XLA gets: as straight-line scalar code, or as it was written."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler.emitters import Operations
from rotjax._compiler.loop import Loop, merge, partition, type_of
from rotjax._compiler.nodes import Node, assemble, flat, splits, value_of
from rotjax._compiler.scalar_graph import Graph, TooLarge
from rotjax._compiler.settings import warn_of_fallback

Arrays = list[Array]


class Plain:
    """The step as it was written. Its constants are the leaves of the rows that hold for all."""

    is_scalar = False  # whether every operation was rewritten

    def __init__(self, loop: Loop, constant: Sequence[bool]) -> None:
        def advance(constants: Arrays, state: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            results = loop(*state, *merge(constant, constants, row))
            return results[: loop.states], results[loop.states :]

        self.advance: Callable[[Arrays, Arrays, Arrays], tuple[Arrays, Arrays]] = advance
        self.hoist: Callable[[Arrays], Arrays] = list
        self.unchanged = [False] * loop.states  # the leaves of the state that are known to be

    def split(self, state: Arrays) -> Arrays:
        """The state in the form that `advance(hoist(constants), state, row)` takes and returns."""
        return state

    def join(self, parts: Arrays) -> Arrays:
        """The inverse of `split`."""
        return parts


class Rewritten(Plain):
    """The step as scalar operations. What depends on the constants alone is done by `hoist`.

    If `due` is True it does not ask whether any stream has a `when` due. If it is False it skips
    each `when`, and has a last output that says whether one was due.
    """

    def __init__(
        self, loop: Loop, constant: Sequence[bool], emitter: Operations, due: bool | None
    ) -> None:
        graph, states = Graph(emitter, due), loop.states
        arguments = list(map(graph.inputs, loop.step.in_avals))
        constants, row = partition(constant, arguments[states:])
        self._constants, self._inputs = flat(constants), flat(arguments[:states] + row)
        results = loop.kept(graph.inline(loop.step, arguments))
        self._outputs = flat(results)
        self.unchanged = [flat([results[i]]) == flat([arguments[i]]) for i in range(states)]
        types = list(map(type_of, loop.kept(loop.step.out_avals)))
        if due is False:
            self._outputs.append(graph.any_event())
            types.append(jax.ShapeDtypeStruct((), bool))
        self._emitter, self._state, self._output = emitter, types[:states], types[states:]
        self.is_scalar = graph.is_scalar

        moving = set(self._inputs)
        self._once: list[Node] = []
        self._each_row: list[Node] = []
        for node in graph.operations(self._outputs):
            if not moving.isdisjoint(node.sources):
                moving.add(node)
            (self._each_row if node in moving else self._once).append(node)
        needed = itertools.chain(self._outputs, *(node.sources for node in self._each_row))
        self._hoisted = [x for x in dict.fromkeys(needed) if type(x) is Node and x not in moving]

        self.hoist, self.advance = jax.jit(self._hoist), jax.jit(self._advance)
        # Now, so that a failure can still fall back. JAX keeps these traces.
        constants, row = partition(constant, list(map(_strong, loop.step.in_avals[states:])))
        parts = jax.eval_shape(self.split, list(map(_strong, self._state)))
        self.advance.eval_shape(self.hoist.eval_shape(constants), parts, row)

    def split(self, state: Arrays) -> Arrays:
        return [part for x in state for part in (self._emitter.entries(x) if splits(x) else [x])]

    def join(self, parts: Arrays) -> Arrays:
        return _from_parts(self._state, iter(parts))

    def _hoist(self, constants: Arrays) -> Arrays:
        values = dict(zip(self._constants, self.split(constants), strict=True))
        self._emitter.emit(self._once, self._hoisted, values)
        return [values[node] for node in self._hoisted]

    def _advance(self, hoisted: Arrays, parts: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
        given = hoisted + parts + self.split(row)
        values = dict(zip(self._hoisted + self._inputs, given, strict=True))
        self._emitter.emit(self._each_row, self._outputs, values)
        results = [jnp.asarray(value_of(x, values)) for x in self._outputs]
        return results[: len(parts)], _from_parts(self._output, iter(results[len(parts) :]))


@functools.lru_cache(maxsize=64)
def build(
    loop: Loop, constant: tuple[bool, ...], emitter: Operations | None, due: bool | None = None
) -> Plain:
    """The program of a loop's step.

    It is plain without an emitter, for a step with effects, and wherever the rewrite fails.
    """
    if emitter and loop.rewrite and not loop.step.effects:
        try:
            return Rewritten(loop, constant, emitter, due)
        except TooLarge:
            pass
        except Exception as error:
            warn_of_fallback(error)
    return Plain(loop, constant)


def _strong(like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, like.dtype)


def _from_parts(types: Sequence[Any], parts: Iterator[Array]) -> Arrays:
    def leaf(x: Any) -> Array:
        if not splits(x):
            return next(parts)
        if not x.size:
            return jnp.zeros(x.shape, x.dtype)
        return assemble(x.shape, *itertools.islice(parts, x.size))

    return list(map(leaf, types))
