"""One row at a time, outside `jit`, where the cost of a call outweighs that of the filter.

So the programs also do the checks and the packing that the host would. Most rows need only a small
one, since XLA takes longer to start a large program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler import host, store
from rotjax._compiler.tiles import natively
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import arguments, packing, passes
from rotjax.imu.report import Output
from rotjax.imu.rows import Row
from rotjax.imu.state import ImuState, to_memory


def suits(state: ImuState, rows: Row) -> bool:
    """Whether this is one known row of one stream."""
    if rows.gyro.shape != (1, 3):
        return False
    leaves, vector = jax.tree.leaves(rows), state._vector()
    alone = vector.ndim == 1 and all(x.shape in ((), (1,), (1, 3)) for x in leaves)
    return alone and host.drives((), [vector, *leaves])


def advance(state: ImuState, rows: Row, wxyz: np.ndarray) -> tuple[ImuState, Output]:
    """The state after the row, and its output in the world to which `wxyz` turns east-north-up."""
    vector, kind = state._vector(), (state._magnetic, state._aided)
    types = tuple((x.shape, x.dtype) for x in (vector, *jax.tree.leaves(rows)))
    after, out, flags = _program((*kind, False), types)(vector, rows, wxyz)
    step_due, invalid = np.asarray(flags)
    if invalid:
        arguments.aligned(to_memory(state), rows)  # which names the wrong value
    if step_due:
        after, out, _ = _program((*kind, True), types)(vector, rows, wxyz)
        after.block_until_ready()  # the caller may fill the same arrays with the next row
    return ImuState._of_vector(after, *kind), out


@functools.cache
def _program(options: tuple[bool, bool, bool], types: tuple) -> Callable[..., Any]:
    return store.kept(_one_row, options)


@jax.jit(static_argnums=0)
def _one_row(options: tuple[bool, bool, bool], *args: Any) -> tuple[Array, Output, Array]:
    magnetic, aided, with_step = options

    def run(vector: Array, rows: Row, wxyz: Array) -> tuple[Array, Output, Array]:
        memory = to_memory(ImuState._of_vector(vector, magnetic, aided))
        memory, rows, _, invalid = arguments.aligned(memory, rows)
        assert invalid is not None
        world = Quaternion._from_quaternion(wxyz)
        if with_step:
            memory, out = passes.causal(memory, rows, world, ())
        else:  # as plain JAX, which starts sooner than a kernel
            memory, out = passes.without_step(world, memory, jax.tree.map(lambda x: x[0], rows))
            out = jax.tree.map(lambda x: x[None], out)
        return packing.pack(memory), out, jnp.stack([memory.strapdown.step_due, invalid])

    return natively(run, *args)
