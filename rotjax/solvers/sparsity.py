"""Which unknowns each residual depends on, and the block-sparse Jacobian with that pattern."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._compiler.control import add_up
from rotjax._compiler.host import namespace
from rotjax._numerics import small
from rotjax._numerics.record import Record, static

_SHORT = 12  # a sum of up to so many terms is quicker written out


class Pattern(Record):
    """The unknowns are one flat tangent: variable after variable, element after element."""

    variables: tuple[tuple[str, int, int], ...] = static()
    """Each variable's name, its number of elements and their tangent size, sorted by name."""
    names: tuple[tuple[str, ...], ...] = static()
    """For each group of factors, the variable of each argument."""
    indices: tuple[tuple[Any, ...], ...]
    """For each group, the element (N,) of each argument."""
    columns: tuple[Any, ...]
    """For each group, the places (N, K) in the tangent of all its arguments."""
    free: Any
    """Where the tangent is not held fixed."""
    clusters: dict[str, Any]
    """For each variable that has them, every element's cluster at each level (L, count)."""
    cluster_counts: tuple[tuple[str, int], ...] = static()
    iterative: bool = static()
    """Whether to use conjugate gradients even on a CPU."""

    @property
    def size(self) -> int:
        """The length of the tangent."""
        return self.free.shape[-1]

    def split(self, vector: Any) -> dict[str, Any]:
        """A flat tangent as an array (count, size) for each variable."""
        starts = _starts(self.variables)
        return {
            name: vector[starts[name] : starts[name] + count * size].reshape(count, size)
            for name, count, size in self.variables
        }

    def gather(self, vector: Any) -> list[Any]:
        """For each group, its arguments' entries (N, K) of a flat tangent."""
        if namespace(vector, self.columns) is np:
            return [vector[columns] for columns in self.columns]
        parts = self.split(jnp.asarray(vector))  # XLA moves whole rows much faster than entries
        return [
            jnp.concatenate([parts[name][index] for name, index in zip(*group, strict=True)], 1)
            for group in zip(self.names, self.indices, strict=True)
        ]

    def collect(self, rows: Sequence[Any]) -> Any:
        """The transpose of `gather`: the sum of what the groups hold for each unknown."""
        if namespace(rows, self.columns) is np:
            return sum(add_up(x, at, self.size) for x, at in zip(rows, self.columns, strict=True))
        like = jax.ShapeDtypeStruct((self.size,), rows[0].dtype)
        return jax.linear_transpose(self.gather, like)(list(rows))[0]


def build_pattern(
    shapes: Mapping[str, tuple[int, int]],
    arguments: Sequence[Sequence[tuple[str, Any]]],
    fixed: Mapping[str, Any],
    iterative: bool = False,
) -> Pattern:
    """From each variable's count and tangent size, and each group's (name, indices) pairs."""
    variables = tuple((name, *shapes[name]) for name in sorted(shapes))
    starts = _starts(variables)
    indices = tuple(tuple(index for _, index in group) for group in arguments)
    xp = namespace(indices, dict(fixed))

    def places(name: str, index: Any) -> Any:
        size = shapes[name][1]
        return starts[name] + size * index[:, None] + np.arange(size, dtype=np.int32)[None]

    held = xp.concatenate([np.zeros(0, np.int32), *(places(*x).ravel() for x in fixed.items())])
    total = sum(count * size for count, size in shapes.values())
    return Pattern(
        variables=variables,
        names=tuple(tuple(name for name, _ in group) for group in arguments),
        indices=indices,
        columns=tuple(xp.concatenate([places(*x) for x in group], 1) for group in arguments),
        free=add_up(xp.ones_like(held), held, total) == 0,
        clusters={},
        cluster_counts=(),
        iterative=iterative,
    )


def _starts(variables: Sequence[tuple[str, int, int]]) -> dict[str, int]:
    ends = itertools.accumulate((count * size for _, count, size in variables), initial=0)
    return {name: start for (name, *_), start in zip(variables, ends, strict=False)}


class Jacobian(Record):
    """J as a dense block (N, m, K) for each group, in NumPy or JAX. Fixed columns are zero."""

    pattern: Pattern
    blocks: tuple[Any, ...]
    units: Any
    """The length of each column, or 1 if it has none."""
    rigid: dict[str, Any]
    """For variables that have them, the tangents (count, size, size) of a motion of them all."""

    @property
    def eps(self) -> float:
        """The precision of the entries."""
        return float(np.finfo(self.blocks[0].dtype).eps)

    @property
    def least_damping(self) -> float:
        """Enough to outweigh rounding, in the entries and in a float64 factorisation."""
        return max((4 * self.eps) ** 2, 8 * float(np.finfo(float).eps))

    def times(self, vector: Any) -> list[Any]:
        """J·vector, as (N, m) for each group."""
        pairs = zip(self.blocks, self.pattern.gather(vector), strict=True)
        return [contract("nmk,nk->nm", *pair) for pair in pairs]

    def transposed_times(self, rows: Sequence[Any]) -> Any:
        """Jᵀ·rows."""
        pairs = zip(self.blocks, rows, strict=True)
        return self.pattern.collect([contract("nmk,nm->nk", *pair) for pair in pairs])

    def normal(self, vector: Any, damping: Any = 0) -> Any:
        """(JᵀJ + damping·units²)·vector."""
        return self.transposed_times(self.times(vector)) + damping * self.units**2 * vector


def contract(formula: str, a: Any, b: Any) -> Any:
    """`einsum` over one axis. In JAX it is multiply-adds, which fuse and keep their precision."""
    xp = namespace(a, b)
    if xp is np:
        return np.einsum(formula, a, b)
    left, right, result = formula.replace("->", ",").split(",")
    axes = "".join(dict.fromkeys(result + left + right))

    def spread(array: Any, own: str) -> Any:
        ordered = array.transpose([own.index(axis) for axis in axes if axis in own])
        return ordered[tuple(slice(None) if axis in own else None for axis in axes)]

    terms = spread(a, left) * spread(b, right)
    if terms.shape[-1] > _SHORT:
        return terms.sum(-1)
    return small.total(small.split(terms))


def without_fixed(pattern: Pattern, blocks: Sequence[Any]) -> tuple[tuple[Any, ...], Any]:
    """The blocks with zeros in the fixed columns, and the squared length of each column."""
    xp, pairs = namespace(blocks), zip(blocks, pattern.gather(pattern.free), strict=True)
    kept = tuple(xp.where(free[:, None], block, 0) for block, free in pairs)
    return kept, pattern.collect([contract("nmk,nmk->nk", block, block) for block in kept])
