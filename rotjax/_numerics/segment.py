"""A linear Kalman filter over some rows, as a function of the unknown error e before them.

These are the elements of Särkkä and García-Fernández's scan. Covariances are UD factors and the
information is a triangular root, so either may be singular and neither is ever inverted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rotjax._compiler.scalar_graph import keep_whole
from rotjax._numerics import ud


class Segment(NamedTuple):
    """Given e and the rows' readings, the last error is response·[e, 1] + N(0, factor).

    The readings say of e that evidence·[e, 1] ~ N(0, 1). Both matrices are (n, n + 1). Rows
    that can have no readings have None for evidence.
    """

    response: Array
    factor: Array
    evidence: Any


def empty(size: int, dtype: DTypeLike, readings: bool) -> Segment:
    """The segment of no rows."""
    response = jnp.eye(size, size + 1, dtype=dtype)
    evidence = jnp.zeros_like(response) if readings else None
    return Segment(response, jnp.zeros((size, size), dtype), evidence)


def shifted(segment: Segment, offset: Array) -> Segment:
    """With a vector added to the last error."""
    linear, constant = jnp.split(segment.response, [len(offset)], axis=1)
    return segment._replace(response=jnp.hstack([linear, constant + offset[:, None]]))


def predict(segment: Segment, transition: Array, noise: Array, variances: Array) -> Segment:
    """After a step, whose arguments are those of `ud.propagate`."""
    moving, constant = ud.product(transition, segment.response), segment.response[len(transition) :]
    factor = ud.propagate(segment.factor, transition, noise, variances)
    return Segment(jnp.vstack([moving, constant]), factor, segment.evidence)


def observe(segment: Segment, residuals: Array, rows: Array, variances: Array) -> Segment:
    """After m independent readings: residuals = rows·error + N(0, variances)."""
    size = len(segment.factor)
    constant = np.eye(segment.response.shape[1], dtype=rows.dtype)[size]

    def take(carry: tuple[Array, Array], i: Any) -> tuple[tuple[Array, Array], Array]:
        response, factor = carry
        misfit = ud.product(rows[i], response) - residuals[i] * constant
        factor, gain, spread = ud.observe(factor, rows[i], variances[i])
        return (response - gain[:, None] * misfit[None], factor), misfit * (1 / jnp.sqrt(spread))

    (response, factor), misfits = ud._loop(take, segment[:2], np.arange(len(rows)), size)
    absorb = _triangular if ud.is_unrolled(size) else keep_whole(_triangular)
    return Segment(response, factor, absorb(segment.evidence, misfits[:, : size + 1]))


def join(earlier: Segment, later: Segment, gap: Array) -> tuple[Segment, Array]:
    """Two segments as one, where the later's e is the earlier's last error plus `gap`.

    What the gap adds to the last error is returned apart, and left out of the segment.
    """
    size = len(gap)
    both = shifted(earlier, gap)
    both = both._replace(response=jnp.hstack([both.response, gap[:, None]]))
    if later.evidence is not None:
        rows, constants = later.evidence[:, :size], later.evidence[:, size]
        both = observe(both, -constants, jnp.triu(rows), jnp.ones_like(gap))
    upper, _, variances = ud.axes(later.factor)
    both = predict(both, later.response[:, :size], upper, variances)
    response, of_gap = both.response[:, :-1], both.response[:, -1]
    return shifted(both._replace(response=response), later.response[:, size] - of_gap), of_gap


def _triangular(triangle: Array, rows: Array) -> Array:
    """An upper triangle (n, n + 1) after Householder reflections have moved more rows into it."""
    size, limits = len(triangle), jnp.finfo(rows.dtype)
    upper = jnp.asarray(np.tri(size + 1, dtype=rows.dtype).T)

    def reflect(rows: Array, j: Any) -> tuple[Array, Array]:
        old, column = triangle[j] * upper[j], rows[:, j]
        sums = (old[j] * old + ud.product(column, rows)) * upper[j]
        length = jnp.sqrt(jnp.where(sums[j] > limits.tiny / limits.eps, sums[j], jnp.inf))
        new = sums * (1 / length)
        return rows - (column * (1 / (old[j] + length)))[:, None] * (old + new)[None], new

    return ud._loop(reflect, rows, np.arange(size), size)[1]
