"""Steps that call a user's functions, known by what they compute.

A function can close over anything and change between calls, and an object that is callable may
hold more than arrays. So such a step is traced anew for each model that is built, and shares its
compiled programs with any other step whose trace is the same.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import Partial

from rotjax._compiler import jaxprs
from rotjax._compiler.settings import setting, warn_of_fallback


def traced_step(
    function: Callable[..., Any], model: Any, state: Any, rows: Any, rank: int, memo: dict
) -> Partial:
    """`function(model, state, row)` as a step for `sweep`, with `rank` batch axes.

    The model may hold leaves of any kind; only its arrays become the step's. `memo` holds the
    traces of one model.
    """
    leaves, structure = jax.tree.flatten(model)
    is_array = [isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves]
    arrays = [leaf for leaf, array in zip(leaves, is_array, strict=True) if array]
    rest = [None if array else leaf for leaf, array in zip(leaves, is_array, strict=True)]

    def step(arrays: list[Any], state: Any, row: Any) -> Any:
        given = iter(arrays)
        whole = [next(given) if array else x for x, array in zip(rest, is_array, strict=True)]
        return function(jax.tree.unflatten(structure, whole), state, row)

    if setting("jax_disable_jit"):
        return Partial(step, arrays)
    shapes = _without_axes(arrays, 0), _without_axes(state, rank), _without_axes(rows, rank + 1)
    flat_shapes, tree = jax.tree.flatten(shapes)
    key = (
        function,
        tree,
        tuple(flat_shapes),
        setting("jax_enable_x64"),
        jaxprs.outside_transformations(),
    )
    if key not in memo:
        jaxpr, result = jax.make_jaxpr(step, return_shape=True)(*shapes)
        try:
            trace = _Trace(jaxpr, tree, jax.tree.structure(result))
        except Exception as error:
            warn_of_fallback(error)
            return Partial(step, arrays)
        if trace.closes_over_tracers:
            return Partial(trace, arrays)
        memo[key] = _first_alike(trace)
    return Partial(memo[key], arrays)


class _Trace:
    """A traced function that equals any other of the same computation."""

    def __init__(self, jaxpr: jaxprs.Jaxpr, arguments: Any, result: Any) -> None:
        self._call, self._result = jaxpr_as_fun(jaxpr), result
        self._identity: Hashable = jaxprs.fingerprint(jaxpr), arguments, result
        self._hash, self.has_effects = hash(self._identity), bool(jaxpr.effects)
        values = jaxprs.constants(jaxpr).values()
        self.closes_over_tracers = any(isinstance(x, jax.core.Tracer) for x in values)

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self._result, self._call(*jax.tree.leaves(args)))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Trace) and self._identity == other._identity)


@functools.lru_cache(maxsize=128)
def _first_alike(trace: _Trace) -> _Trace:
    """One object for equal traces, so that JAX's caches compare them at once."""
    return trace


def _without_axes(tree: Any, count: int) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[count:], dtype)

    return jax.tree.map(shape, tree)
