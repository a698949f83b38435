"""Calls and loops over small arrays, compiled as straight-line scalar code.

The results are those of the plain JAX forms. Under `vmap` each scalar becomes one contiguous
vector across the batch, which is the layout that SIMD units and accelerators want.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import deferred, jaxprs, schedules
from rotjax._compiler.batching import for_any_stream, row_count
from rotjax._compiler.loop import Loop, type_of
from rotjax._compiler.scalar_graph import event
from rotjax._compiler.settings import setting

T = TypeVar("T")
Step = Callable[[Any, Any], tuple[Any, Any]]


def call(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`."""
    row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], args)
    _, results = scan(lambda _, args: (None, function(*args)), None, row)
    return jax.tree.map(lambda leaf: leaf[0], results)


def when(condition: Array, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if the condition holds, else `state`. For dear work that is seldom due."""

    def skip(state: T) -> T:
        return state

    # Under vmap the inner branch becomes a select, which the outer one spares when it can.
    guarded = functools.partial(lax.cond, condition, function, skip)
    return lax.cond(event(for_any_stream, condition), guarded, skip, state)


def repeat(count: int, function: Callable[[T], T], state: T) -> T:
    """`function` applied `count` times, and compiled once."""
    return scan(lambda state, _: (function(state), None), state, np.zeros((count, 0), bool))[0]


def scan(
    step: Step, state: T, rows: Any, reverse: bool = False, rewrite: bool = True
) -> tuple[T, Any]:
    """`lax.scan`, in which a leaf of `rows` with a single row holds for every step.

    Derivatives store the state of each step and recompute the rest. A step that is a `Partial` is
    traced and rewritten once, for any number of rows.
    """
    if not setting("jax_disable_jit"):
        traced, operands = _trace(step, state, rows, 0)
        if not traced.step.effects:  # which must not happen twice
            loop = Loop.of(traced.step, len(jax.tree.leaves(state)), reverse, rewrite)
            return jax.tree.unflatten(traced.results, deferred.bind(loop, operands))
    length = row_count(rows, 0)
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape[1:])), rows)
    return lax.scan(step, state, rows, length, reverse)


def scan_first(
    count: Array, step: Step, state: T, rows: Any, rank: int, reverse: bool, rewrite: bool
) -> tuple[T, Any]:
    """`scan` over the first `count` rows of a batch, for the default device. No derivatives."""
    traced, operands = _trace(step, state, rows, rank)
    loop = Loop.of(traced.step, len(jax.tree.leaves(state)), reverse, rewrite)._replace(rank=rank)
    platform = jax.default_backend()
    return jax.tree.unflatten(traced.results, schedules.run(platform, loop, operands, count))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    step: jaxprs.Jaxpr
    results: Any  # the structure of `(state, output)`
    closed_over: tuple[Any, ...]  # tracers, which the step takes last


def _trace(step: Step, state: Any, rows: Any, rank: int) -> tuple[_Traced, list[Array]]:
    """A step's program, and the operands of its `Loop`."""

    def without_axes(count: int, tree: Any) -> Any:
        types = jax.tree.map(type_of, tree)
        return jax.tree.map(lambda x: x.update(shape=x.shape[count:]), types)

    bound = step if isinstance(step, Partial) else Partial(step)
    types = without_axes(rank, state), without_axes(rank + 1, rows), without_axes(0, bound)
    traced = _kept_trace.eval_shape(*types) if bound is step else _new_trace(*types)
    constants = [*jax.tree.leaves(bound), *traced.closed_over]
    single = [jnp.expand_dims(x, range(rank + 1)) for x in constants]
    return traced, [*map(jnp.asarray, jax.tree.leaves((state, rows))), *single]


def _new_trace(*args: Any) -> _Traced:
    call = jax.make_jaxpr(lambda state, row, step: step(state, row), return_shape=True)
    jaxpr, results = call(*jax.tree.map(type_of, args))
    jaxpr, tracers = jaxprs.with_tracers_last(jaxpr)
    return _Traced(jaxpr, jax.tree.structure(results), tracers)


# Only traced: JAX's cache of traces knows which settings and types tell programs apart.
_kept_trace = jax.jit(_new_trace)
