"""Associative scans in place of loops: for values, for derivatives, and by the platform."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree

from rotjax._compiler import host, jaxprs, unroll
from rotjax._compiler.batching import row_count
from rotjax._compiler.loop import merge, partition

T = TypeVar("T")


def scan(combine: Callable[[T, T], T], elements: T, rewrite: bool = False) -> T:
    """`lax.associative_scan` of a `combine` of two single elements, whose leaves share a dtype.

    It loops over Sklansky's levels, where JAX's scan would compile `combine` twice for each.
    `rewrite` makes that scalar code.
    """
    count = len(jax.tree.leaves(elements)[0])
    if count < 2:
        return elements
    # As one vector, an element takes one launch to read and one to write.
    unravel = ravel_pytree(jax.tree.map(lambda x: x[0], elements))[1]
    pairs = jnp.arange(count // 2, dtype=jnp.int32)

    def ravel(element: T) -> Array:
        return ravel_pytree(element)[0]

    def join(earlier: Array, later: Array) -> Array:
        return ravel(combine(unravel(earlier), unravel(later)))

    def level(vectors: Array, span: Array) -> tuple[Array, None]:
        # Each group of 2·span elements joins the last of its first half to all of its second.
        middle = pairs // span * 2 * span + span
        later = middle + pairs % span
        operands = (vectors.at[places].get(mode="clip") for places in (middle - 1, later))
        joined = jax.vmap(functools.partial(unroll.call, join) if rewrite else join)(*operands)
        return vectors.at[later].set(joined, mode="drop", unique_indices=True), None

    spans = 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    return jax.vmap(unravel)(lax.scan(level, jax.vmap(ravel)(elements), spans)[0])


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
