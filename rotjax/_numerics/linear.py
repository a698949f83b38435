"""Linear solvers of any size in elementwise operations, alike on every backend."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def product(a: Array, b: Array) -> Array:
    """a @ b, without the reduced precision that accelerators default to."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Factors(NamedTuple):
    """A = Q·R for a matrix (m, n) and a vector b. What belongs to a dependent column is zero."""

    r: Array
    """R, (n, n): triangular up to the order of its columns."""
    whitener: Array
    """T, (n, n), with A·T = Q. The least-squares solution of A·x = b is T·Qᵀb."""
    projection: Array
    """Qᵀb."""
    pivots: Array
    """R's diagonal, in falling order."""


def factorize(matrix: Array, vector: Array, negligible: float) -> Factors:
    """Gram-Schmidt with pivoting, which drops a column once less than `negligible` of it is left.

    Unlike the normal equations it does not square the condition number.
    """
    size = matrix.shape[1]

    def eliminate(state: tuple, _: None) -> tuple[tuple, Factors]:
        columns, mixtures, rest, free = state
        squares = (columns * columns).sum(1)
        k = lax.argmax(jnp.where(free, squares, -1), 0, jnp.int32)
        kept = squares[k] > negligible**2
        gain = kept.astype(matrix.dtype) / jnp.sqrt(jnp.where(kept, squares[k], 1))
        q, t = gain * columns[k], gain * mixtures[k]
        r, along = jnp.where(free, (columns * q[None]).sum(1), 0), (q * rest).sum()
        columns, mixtures = columns - r[:, None] * q[None], mixtures - r[:, None] * t[None]
        return (columns, mixtures, rest - along * q, free.at[k].set(False)), Factors(
            r, t, along, r[k]
        )

    start = matrix.T, jnp.eye(size, dtype=matrix.dtype), vector, jnp.ones(size, bool)
    _, factors = lax.scan(eliminate, start, length=size)
    return factors._replace(whitener=factors.whitener.T)


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    max_steps: int,
) -> Array:
    """x with multiply(x) = target, for a positive definite operator, to a relative tolerance."""
    size = jnp.abs(target).max()
    size = jnp.where(size == 0, 1, size)  # keeps the squares of a tiny target from underflowing

    # The preconditioner appears once, at the top of the loop, since it is slow to compile.
    def advance(state: tuple) -> tuple:
        x, rest, direction, previous, first, steps = state
        guess = precondition(rest)
        energy = (rest * guess).sum()
        direction = guess + energy / previous * direction
        image = multiply(direction)
        length = energy / jnp.where(energy == 0, 1, (direction * image).sum())
        first = jnp.where(steps == 0, energy, first)
        return x + length * direction, rest - length * image, direction, energy, first, steps + 1

    def unfinished(state: tuple) -> Array:
        *_, energy, first, steps = state
        return (energy > tolerance**2 * first) & (steps < max_steps)

    zero, one = jnp.zeros_like(target), jnp.ones_like(size)
    start = zero, target / size, zero, one, 0 * one, jnp.int32(0)
    return size * lax.while_loop(unfinished, advance, start)[0]
