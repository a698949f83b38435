"""A Kalman filter's covariance as P = rootᵀ·root, for states of which the last ones are constant.

Each row of the root is an independent source of error, and the first rows leave the constants
alone. Only their small block needs to be factored anew, and a reading needs no loop over the
states, so a step takes half the time of `ud`'s. P stays positive in float32 too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import ud


def propagate(root: Array, transition: Array, noise: Array, variances: Array) -> Array:
    """The root of F P Fᵀ + G·diag(q)·Gᵀ, for the m moving states' F (m, n), G (m, k) and q (k,)."""
    moving, loadings = len(transition), ud.product(transition, root.T)
    weights = jnp.concatenate([jnp.ones(moving, root.dtype), variances])
    own = from_factor(ud.of_sources(jnp.hstack([loadings[:, :moving], noise]), weights))
    return jnp.hstack([jnp.vstack([own, loadings[:, moving:].T]), root[:, moving:]])


def observe(root: Array, row: Array, variance: Array, moving: int) -> tuple[Array, Array]:
    """The root after a reading of row·x, and the gain (n,): Potter's update, by blocks."""
    projected = ud.product(root, row)
    first = projected * (np.arange(len(root)) < moving).astype(root.dtype)
    second = projected - first
    near, far = ud.product(first, root), ud.product(second, root)
    partial, added = variance + ud.product(first, first), ud.product(second, second)
    whole = partial + added
    by_first = near / (partial + jnp.sqrt(partial) * jnp.sqrt(variance))
    shrink = 1 / (whole + jnp.sqrt(whole) * jnp.sqrt(partial))
    by_second = near / jnp.sqrt(partial) / jnp.sqrt(whole) + far * shrink
    after = root - first[:, None] * by_first[None] - second[:, None] * by_second[None]
    return after, (near + far) / whole


def covariance(root: Array, states: np.ndarray) -> Array:
    """Of the states with these indices."""
    loadings = jnp.stack([root[:, i] for i in states.tolist()], axis=1)
    return (loadings[:, :, None] * loadings[:, None]).sum(axis=0)


def from_factor(factor: Array) -> Array:
    """The root of a `ud` factor."""
    stds = jnp.sqrt(ud.diagonal_of(factor) + jnp.finfo(factor.dtype).tiny)
    return stds[:, None] * (jnp.tril(factor, -1) + jnp.eye(len(factor), dtype=factor.dtype))


def to_factor(root: Array) -> Array:
    """The `ud` factor of a root."""
    return ud.of_sources(root.T, jnp.ones_like(root[0]))
