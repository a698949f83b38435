"""Long kernels on large batches, a cache-sized block at a time.

XLA's CPU backend gives each intermediate of a long formula its own batch-sized buffer. Blocks
keep those in the cache, which is about three times faster.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_BLOCK = 250


def blockwise(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A jitted kernel whose arrays share their batch axes; the first has two more axes."""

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

    @jax.custom_batching.custom_vmap
    def values(*arrays: Array) -> Any:
        size = math.prod(arrays[0].shape[:-2])
        if jax.export.is_symbolic_dim(size) or size < 8 * _BLOCK:
            return kernel(*arrays)
        return lax.platform_dependent(*arrays, cpu=in_blocks, default=kernel)

    @values.def_vmap
    def vmapped(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(mapped, arrays, strict=True)
        result = values(*(x if has_axis else lax.broadcast(x, (size,)) for has_axis, x in pairs))
        return result, jax.tree.map(lambda _: True, result)

    # custom_vmap has no reverse mode, so derivatives go through the plain kernel.
    differentiable = jax.custom_jvp(lambda *arrays: values(*arrays))
    differentiable.defjvp(functools.partial(jax.jvp, kernel))
    return jax.jit(differentiable)
