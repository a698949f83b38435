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
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler.batching import row_count
from rotjax._compiler.emitters import OPERATIONS, Operations
from rotjax._compiler.program import Plain, Step, build
from rotjax._compiler.settings import setting

T = TypeVar("T")


def call(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`."""
    program = build(lambda _, __, args: (None, function(*args)), None, None, args, OPERATIONS)
    return program.advance(program.hoist(None), program.split(None), args)[1]


def when(condition: Array, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if the condition holds, else `state`."""

    def skip(state: T) -> T:
        return state

    # Under vmap the inner branch becomes a select, which the outer one spares when it can.
    guarded = functools.partial(lax.cond, condition, function, skip)
    return lax.cond(_for_any_stream(condition), guarded, skip, state)


def repeat(count: int, function: Callable[[T], T], state: T) -> T:
    """`function` applied `count` times, and compiled once."""
    program = build(lambda _, state, __: (function(state), None), None, state, None, OPERATIONS)
    advance = functools.partial(program.advance, program.hoist(None))
    return program.join(lax.scan(advance, program.split(state), length=count)[0])


def scan(
    step: Step, state: T, rows: Any, reverse: bool = False, emitter: Operations | None = OPERATIONS
) -> tuple[T, Any]:
    """`lax.scan`, in which a leaf of `rows` with a single row holds for every step.

    Reverse-mode derivatives store the state of each step and recompute the rest. A step that is
    a `Partial` is rewritten once, for any number of rows.
    """
    length = row_count(rows, 0)
    program, advance, varying = _prepare(step, state, rows, length, emitter)
    parts = program.split(state)
    if program.effects:  # which must not happen twice
        parts, outputs = lax.scan(advance, parts, varying, length, reverse)
        return program.join(parts), outputs

    # Outputs are written in place: stacking them would need a transposed copy under vmap.
    def body(carry: tuple[Any, Any], numbered: tuple[Array, Any]) -> tuple[Any, None]:
        parts, output = jax.checkpoint(advance, prevent_cse=False)(carry[0], numbered[1])
        return (parts, jax.tree.map(functools.partial(_fill, numbered[0]), carry[1], output)), None

    outputs = _blank_outputs(advance, parts, varying, length, jnp.zeros)
    if length != 0:
        numbered = jnp.arange(length, dtype=jnp.uint32), varying
        (parts, outputs), _ = lax.scan(body, (parts, outputs), numbered, reverse=reverse)
    return program.join(parts), outputs


def scan_first(
    count: Array,
    step: Step,
    state: T,
    rows: Any,
    outputs: Any,
    reverse: bool,
    emitter: Operations | None,
) -> tuple[T, Any]:
    """`scan` over the first `count` rows, into the first rows of `outputs`. No reverse mode."""
    length = len(jax.tree.leaves(rows)[0])
    program, advance, varying = _prepare(step, state, rows, length, emitter)

    def body(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        index = count - 1 - i if reverse else i
        read = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        parts, output = advance(carry[0], jax.tree.map(read, varying))
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return parts, jax.tree.map(write, carry[1], output)

    parts, outputs = lax.fori_loop(
        jnp.zeros_like(count), count, body, (program.split(state), outputs)
    )
    return program.join(parts), outputs


def blank_outputs(step: Step, state: Any, rows: Any, emitter: Operations | None) -> Any:
    """Room for the outputs of `scan_first`."""
    length = len(jax.tree.leaves(rows)[0])
    program, advance, varying = _prepare(step, state, rows, length, emitter)
    return _blank_outputs(advance, program.split(state), varying, length, lax.empty)


@jax.custom_batching.custom_vmap
def _for_any_stream(condition: Array) -> Array:
    return condition


@_for_any_stream.def_vmap
def _(size: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return _for_any_stream(condition.any()), False


def _prepare(step: Step, state: Any, rows: Any, length: int, emitter: Operations | None) -> tuple:
    """The program, its step from `(parts, row of varying)`, and the leaves of `rows` that vary."""
    varying = jax.tree.map(lambda leaf: leaf if leaf.shape[0] == length else None, rows)
    fixed = jax.tree.map(lambda leaf: None if leaf.shape[0] == length else leaf[0], rows)
    row = _row_shapes(varying)
    constants: tuple[Partial | None, Any]
    if isinstance(step, Partial) and not setting("jax_disable_jit"):
        constants = step, fixed
        program = _kept_program.eval_shape(constants, state, row, emitter).program
    else:
        constants = None, fixed
        whole = functools.partial(_whole_row, step=step)
        program = build(whole, constants, state, row, emitter)
    return program, functools.partial(program.advance, program.hoist(constants)), varying


def _whole_row(constants: tuple, state: Any, row: Any, step: Step | None = None) -> Any:
    bound, fixed = constants
    merged = jax.tree.map(
        lambda a, b: b if a is None else a, fixed, row, is_leaf=lambda x: x is None
    )
    return (step or bound)(state, merged)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Kept:
    program: Plain


@jax.jit(static_argnums=3)
def _kept_program(constants: Any, state: Any, row: Any, emitter: Operations | None) -> _Kept:
    """Only traced: JAX's cache of traces knows which settings and types tell programs apart."""
    return _Kept(build(_whole_row, constants, state, row, emitter))


def _row_shapes(rows: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)


def _blank_outputs(advance: Step, parts: Any, rows: Any, length: int, make: Any) -> Any:
    shapes = jax.eval_shape(advance, parts, _row_shapes(rows))[1]
    return jax.tree.map(lambda x: make((length, *x.shape), x.dtype), shapes)


def _fill(index: Array, blank: Array, row: Array) -> Array:
    """Fill one row of zeros. The gradient of overwriting would copy the array at every step."""
    place = blank.at[index]
    fill = place.add if jnp.issubdtype(blank.dtype, jnp.floating) else place.set
    return fill(row, mode="promise_in_bounds", unique_indices=True)
