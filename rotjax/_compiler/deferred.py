"""A `Loop` as one JAX primitive, which takes its form only when JAX lowers it for a platform.

By then every `vmap` and every derivative has been applied. So a program is tuned for the machine
that will run it, wherever it was traced, and a derivative is rewritten like any other step.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from rotjax._compiler import schedules
from rotjax._compiler.loop import Loop, merge, partition, trace
from rotjax._compiler.scalar_graph import has_events

_LOOP = Primitive("rotjax_loop")
_LOOP.multiple_results = True

Flags = tuple[bool, ...]


def bind(loop: Loop, operands: Sequence[Any]) -> list[Array]:
    """The results of a loop."""
    return _LOOP.bind(*operands, **loop._asdict())


def _run(platform: str, *operands: Array, **params: Any) -> list[Array]:
    return schedules.run(platform, Loop(**params), operands)


@_LOOP.def_impl
def _(*operands: Array, **params: Any) -> list[Array]:
    return jax.jit(functools.partial(_run, jax.default_backend(), **params))(*operands)


@_LOOP.def_abstract_eval
def _(*operands: Any, **params: Any) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in Loop(**params).result_types(operands)]


mlir.register_lowering(_LOOP, mlir.lower_fun(functools.partial(_run, "other")))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_LOOP, mlir.lower_fun(functools.partial(_run, _platform)), _platform)


def _with_batch_axis(
    _: Any, operands: Sequence[Array], axes: Sequence[Any], **params: Any
) -> tuple:
    loop, pairs = Loop(**params), zip(operands, axes, strict=True)
    if all(axis is None for axis in axes):
        results = bind(loop, operands)
        return results, [None] * len(results)
    leading = [jnp.expand_dims(x, 0) if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs]
    results = bind(loop._replace(rank=loop.rank + 1), leading)
    return results, [0] * len(results)


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = others[-1]  # what comes before it differs between versions of JAX
    if not any(used):
        return [False] * len(equation.invars), None
    loop = Loop(**equation.params)
    outputs = tuple(partition(used[loop.states :], loop.outputs)[0])
    kept = partition([True] * loop.states + used[loop.states :], equation.outvars)[0]
    params = loop._replace(outputs=outputs)._asdict()
    return [True] * len(equation.invars), equation.replace(outvars=kept, params=params)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple:
    """One loop stores the state before each row, and a second, linear one recomputes the rest."""
    loop = Loop(**params)
    rows = primals[loop.states :]
    linear, given, found = _linearized(loop, tuple(type(x) is not ad.Zero for x in tangents))
    results = bind(_recording(loop), primals)
    results, earlier = results[: len(found)], results[len(found) :]
    moving = list(map(ad.instantiate_zeros, partition(given, tangents)[0]))
    changes = bind(linear, [*moving, *earlier, *rows])
    fixed = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in partition(found, results)[1]]
    return results, merge(found, changes, fixed)


@functools.lru_cache(maxsize=64)
def _recording(loop: Loop) -> Loop:
    step = trace(lambda *args: [*loop(*args), *args[: loop.states]], loop.step.in_avals)
    return loop.with_step(step, loop.states)


@functools.lru_cache(maxsize=64)
def _linearized(loop: Loop, given: Flags) -> tuple[Loop, Flags, Flags]:
    """The loop of the tangents, and which operands and which results have one."""
    count = sum(given)
    found: list[bool] = []

    def step(*args: Array) -> list[Array]:
        moving, fixed = partition(given, args[count:])

        def advance(*moving: Array) -> list[Array]:
            results = loop(*merge(given, moving, fixed))
            found.extend(map(_has_tangent, results))
            found[: loop.states] = map(max, found[: loop.states], given)
            return partition(found, results)[0]

        return jax.jvp(advance, moving, list(args[:count]))[1]

    types = loop.step.in_avals
    traced = trace(step, [*partition(given, types)[0], *types])
    reached = (*found[: loop.states], *given[loop.states :])
    if reached != given:  # a tangent has spread to more of the state
        return _linearized(loop, reached)
    linear = loop.with_step(traced, sum(given[: loop.states]))
    # As scalars, thousands of values would pass between branches, which takes XLA minutes.
    return linear._replace(rewrite=loop.rewrite and not has_events(loop.step)), given, tuple(found)


def _has_tangent(value: Any) -> bool:
    return isinstance(value, ad.JVPTracer) and type(value.tangent) is not ad.Zero


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    loop = Loop(**params)
    states, rank = loop.states, loop.rank
    unknown = tuple(map(ad.is_undefined_primal, operands))
    types = [x.aval if linear else x for x, linear in zip(operands, unknown, strict=True)]
    linear, given = unknown[states:], tuple(type(x) is not ad.Zero for x in cotangents[states:])
    wanted, known = partition(linear, types[states:])
    summed = tuple(x.shape[rank] == 1 for x in wanted)
    sums = [
        jnp.zeros((1,) * rank + x.shape[rank + 1 :], x.dtype) for x in partition(summed, wanted)[0]
    ]
    start = [*map(ad.instantiate_zeros, cotangents[:states]), *sums]
    clock = jnp.zeros((1,) * rank + (loop.sizes(types)[1], 0), bool)  # keeps the number of rows
    rows = [*known, *partition(given, cotangents[states:])[0], clock]
    results = bind(_transposed(loop, linear, summed, given), start + rows)

    totals = [jnp.expand_dims(x, rank) for x in results[states : len(start)]]
    by_rows = merge(linear, merge(summed, totals, results[len(start) :]), known)
    return [
        _summed_to(like.shape, x) if is_linear else None
        for x, like, is_linear in zip(results[:states] + by_rows, types, unknown, strict=True)
    ]


@functools.lru_cache(maxsize=64)
def _transposed(loop: Loop, linear: Flags, summed: Flags, given: Flags) -> Loop:
    """The backward loop. The cotangent of a row that holds for all is `summed` in its state."""
    states = loop.states
    state, row = loop.step.in_avals[:states], loop.step.in_avals[states:]
    wanted, known = partition(linear, row)
    outputs = partition(given, loop.kept(loop.step.out_avals)[states:])[0]
    groups = state, partition(summed, wanted)[0], known, outputs, [jnp.zeros(0, bool)]
    types, structure = jax.tree.flatten(tuple(map(list, groups)))

    def step(*args: Array) -> list[Array]:
        later, sums, known, by_outputs, _ = jax.tree.unflatten(structure, args)

        def forward(state: list[Array], row: list[Array]) -> list[Array]:
            results = loop(*state, *merge(linear, row, known))
            return results[:states] + partition(given, results[states:])[0]

        earlier, by_row = jax.linear_transpose(forward, later, wanted)(later + by_outputs)
        terms, each = partition(summed, by_row)
        return [*earlier, *map(jnp.add, sums, terms), *each]

    backward = loop.with_step(trace(step, types), states + sum(summed))
    return backward._replace(reverse=not loop.reverse)


def _summed_to(shape: tuple[int, ...], array: Array) -> Array:
    shared = tuple(axis for axis, size in enumerate(shape) if size != array.shape[axis])
    return array.sum(shared, keepdims=True) if shared else array


batching.fancy_primitive_batchers[_LOOP] = _with_batch_axis
partial_eval.dce_rules[_LOOP] = _without_unused
ad.primitive_jvps[_LOOP] = _jvp
ad.primitive_transposes[_LOOP] = _transpose
