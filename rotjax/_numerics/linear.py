"""Linear solvers of any size in elementwise operations, alike on every backend."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler import control
from rotjax._compiler.host import namespace


def product(a: Array, b: Array) -> Array:
    """a @ b, without the reduced precision that accelerators default to."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class QR(NamedTuple):
    """A = Q·R for a matrix (m, n) and a vector b. What belongs to a dependent column is zero."""

    r: Array
    """R, (n, n): triangular up to the order of its columns."""
    whitener: Array
    """T, (n, n), with A·T = Q. The least-squares solution of A·x = b is T·Qᵀb."""
    projection: Array
    """Qᵀb."""
    pivots: Array
    """R's diagonal, in falling order."""


def factorize(matrix: Array, vector: Array, negligible: float) -> QR:
    """Gram-Schmidt with pivoting, which drops a column once less than `negligible` of it is left.

    Unlike the normal equations it does not square the condition number.
    """
    size = matrix.shape[1]

    def eliminate(state: tuple, _: None) -> tuple[tuple, QR]:
        columns, mixtures, rest, free = state
        squares = (columns * columns).sum(1)
        k = lax.argmax(jnp.where(free, squares, -1), 0, jnp.int32)
        kept = squares[k] > negligible**2
        gain = kept.astype(matrix.dtype) / jnp.sqrt(jnp.where(kept, squares[k], 1))
        q, t = gain * columns[k], gain * mixtures[k]
        r, along = jnp.where(free, (columns * q[None]).sum(1), 0), (q * rest).sum()
        columns, mixtures = columns - r[:, None] * q[None], mixtures - r[:, None] * t[None]
        return (columns, mixtures, rest - along * q, free.at[k].set(False)), QR(r, t, along, r[k])

    start = matrix.T, jnp.eye(size, dtype=matrix.dtype), vector, jnp.ones(size, bool)
    _, qr = lax.scan(eliminate, start, length=size)
    return qr._replace(whitener=qr.whitener.T)


def norm(vector: Any) -> Any:
    """The length of a long vector, in NumPy or JAX."""
    return namespace(vector).sqrt((vector * vector).sum())


def semidefinite_root(matrix: Any) -> tuple[Any, Any]:
    """U with UᵀU = matrix (..., k, k), and where no such U exists. NumPy or JAX.

    It is Cholesky's factor with pivoting, so the rows beyond the matrix's rank are zero.
    """
    xp, rest, rows = namespace(matrix), matrix, []
    eps, diagonal = float(jnp.finfo(matrix.dtype).eps), abs(xp.diagonal(matrix, 0, -2, -1))
    # Each axis has a unit of its own, unless its entries may be the rounding of the others'.
    largest = diagonal.max(-1, keepdims=True)
    squares = diagonal + eps * largest
    for _ in range(matrix.shape[-1]):
        left = xp.diagonal(rest, 0, -2, -1)
        left = xp.where(left > 16 * eps * diagonal, left, 0)
        k = (left / xp.where(squares == 0, 1, squares)).argmax(-1).astype(xp.int32)[..., None]
        pivot, row = xp.take_along_axis(left, k, -1), xp.take_along_axis(rest, k[..., None], -2)
        rows.append(xp.where(pivot > 0, row[..., 0, :] / xp.sqrt(xp.where(pivot > 0, pivot, 1)), 0))
        rest = rest - rows[-1][..., :, None] * rows[-1][..., None, :]
    sizes = xp.sqrt(diagonal + eps**0.5 * largest)
    explained = abs(rest) <= eps**0.5 * sizes[..., :, None] * sizes[..., None, :]
    return xp.stack(rows, -2), ~(explained & xp.isfinite(matrix)).all((-2, -1))


def conjugate_gradients(
    multiply: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    target: Any,
    tolerance: float,
    max_steps: int,
) -> tuple[Any, Any]:
    """x with multiply(x) = target, and whether it met the relative tolerance. NumPy or JAX.

    The operator is positive definite.
    """
    xp, size = namespace(target), abs(target).max()
    size = xp.where(size == 0, 1, size)  # keeps the squares of a tiny target from underflowing

    # The preconditioner appears once, at the top of the loop, since it is slow to compile.
    def advance(state: tuple) -> tuple:
        x, rest, direction, previous, first, steps = state
        guess = precondition(rest)
        energy = (rest * guess).sum()
        direction = guess + energy / previous * direction
        image = multiply(direction)
        curvature = (direction * image).sum()
        length = xp.where(curvature == 0, 0, energy / xp.where(curvature == 0, 1, curvature))
        first = xp.where(steps == 0, energy, first)
        return x + length * direction, rest - length * image, direction, energy, first, steps + 1

    def unfinished(state: tuple) -> Any:
        *_, energy, first, steps = state
        return (energy > tolerance**2 * first) & (steps < max_steps)

    zero, one = xp.zeros_like(target), xp.ones_like(size)
    start = zero, target / size, zero, one, 0 * one, xp.int32(0)
    x, *_, energy, first, _ = control.while_loop(unfinished, advance, start)
    return size * x, abs(energy) <= tolerance**2 * first
