"""A step `(state, row) -> (state, output)`, as straight-line scalar code or as it was written."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler.emitters import Operations
from rotjax._compiler.nodes import Node, assemble, flat, splits, value_of
from rotjax._compiler.scalar_graph import Graph, TooLarge
from rotjax._compiler.settings import setting, warn_of_fallback

Step = Callable[[Any, Any], tuple[Any, Any]]


class Plain:
    """The step as it was written. Its `constants` are the values that hold for every row."""

    def __init__(self, step: Callable[..., Any], effects: bool) -> None:
        self.advance: Callable[[Any, Any, Any], tuple[Any, Any]] = jax.jit(step)
        self.hoist: Callable[[Any], Any] = lambda constants: constants
        self.effects = effects

    def split(self, state: Any) -> Any:
        """The state in the form that `advance(hoist(constants), state, row)` takes and returns."""
        return state

    def join(self, parts: Any) -> Any:
        """The inverse of `split`."""
        return parts


class Rewritten(Plain):
    """The step as scalar operations. What depends on the constants alone is done by `hoist`."""

    def __init__(self, traced: Any, args: tuple, result: tuple, emitter: Operations) -> None:
        graph = Graph(emitter)
        arguments = [graph.inputs(var.aval) for var in traced.invars]
        shared = len(jax.tree.leaves(args[0]))
        self._constants, self._inputs = flat(arguments[:shared]), flat(arguments[shared:])
        self._outputs = flat(graph.inline(traced, arguments))
        self._emitter, (self._state, self._output) = emitter, result

        moving = set(self._inputs)
        self._once: list[Node] = []
        self._each_row: list[Node] = []
        for node in graph.operations(self._outputs):
            if not moving.isdisjoint(node.sources):
                moving.add(node)
            (self._each_row if node in moving else self._once).append(node)
        needed = itertools.chain(self._outputs, *(node.sources for node in self._each_row))
        self._hoisted = [x for x in dict.fromkeys(needed) if type(x) is Node and x not in moving]

        self.hoist, self.advance, self.effects = jax.jit(self._hoist), jax.jit(self._advance), False
        # Now, so that a failure can still fall back. JAX keeps these traces.
        parts = jax.eval_shape(self.split, args[1])
        self.advance.eval_shape(self.hoist.eval_shape(args[0]), parts, args[2])

    def split(self, state: Any) -> list[Array]:
        leaves = map(jnp.asarray, jax.tree.leaves(state))
        return [part for x in leaves for part in (self._emitter.entries(x) if splits(x) else [x])]

    def join(self, parts: Any) -> Any:
        return _from_parts(self._state, iter(parts))

    def _hoist(self, constants: Any) -> list[Array]:
        values = dict(zip(self._constants, self.split(constants), strict=True))
        self._emitter.emit(self._once, self._hoisted, values)
        return [values[node] for node in self._hoisted]

    def _advance(self, hoisted: list[Array], parts: list[Array], row: Any) -> tuple[Any, Any]:
        given = hoisted + parts + self.split(row)
        values = dict(zip(self._hoisted + self._inputs, given, strict=True))
        self._emitter.emit(self._each_row, self._outputs, values)
        results = [jnp.asarray(value_of(x, values)) for x in self._outputs]
        return results[: len(parts)], _from_parts(self._output, iter(results[len(parts) :]))


def build(
    step: Callable[..., Any], constants: Any, state: Any, row: Any, emitter: Operations | None
) -> Plain:
    """The program of `step(constants, state, row)`, for arguments of these shapes and dtypes.

    It is plain without an emitter, for a step with effects, and wherever the rewrite fails.
    """
    if setting("jax_disable_jit"):
        return Plain(step, effects=True)
    args = jax.tree.map(_shape_of, (constants, state, row))
    traced, result = jax.make_jaxpr(step, return_shape=True)(*args)
    plain = Plain(step, bool(traced.effects))
    if plain.effects or emitter is None:
        return plain
    try:
        return Rewritten(traced, args, result, emitter)
    except TooLarge:
        return plain
    except Exception as error:
        warn_of_fallback(error)
        return plain


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _from_parts(like: Any, parts: Iterator[Array]) -> Any:
    def leaf(x: Any) -> Array:
        if not splits(x):
            return next(parts)
        if not x.size:
            return jnp.zeros(x.shape, x.dtype)
        return assemble(x.shape, *itertools.islice(parts, x.size))

    return jax.tree.map(leaf, like)
