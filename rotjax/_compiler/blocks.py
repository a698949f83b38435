"""Kernels on batches, in the forms that suit a CPU at each size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler.tiles import natively

_BLOCK = 250
_ONE_THREAD = range(256, 8192)  # elements; XLA would wake threads, which takes longer than the work


def blockwise(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A jitted kernel whose arrays share their batch axes; the first has two more axes.

    XLA's CPU backend gives each intermediate of a long formula its own batch-sized buffer. Blocks
    keep those in the cache, which is about three times faster.
    """

    def in_blocks(*arrays: Array) -> Any:
        batch = arrays[0].shape[:-2]
        size = math.prod(batch)

        def cut(array: Array) -> Array:
            core = array.shape[len(batch) :]
            padding = [(0, -size % _BLOCK)] + [(0, 0)] * len(core)
            return jnp.pad(array.reshape(size, *core), padding, "edge").reshape(-1, _BLOCK, *core)

        def rejoin(blocks: Array) -> Array:
            core = blocks.shape[2:]
            return blocks.reshape(-1, *core)[:size].reshape(batch + core)

        return jax.tree.map(rejoin, lax.map(lambda block: kernel(*block), list(map(cut, arrays))))

    return jax.jit(_on_cpu(kernel, in_blocks, 2, lambda size: size >= 8 * _BLOCK))


def unthreaded(rank: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit a short kernel of one array with `rank` axes after its batch. Few run on one thread."""

    def decorate(kernel: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(kernel)
        def chosen(array: Array) -> Any:
            tuned = _suits(array, rank, _ONE_THREAD.__contains__)
            return (alone if tuned else kernel)(array)

        alone = _on_cpu(kernel, functools.partial(natively, kernel), rank, _ONE_THREAD.__contains__)
        return jax.jit(chosen)

    return decorate


def shared_in_derivatives(*entries: Array) -> tuple[Array, ...]:
    """The same batches of numbers. In a derivative, a CPU computes them and their tangents once.

    XLA would repeat that work in each kernel that needs it, and then find those worth threads.
    """
    return _shared(entries) if _suits(entries[0], 0, _ONE_THREAD.__contains__) else entries


@jax.custom_jvp
def _shared(entries: tuple[Array, ...]) -> tuple[Array, ...]:
    return entries


@_shared.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    def stored(entries: tuple[Array, ...]) -> tuple[Array, ...]:
        return lax.platform_dependent(entries, cpu=lax.optimization_barrier, default=tuple)

    return stored(*primals), stored(*tangents)


def _on_cpu(
    kernel: Callable[..., Any], form: Callable[..., Any], rank: int, sizes: Callable[[int], bool]
) -> Callable[..., Any]:
    """A kernel that takes another form on a CPU, for batches of some sizes."""

    @jax.custom_batching.custom_vmap
    def values(*arrays: Array) -> Any:
        if not _suits(arrays[0], rank, sizes):
            return kernel(*arrays)
        return lax.platform_dependent(*arrays, cpu=form, default=kernel)

    @values.def_vmap
    def vmapped(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(mapped, arrays, strict=True)
        result = values(*(x if has_axis else lax.broadcast(x, (size,)) for has_axis, x in pairs))
        return result, jax.tree.map(lambda _: True, result)

    # custom_vmap has no reverse mode, so derivatives go through the plain kernel.
    differentiable = jax.custom_jvp(lambda *arrays: values(*arrays))
    differentiable.defjvp(functools.partial(jax.jvp, kernel))
    return differentiable


def _suits(array: Array, rank: int, sizes: Callable[[int], bool]) -> bool:
    size = math.prod(array.shape[: array.ndim - rank])
    return not jax.export.is_symbolic_dim(size) and sizes(size)
