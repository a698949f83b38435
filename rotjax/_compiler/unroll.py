"""Calls and loops over small arrays, compiled as straight-line scalar code.

The results are those of the plain JAX forms. Under `vmap` each scalar becomes one contiguous
vector across the batch, which is the layout that SIMD units and accelerators want.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler.scalar_graph import Graph, Node, assemble, objects, splits

T = TypeVar("T")

# XLA's CPU backend recomputes a shared value in each of its users. A barrier keeps the value
# instead, which pays once it took this many operations.
_WORTH_KEEPING = 5


def _parts(tree: Any) -> list[Array]:
    """The scalars of a tree's arrays, in order."""
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    return [part for x in leaves for part in (jnp.unstack(x.ravel()) if splits(x) else [x])]


def _from_parts(like: Any, parts: Iterator[Array]) -> Any:
    def leaf(x: Any) -> Array:
        if not splits(x):
            return next(parts)
        if not x.size:
            return jnp.zeros(x.shape, x.dtype)
        return assemble(x.shape, *itertools.islice(parts, x.size))

    return jax.tree.map(leaf, like)


class _Program:
    """A function from the scalars of its arguments to the scalars of its result."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        traced, self.result = jax.make_jaxpr(function, return_shape=True)(*args)
        graph = Graph()
        arguments = [
            objects((graph.node(None) for _ in range(aval.size)), aval.shape)
            if splits(aval)
            else graph.node(None)
            for aval in traced.in_avals
        ]
        self._inputs = list(graph.nodes)
        self._outputs = [
            part
            for value in graph.inline(traced, arguments)
            for part in ([value] if isinstance(value, Node) else value.flat)
        ]
        self._uses = collections.Counter(part for part in self._outputs if isinstance(part, Node))
        for node in reversed(graph.nodes):
            if node in self._uses:
                self._uses.update({arg for arg in node.args if isinstance(arg, Node)})
        self._nodes = [node for node in graph.nodes if node.op and node in self._uses]
        self._known: dict[Node, Any] = {}

    def hoist(self) -> None:
        """Evaluate now whatever does not depend on the arguments."""
        self._evaluate(self._known)

    def __call__(self, parts: list[Array]) -> list[Array]:
        values = self._known | dict(zip(self._inputs, parts, strict=True))
        self._evaluate(values)
        return [values[x] if isinstance(x, Node) else jnp.asarray(x) for x in self._outputs]

    def _evaluate(self, values: dict[Node, Any]) -> None:
        keep = jax.default_backend() == "cpu"
        work: dict[Node, int] = collections.defaultdict(int)
        for node in self._nodes:
            sources = [arg for arg in node.args if isinstance(arg, Node)]
            if node in values or node.op is None or not all(s in values for s in sources):
                continue
            values[node] = node.op(*(values[x] if isinstance(x, Node) else x for x in node.args))
            if keep and node.scalar_rule:
                work[node] = (_WORTH_KEEPING if node.op is lax.select_n else 1) + sum(
                    work[source] for source in sources
                )
                if self._uses[node] > 1 and work[node] >= _WORTH_KEEPING:
                    values[node], work[node] = lax.optimization_barrier(values[node]), 0


def call(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`."""
    program = _Program(function, *args)
    return _from_parts(program.result, iter(program(_parts(args))))


def when(condition: Array, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if the condition holds, else `state`."""
    program = _Program(function, state)
    parts = lax.cond(condition, program, lambda parts: parts, _parts(state))
    return _from_parts(program.result, iter(parts))


def repeat(count: int, function: Callable[[T], T], state: T) -> T:
    """`function` applied `count` times, and compiled once."""
    program = _Program(function, state)
    parts, _ = lax.scan(lambda parts, _: (program(parts), None), _parts(state), length=count)
    return _from_parts(program.result, iter(parts))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any, reverse: bool = False
) -> tuple[T, Any]:
    """`lax.scan`, in which a leaf of `rows` with a single row holds for every step.

    Reverse-mode derivatives store the state of each step and recompute the rest.
    """
    leaves, structure = jax.tree.flatten(rows)
    length = next((len(leaf) for leaf in leaves if len(leaf) != 1), 1)
    varying = {i: leaf for i, leaf in enumerate(leaves) if len(leaf) == length}

    def full_step(state: T, row: dict[int, Array]) -> tuple[T, Any]:
        whole = [row[i] if i in row else leaf[0] for i, leaf in enumerate(leaves)]
        return step(state, jax.tree.unflatten(structure, whole))

    row_shapes = {i: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for i, x in varying.items()}
    program = _Program(full_step, state, row_shapes)
    program.hoist()
    state_shapes, output_shapes = program.result

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(parts: list[Array], row: dict[int, Array]) -> tuple[list[Array], Any]:
        results = program(parts + _parts(row))
        return results[: len(parts)], _from_parts(output_shapes, iter(results[len(parts) :]))

    # Outputs are written in place: stacking them would need a transposed copy under vmap.
    def body(carry: tuple[list[Array], Any], numbered: tuple[Array, Any]) -> tuple[Any, None]:
        parts, output = advance(carry[0], numbered[1])
        write = functools.partial(_write, numbered[0])
        return (parts, jax.tree.map(write, carry[1], output)), None

    parts = _parts(state)
    outputs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), output_shapes)
    if length:
        numbered = jnp.arange(length, dtype=jnp.uint32), varying
        (parts, outputs), _ = lax.scan(body, (parts, outputs), numbered, reverse=reverse)
    return _from_parts(state_shapes, iter(parts)), outputs


def _write(index: Array, blank: Array, row: Array) -> Array:
    """Fill one row of zeros. The gradient of overwriting would copy the array at every step."""
    place = blank.at[index]
    fill = place.add if jnp.issubdtype(blank.dtype, jnp.floating) else place.set
    return fill(row, mode="promise_in_bounds", unique_indices=True)
