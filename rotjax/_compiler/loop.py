"""A scan over a batch of streams, traced but not yet shaped for any platform."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from rotjax._compiler import jaxprs
from rotjax._compiler.batching import row_count


class Loop(NamedTuple):
    """What a scan does. Its operands are the state's leaves and then those of the rows.

    Every operand starts with the batch axes, and a row's then has the time axis. Any of these may
    have length 1. The results are the last state and the outputs, with all those axes in full.

    Attributes:
        step: `(*state, *row) -> (*state, *outputs)`, for one row of one stream.
        states: The number of the state's leaves.
        outputs: Which of the step's outputs are kept.
        rank: The number of batch axes.
        rewrite: Whether to make the step scalar code.
    """

    step: jaxprs.Jaxpr
    states: int
    outputs: tuple[int, ...]
    rank: int
    reverse: bool
    rewrite: bool

    @classmethod
    def of(cls, step: jaxprs.Jaxpr, states: int, reverse: bool, rewrite: bool) -> "Loop":
        """For one stream, with all of the step's outputs."""
        return cls(step, states, (), 0, reverse, rewrite).with_step(step, states)

    def with_step(self, step: jaxprs.Jaxpr, states: int) -> "Loop":
        """A loop like this one that does other work."""
        outputs = tuple(range(len(step.out_avals) - states))
        return self._replace(step=step, states=states, outputs=outputs)

    def __call__(self, *operands: Any) -> list[Any]:
        """One row of one stream."""
        return self.kept(_as_function(self.step)(*operands))

    def kept(self, results: Sequence[Any]) -> list[Any]:
        """The state and the kept outputs, among all that the step returns."""
        return [*results[: self.states], *(results[self.states + i] for i in self.outputs)]

    def sizes(self, operands: Sequence[Any]) -> tuple[tuple[int, ...], int]:
        """The batch shape, and the number of rows."""
        batch = jnp.broadcast_shapes((1,) * self.rank, *(x.shape[: self.rank] for x in operands))
        return batch, row_count(operands[self.states :], self.rank)

    def constant(self, operands: Sequence[Any]) -> tuple[bool, ...]:
        """For each leaf of the rows, whether a single row of it holds for all."""
        return tuple(x.shape[self.rank] == 1 for x in operands[self.states :])

    def result_types(self, operands: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of the results."""
        batch, length = self.sizes(operands)
        return [
            jax.ShapeDtypeStruct(batch + (length,) * (i >= self.states) + x.shape, x.dtype)
            for i, x in enumerate(self.kept(self.step.out_avals))
        ]


def trace(function: Callable[..., Sequence[Array]], types: Sequence[Any]) -> jaxprs.Jaxpr:
    """The program of a function of arrays like these."""
    return jax.make_jaxpr(function)(*map(type_of, types))


def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """A value's shape and dtype, and whether that is weak."""
    aval = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def partition(flags: Sequence[bool], items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The items whose flag is set, and the others."""
    pairs = list(zip(flags, items, strict=True))
    return [x for flag, x in pairs if flag], [x for flag, x in pairs if not flag]


def merge(flags: Sequence[bool], flagged: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The inverse of `partition`."""
    sources = iter(others), iter(flagged)
    return [next(sources[flag]) for flag in flags]


@functools.lru_cache(maxsize=64)
def _as_function(step: jaxprs.Jaxpr) -> Callable[..., list[Any]]:
    return jax.jit(jaxpr_as_fun(step))  # so that JAX keeps what it derives from the step
