"""Covariances factored as P = U·diag(d)·Uᵀ, with U unit upper triangular.

Every operation keeps d ≥ 0, so P stays symmetric and positive in float32 and may be singular.
A factor is stored packed: for each column, the entries of U above the diagonal and then d.
"""

import math

import jax.numpy as jnp
from jax import Array, lax


def product(a: Array, b: Array) -> Array:
    """a @ b, at full precision on every device."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def pack(upper: Array, diagonal: Array) -> Array:
    """A factor from U (n, n) and d (n,)."""
    columns = range(len(diagonal))
    return jnp.concatenate([part for j in columns for part in (upper[:j, j], diagonal[j : j + 1])])


def unpack(factor: Array) -> tuple[Array, Array]:
    """U (n, n) and d (n,)."""
    size = (math.isqrt(8 * len(factor) + 1) - 1) // 2
    identity = jnp.eye(size, dtype=factor.dtype)
    starts = [j * (j + 1) // 2 for j in range(size)]
    columns = [jnp.concatenate([factor[s : s + j], identity[j:, j]]) for j, s in enumerate(starts)]
    return jnp.stack(columns, axis=1), jnp.stack([factor[s + j] for j, s in enumerate(starts)])


def independent(variances: Array) -> Array:
    """The factor of a diagonal covariance."""
    return pack(jnp.eye(len(variances), dtype=variances.dtype), variances)


def covariance(factor: Array, transform: Array) -> Array:
    """T P Tᵀ, exactly symmetric, its diagonal raised by 8 epsilons to outweigh the rounding."""
    upper, diagonal = unpack(factor)
    rows = product(transform, upper)
    full = product(rows * diagonal[None], rows.T)
    margin = 8 * jnp.finfo(full.dtype).eps * jnp.eye(len(full), dtype=full.dtype)
    return (jnp.triu(full) + jnp.triu(full, 1).T) * (1 + margin)


def _eliminate(rows: Array, weights: Array, floors: Array) -> tuple[Array, Array, Array]:
    """Weighted Gram-Schmidt on the last len(floors) rows, from the bottom up.

    Returns those columns of U, their d, and what is left of the rows above. A row whose variance
    is below its floor explains nothing.
    """
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    columns, variances = [], []
    for floor in floors[::-1]:
        j = len(rows) - 1
        rows, pivot = rows[:j], rows[j]
        weighted = pivot * weights
        variance = product(weighted, pivot)
        column = product(rows, weighted) * (1 / jnp.where(variance <= floor, jnp.inf, variance))
        rows = rows - column[:, None] * pivot[None]
        columns.append(jnp.concatenate([column, identity[j:, j]]))
        variances.append(variance)
    return jnp.stack(columns[::-1], axis=1), jnp.stack(variances[::-1]), rows


def triangularize(rows: Array, weights: Array) -> Array:
    """The factor of rows·diag(weights)·rowsᵀ, by Thornton's method."""
    floors = jnp.full(len(rows), jnp.finfo(rows.dtype).tiny)
    return pack(*_eliminate(rows, weights, floors)[:2])


def _sources(
    factor: Array, transition: Array, noise: Array, variances: Array
) -> tuple[Array, Array]:
    upper, diagonal = unpack(factor)
    rows = jnp.concatenate([product(transition, upper), noise], axis=1)
    return rows, jnp.concatenate([diagonal, variances])


def propagate(factor: Array, transition: Array, noise: Array, variances: Array) -> Array:
    """The factor of F P Fᵀ + G·diag(q)·Gᵀ, for F (n, n), G (n, m) and q (m,)."""
    return triangularize(*_sources(factor, transition, noise, variances))


def observe(factor: Array, row: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Bierman's update for one reading row·x with variance > 0.

    Returns the new factor, the gain (n,) and the variance of the innovation.
    """
    upper, diagonal = unpack(factor)
    projected = product(row, upper)
    weighted = projected * diagonal
    totals = jnp.cumsum(jnp.concatenate([variance[None], projected * weighted]))
    inverses = 1 / totals
    gains = jnp.cumsum(upper * weighted[None], axis=1)
    earlier_gains = jnp.pad(gains[:, :-1], ((0, 0), (1, 0)))
    upper = upper - earlier_gains * (projected * inverses[:-1])[None]
    diagonal = diagonal * (totals[:-1] * inverses[1:])
    return pack(upper, diagonal), gains[:, -1] * inverses[-1], totals[-1]


def smooth(
    factor: Array, transition: Array, noise: Array, variances: Array, later: Array
) -> tuple[Array, Array]:
    """One Rauch-Tung-Striebel step: the smoothed factor, and the gain (n, n).

    `factor` is this step's filtered factor, the next three arguments are those of `propagate`,
    and `later` is the next step's smoothed factor. Factoring the joint covariance of the two
    steps gives the gain without inverting a covariance, so that may be singular.
    """
    predicted, weights = _sources(factor, transition, noise, variances)
    size = len(predicted)
    current = jnp.pad(unpack(factor)[0], ((0, 0), (0, len(variances))))
    limits = jnp.finfo(factor.dtype)
    rounding = (16 * limits.eps) ** 2 * product(predicted**2, weights) + limits.tiny
    joint, _, unexplained = _eliminate(jnp.concatenate([current, predicted]), weights, rounding)
    gain, upper = joint[:size], joint[size:]
    columns = [gain[:, 0]]  # gain·U⁻¹, by substitution
    for j in range(1, size):
        columns.append(gain[:, j] - product(jnp.stack(columns, axis=1), upper[:j, j]))
    gain = jnp.stack(columns, axis=1)
    return propagate(later, gain, unexplained, weights), gain
