"""Associative scans in place of loops: for values, for derivatives, and by the platform."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from rotjax._compiler import host, jaxprs
from rotjax._compiler.batching import row_count
from rotjax._compiler.loop import merge, partition

T = TypeVar("T")


def scan(combine: Callable[[T, T], T], elements: T) -> T:
    """`lax.associative_scan` as a loop over Sklansky's levels, for a `combine` of two batches.

    JAX's own scan compiles `combine` twice for each level.
    """
    count = len(jax.tree.leaves(elements)[0])
    pairs = jnp.arange(count // 2, dtype=jnp.int32)

    def level(elements: T, span: Array) -> tuple[T, None]:
        # Each group of 2·span elements joins the last of its first half to all of its second.
        middle = pairs // span * 2 * span + span
        later = middle + pairs % span

        def pick(places: Array) -> T:
            return jax.tree.map(lambda x: x.at[places].get(mode="clip"), elements)

        def put(old: Array, new: Array) -> Array:
            return old.at[later].set(new, mode="drop", unique_indices=True)

        return jax.tree.map(put, elements, combine(pick(middle - 1), pick(later))), None

    spans = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(level, elements, spans)[0] if count > 1 else elements


def zero_of_recurrence(recur: Callable[[Array], Array], like: Any) -> Array:
    """Zeros (count, size) that are known to solve x = recur(x), with that solution's derivatives.

    Row k of `recur(x)` depends on row k − 1 of x alone, and on whatever `recur` closes over.
    """
    jaxpr, closed_over = jaxprs.with_tracers_last(jax.make_jaxpr(recur)(like))
    return _zero(jaxpr, *closed_over)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(jaxpr: jaxprs.Jaxpr, *args: Array) -> Array:
    return jnp.zeros(jaxpr.in_avals[0].shape, jaxpr.in_avals[0].dtype)


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _(jaxpr: jaxprs.Jaxpr, args: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The tangents follow a linear recurrence, which a scan solves."""
    zero, call = _zero(jaxpr, *args), jaxpr_as_fun(jaxpr)
    given = [not isinstance(x, SymbolicZero) for x in tangents]
    moving, fixed = partition(given, args)
    _, inputs = jax.jvp(
        lambda *moving: call(zero, *merge(given, moving, fixed))[0],
        moving,
        partition(given, tangents)[0],
    )
    _, pull_back = jax.vjp(lambda x: call(x, *args)[0], zero)
    units = jnp.eye(zero.shape[1], dtype=zero.dtype)
    matrices = jax.vmap(lambda x: pull_back(jnp.broadcast_to(x, zero.shape))[0], out_axes=1)(units)

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        apply = functools.partial(jnp.matmul, later[0], precision=lax.Precision.HIGHEST)
        return apply(earlier[0]), apply(earlier[1]) + later[1]

    # JAX's scan, since reverse mode keeps less of it and this operation is quick to compile.
    _, changes = lax.associative_scan(compose, (jnp.roll(matrices, 1, 0), inputs[..., None]))
    return zero, changes[..., 0]


def unless_on_cpu(
    parallel: Callable[..., T], sequential: Callable[..., T], batch: tuple[int, ...], *args: Any
) -> T:
    """One of two functions of `(batch, *args)`, by the platform that will run it.

    The last argument holds rows, as in `chunks.sweep`. A scan needs to know their number.
    """
    if jax.export.is_symbolic_dim(row_count(args[-1], len(batch))):
        return sequential(batch, *args)
    # A call that runs here and now has its target, and on a CPU one program for every length.
    if host.drives(batch, args) and jax.device_put(0).device.platform == "cpu":
        return sequential(batch, *args)
    return _by_platform(parallel, sequential, batch, args)


@jax.jit(static_argnums=(0, 1, 2))
def _by_platform(parallel: Callable, sequential: Callable, batch: tuple, args: tuple) -> Any:
    return lax.platform_dependent(
        *args, cpu=functools.partial(sequential, batch), default=functools.partial(parallel, batch)
    )
