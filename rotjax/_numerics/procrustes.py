"""The rotation R that maximises trace(Rᵀ·M), with no SVD.

Any singular pair (u, v) of M has R·v = u, which leaves one angle about u, in closed form. The pair
whose singular value lies farthest from the other two is always well conditioned, so no step needs
a gap that the problem itself lacks. Derivatives come from the optimality condition alone.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler.blocks import blockwise
from rotjax._numerics import quaternion, small
from rotjax._numerics.small import cross_parts, dot_parts, join, split, split_matrix

Parts = Sequence[Array]


def peak(parts: Parts) -> Array:
    """The largest magnitude among components, as a constant to divide by: 1 if all are zero."""
    largest = jnp.abs(parts[0])
    for part in parts[1:]:
        largest = jnp.maximum(largest, jnp.abs(part))
    return lax.stop_gradient(jnp.where(largest == 0, 1, largest))


def _direction(parts: Parts) -> list[Array]:
    """A unit vector from components of moderate size; the first axis if they vanish."""
    squared = dot_parts(parts, parts)
    vanishes = squared < jnp.finfo(squared.dtype).tiny
    gain = 1 / jnp.sqrt(jnp.where(vanishes, 1, squared))
    return [jnp.where(vanishes, int(i == 0), gain * part) for i, part in enumerate(parts)]


def _cofactors(rows: Sequence[Parts]) -> list[list[Array]]:
    a, b, c = rows
    return [cross_parts(b, c), cross_parts(c, a), cross_parts(a, b)]


def _shifted(rows: Sequence[Parts], shift: Array) -> list[list[Array]]:
    return [[x + shift if i == j else x for j, x in enumerate(row)] for i, row in enumerate(rows)]


def _isolated_eigenvector(rows: Sequence[Parts]) -> tuple[list[Array], Array]:
    """Of a symmetric matrix, and whether its eigenvalue is the largest and not the smallest."""
    rows = _shifted(rows, -(rows[0][0] + rows[1][1] + rows[2][2]) / 3)
    # A second pass, since near a multiple of the identity the first leaves a trace of rounding.
    rows = _shifted(rows, -(rows[0][0] + rows[1][1] + rows[2][2]) / 3)
    squared = small.total(dot_parts(row, row) for row in rows) / 6
    gain = 1 / jnp.sqrt(squared + jnp.finfo(squared.dtype).tiny)
    rows = [[gain * x for x in row] for row in rows]
    # The eigenvalues now solve x³ − 3x = det, and the isolated one has √3 ≤ |x| ≤ 2.
    det = dot_parts(rows[0], cross_parts(rows[1], rows[2]))
    size = jnp.abs(det)
    root = 1.7321 + size * (0.1625 - 0.01435 * size)
    for _ in range(2 if det.dtype == jnp.float32 else 3):
        root = (2 * root * root * root + size) / (3 * root * root - 3)
    outer = _cofactors(_shifted(rows, jnp.where(det < 0, root, -root)))
    return _direction(_pivot_row(outer)), det >= 0


def _frame(axis: Parts) -> Array:
    """A quaternion that takes the x axis to a unit vector."""
    x, y, z = axis
    zero = jnp.zeros_like(x)
    ahead, behind = (1 + x, zero, -z, y), (y, z, zero, 1 - x)
    return join([jnp.where(x < 0, b, a) for a, b in zip(ahead, behind, strict=True)])


def singular_frames(matrix: Array) -> tuple[Array, Array]:
    """Quaternions of U and V for which the best rotation of Uᵀ·M·V is about x. |M| is near 1."""
    rows = split_matrix(lax.stop_gradient(matrix))
    columns = list(zip(*rows, strict=True))
    v, largest = _isolated_eigenvector([[dot_parts(a, b) for b in columns] for a in columns])
    # The cofactors give the last left singular vector, signed to rule out a mirror, even at σ = 0.
    u = [
        jnp.where(largest, dot_parts(row, v), dot_parts(cofactors, v))
        for row, cofactors in zip(rows, _cofactors(rows), strict=True)
    ]
    return _frame(_direction(u)), _frame(v)


def best_twist(matrix: Array) -> tuple[Array, Array]:
    """The quaternion of the best turn about x, and the least curvature of the trace there."""
    (xx, _, _), (_, yy, yz), (_, zy, zz) = split_matrix(lax.stop_gradient(matrix))
    cosine, sine = _direction([yy + zz, zy - yz])
    curvature = cosine * (yy + zz) + sine * (zy - yz)
    w, x = jnp.where(cosine < 0, sine, 1 + cosine), jnp.where(cosine < 0, 1 - cosine, sine)
    return join([w, x, 0, 0]), jnp.minimum(curvature, xx + curvature / 2)


@jax.custom_jvp
def follow_optimum(matrix: Array, q: Array) -> Array:
    """q, the best rotation for the matrix, with the derivatives that keep it so, of any order."""
    return q


@follow_optimum.defjvp
def _follow_optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, q = primals[0], follow_optimum(*primals)
    # A Newton step clears the rounding in q, which a weak axis would magnify in the derivative.
    fixed = lax.stop_gradient((matrix, q))
    correction = join([1, *split(_newton_step(*fixed, fixed[0]))])
    step = _newton_step(matrix, quaternion.multiply(q, correction), tangents[0])
    return q, quaternion.multiply(q, join([0, *split(step)]))


@jax.jit
def _newton_step(matrix: Array, q: Array, change: Array) -> Array:
    """Half the body turn with which the optimum near q answers a change of the matrix."""
    back = quaternion.to_matrix(quaternion.conjugate(q))
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = split_matrix(small.matmul(back, matrix))
    xy, xz, yz = -(xy + yx) / 2, -(xz + zx) / 2, -(yz + zy) / 2
    hessian = [[yy + zz, xy, xz], [xy, xx + zz, yz], [xz, yz, xx + yy]]
    # Where the optimum is not unique there is no derivative; some stiffness gives a finite one.
    eps = float(jnp.finfo(q.dtype).eps)
    flat = small.det3(small.join_matrix(hessian)) <= 16 * eps**2 * (xx + yy + zz) ** 3
    stiffness = flat.astype(q.dtype) * eps**0.5
    pull = quaternion.davenport(small.split_matrix(small.matmul(back, change)), 0.0)[0][1:]
    inverse = small.inverse3(small.join_matrix(_shifted(hessian, stiffness)))
    return small.matvec(inverse, join(pull)) / 2


def out_of_frames(left: Array, q: Array, right: Array) -> Array:
    """The unit quaternion (w ≥ 0) of U·R·Vᵀ."""
    turned = quaternion.multiply(left, q)
    return quaternion.positive(quaternion.multiply(turned, quaternion.conjugate(right)))


@blockwise
def nearest(matrix: Array) -> Array:
    """The unit quaternion of the rotation nearest to (..., 3, 3), of any size."""
    rows = split_matrix(matrix)
    size = peak([entry for row in rows for entry in row])
    matrix = small.join_matrix([[entry / size for entry in row] for row in rows])
    left, right = singular_frames(matrix)
    turned = small.matmul(lax.stop_gradient(matrix), quaternion.to_matrix(right))
    twist, _ = best_twist(small.matmul(quaternion.to_matrix(quaternion.conjugate(left)), turned))
    return follow_optimum(matrix, out_of_frames(left, twist, right))


def _pivot_row(rows: list[list[Array]]) -> list[Array]:
    """The row of a symmetric matrix with the largest diagonal entry."""
    best, pivot = rows[0], rows[0][0]
    for i, row in enumerate(rows[1:], 1):
        better = row[i] > pivot
        best = [jnp.where(better, new, old) for new, old in zip(row, best, strict=True)]
        pivot = jnp.where(better, row[i], pivot)
    return best
