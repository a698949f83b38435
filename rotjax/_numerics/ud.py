"""Covariances factored as P = U·diag(d)·Uᵀ, with U unit upper triangular.

Every operation keeps d ≥ 0, so P stays symmetric and positive in float32 and may be singular.
A factor is one (n, n) array: Uᵀ, with d in place of its unit diagonal.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.control import short_scan
from rotjax._compiler.scalar_graph import keep_whole
from rotjax._numerics import linear
from rotjax._numerics.checks import nan_where

F = TypeVar("F", bound=Callable[..., Any])

# Up to this many states the algebra is unrolled and sparse. Its compile time grows as n³, so
# larger factors are worked as whole arrays, in loops over their columns.
_UNROLLED_STATES = 9


def is_unrolled(states: int) -> bool:
    """Whether a filter of this size is quicker as scalar code, to compile and to run."""
    return states <= _UNROLLED_STATES


def _by_size(function: F) -> F:
    whole = keep_whole(function)

    @functools.wraps(function)
    def chosen(factor: Array, *args: Array) -> Any:
        return (function if len(factor) <= _UNROLLED_STATES else whole)(factor, *args)

    return chosen  # type: ignore[return-value]


def _loop(step: Callable[[Any, Any], Any], state: Any, indices: np.ndarray, size: int) -> Any:
    """`lax.scan` over indices, unrolled if the factor's `size` is small."""
    if size > _UNROLLED_STATES:
        return short_scan(step, state, indices.astype(np.uint32))
    outputs = []
    for index in indices.tolist():
        state, output = step(state, index)
        outputs.append(output)
    return state, jax.tree.map(lambda *each: jnp.stack(each), *outputs)


def product(a: Array, b: Array) -> Array:
    """a @ b at full precision, for use inside a filter's step."""
    if a.ndim == b.ndim == 2 and len(b) > _UNROLLED_STATES:
        # On a CPU this product would become a library call, which splits up a native loop.
        return lax.platform_dependent(a, b, cpu=_row_by_row, default=linear.product)
    return linear.product(a, b)


def _row_by_row(a: Array, b: Array) -> Array:
    return lax.map(lambda row: linear.product(row, b), a)


def _join(columns: Array, diagonal: Array) -> Array:
    size, dtype = len(columns), columns.dtype
    return columns * np.tri(size, k=-1, dtype=dtype) + np.eye(size, dtype=dtype) * diagonal[None]


def diagonal_of(matrix: Array) -> Array:
    """A matrix's diagonal, as a slice: the scalar graph has no rule for a gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def _split(factor: Array) -> tuple[Array, Array]:
    """Uᵀ and d."""
    diagonal = diagonal_of(factor)
    return _join(factor, jnp.ones_like(diagonal)), diagonal


def independent(variances: Array) -> Array:
    """The factor of a diagonal covariance."""
    return _join(jnp.zeros(variances.shape * 2, variances.dtype), variances)


def pack(matrix: Array) -> Array:
    """The lower triangle of a matrix as a vector, for storage."""
    if len(matrix) > _UNROLLED_STATES:
        return _gather(matrix.ravel(), np.flatnonzero(np.tri(len(matrix))))
    return jnp.concatenate([matrix[i, : i + 1] for i in range(len(matrix))])


def unpack(packed: Array) -> Array:
    """The lower triangular matrix that `pack` stored."""
    size = packed_size(len(packed))
    if size > _UNROLLED_STATES:
        lower = np.tri(size, dtype=bool)
        return jnp.where(lower, _gather(packed, np.cumsum(lower).reshape(size, size) - 1), 0)
    rows = jnp.split(packed, np.cumsum(range(1, size)))
    return jnp.stack([jnp.pad(row, (0, size - len(row))) for row in rows])


def packed_size(entries: int) -> int:
    """The number of rows of a matrix that `pack` stores in this many entries."""
    return (math.isqrt(8 * entries + 1) - 1) // 2


def _gather(vector: Array, places: np.ndarray) -> Array:
    return vector.at[places.astype(np.uint32)].get(mode="promise_in_bounds")


def symmetric(matrix: Array) -> Array:
    """A symmetric matrix from its lower triangle."""
    return jnp.tril(matrix) + jnp.tril(matrix, -1).T


@_by_size
def factorize(matrix: Array) -> Array:
    """The factor of a covariance, which may be singular. NaN unless positive semi-definite."""
    size, limits = len(matrix), jnp.finfo(matrix.dtype)
    diagonal = diagonal_of(matrix)
    rounding = 4 * size * limits.eps * diagonal + limits.tiny

    def step(rest: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        variance = rest[j, j]
        explains = variance > rounding[j]
        above = jnp.asarray(np.tri(size, k=-1, dtype=matrix.dtype))[j]
        column = above * rest[j] / jnp.where(explains, variance, jnp.full_like(variance, jnp.inf))
        kept = nan_where(
            ~(variance >= -math.sqrt(limits.eps) * diagonal[j]),
            variance * explains.astype(matrix.dtype),
        )
        return rest - column[:, None] * rest[j][None], (column, kept)

    _, (columns, variances) = _loop(step, (matrix + matrix.T) / 2, np.arange(size)[::-1], size)
    return _join(columns[::-1], variances[::-1])


@_by_size
def axes(factor: Array) -> tuple[Array, Array, Array]:
    """U, U⁻¹ and d: the entries of U⁻¹x are independent, with variances d."""
    (columns, diagonal), size = _split(factor), len(factor)
    identity = jnp.eye(size, dtype=factor.dtype)
    strictly_upper = jnp.triu(columns.T, 1)

    def substitute(inverse: Array, j: Any) -> tuple[Array, None]:
        return inverse - strictly_upper[:, j, None] * inverse[j][None], None

    return columns.T, _loop(substitute, identity, np.arange(size)[::-1], size)[0], diagonal


@_by_size
def covariance(factor: Array, transform: Array) -> Array:
    """T P Tᵀ, for T (m, n)."""
    columns, diagonal = _split(factor)
    rows = product(transform, columns.T)
    return product(rows * diagonal[None], rows.T)


def positive_covariance(factor: Array, transform: Array) -> Array:
    """T P Tᵀ, exactly symmetric, with its diagonal raised by enough to outweigh the rounding."""
    columns, diagonal = _split(factor)
    magnitudes = product(transform**2, product(diagonal, columns**2))
    margin = independent(8 * jnp.finfo(factor.dtype).eps * magnitudes)
    return symmetric(covariance(factor, transform)) + margin


def _eliminate(rows: Array, weights: Array, floors: Array, size: int) -> tuple[Array, Array, Array]:
    """Thornton's weighted Gram-Schmidt on the last len(floors) rows, from the bottom up.

    Returns those rows of Uᵀ without the diagonal, their d, and what is left of the rows above. A
    row whose variance is below its floor explains nothing.
    """
    first = len(rows) - len(floors)

    def step(rows: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        weighted = rows[j] * weights
        variance = product(weighted, rows[j])
        explains = ~(variance <= floors[j - first])
        inverse = 1 / jnp.where(explains, variance, jnp.full_like(variance, jnp.inf))
        above = jnp.asarray(np.tri(len(rows), k=-1, dtype=rows.dtype))[j]
        column = above * product(rows, weighted) * inverse
        return rows - column[:, None] * rows[j][None], (column, variance)

    rows, (columns, variances) = _loop(step, rows, np.arange(first, len(rows))[::-1], size)
    return columns[::-1], variances[::-1], rows[:first]


def of_sources(loadings: Array, variances: Array) -> Array:
    """The factor of G·diag(q)·Gᵀ, for G (n, k) and q (k,)."""
    floors = jnp.full(len(loadings), jnp.finfo(loadings.dtype).tiny)
    return _join(*_eliminate(loadings, variances, floors, len(loadings))[:2])


@_by_size
def propagate(factor: Array, transition: Array, noise: Array, variances: Array) -> Array:
    """The factor of F P Fᵀ + G·diag(q)·Gᵀ, for F (m, n), G (m, k) and q (k,).

    If m < n, the last n − m states are constants, which costs much less.
    """
    columns, diagonal = _split(factor)
    moving, rows = len(transition), product(transition, columns.T)
    columns, leading, _ = _eliminate(
        jnp.concatenate([rows[:, :moving], noise], axis=1),
        jnp.concatenate([diagonal[:moving], variances]),
        jnp.full(moving, jnp.finfo(factor.dtype).tiny),
        len(factor),
    )
    left = jnp.concatenate([_join(columns, leading), rows[:, moving:].T])
    return jnp.concatenate([left, factor[:, moving:]], axis=1)


@_by_size
def observe(factor: Array, row: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Bierman's update for one reading row·x with variance > 0.

    Returns the new factor, the gain (n,) and the variance of the innovation.
    """
    (columns, diagonal), size = _split(factor), len(factor)
    projected = product(columns, row)
    weighted = projected * diagonal

    def step(sums: tuple[Array, Array], j: Any) -> tuple[tuple[Array, Array], tuple]:
        gain, spread = sums
        wider = spread + projected[j] * weighted[j]
        column = columns[j] - gain * (projected[j] * (1 / spread))
        return (gain + columns[j] * weighted[j], wider), (column, spread * (1 / wider))

    start = jnp.zeros_like(row), variance
    (gain, spread), (updated, shrinkage) = _loop(step, start, np.arange(size), size)
    return _join(updated, diagonal * shrinkage), gain * (1 / spread), spread


@_by_size
def smooth(
    factor: Array, transition: Array, noise: Array, variances: Array, later: Array
) -> tuple[Array, Array]:
    """One Rauch-Tung-Striebel step: the smoothed factor, and the gain (n, n).

    `factor` is this step's filtered factor, the next three arguments are those of `propagate`,
    and `later` is the next step's smoothed factor. Factoring the joint covariance of the two
    steps gives the gain without inverting a covariance, so that may be singular.
    """
    (columns, diagonal), size = _split(factor), len(factor)
    current = jnp.pad(columns.T, ((0, 0), (0, len(variances))))
    moving = jnp.concatenate([product(transition, columns.T), noise], axis=1)
    predicted = jnp.concatenate([moving, current[len(moving) :]])
    weights, limits = jnp.concatenate([diagonal, variances]), jnp.finfo(factor.dtype)
    rounding = (16 * limits.eps) ** 2 * product(predicted**2, weights) + limits.tiny
    joint, _, unexplained = _eliminate(jnp.vstack([current, predicted]), weights, rounding, size)
    regression, later_upper = joint.T[:size], joint.T[size:]

    def substitute(gain: Array, j: Any) -> tuple[Array, None]:
        return gain - gain[:, j, None] * later_upper[j][None], None

    gain, _ = _loop(substitute, regression, np.arange(size), size)
    return propagate(later, gain, unexplained, weights), gain
