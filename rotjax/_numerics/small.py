"""Algebra on short last axes as multiply-adds.

Matrix products and LAPACK calls on 3×3 operands cost far more than their arithmetic, and
accelerators round them to TF32 or bfloat16. Leading axes broadcast throughout.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Below these batches of vectors and of matrices, stacking is as fast and quicker to compile.
_LARGE_BATCH = {1: 256, 2: 8192}


def known_below(size: int, limit: int) -> bool:
    """size < limit. A symbolic size, which `jax.export` leaves open, may be large."""
    return not jax.export.is_symbolic_dim(size) and size < limit


def split(array: Array) -> list[Array]:
    """The components along the last axis."""
    return list(jnp.unstack(array, axis=-1))


def split_together(*arrays: Array) -> list[list[Array]]:
    """The components of several arrays, of one rank so that strict rank promotion lets them mix."""
    rank = max(array.ndim for array in arrays)
    return [split(lax.expand_dims(array, range(rank - array.ndim))) for array in arrays]


def join(components: Sequence[ArrayLike]) -> Array:
    """Components, broadcast together, as a last axis. Python numbers take the arrays' dtype."""
    return _join((len(components),), components)


def _join(core: tuple[int, ...], entries: Sequence[ArrayLike]) -> Array:
    dtype = jnp.result_type(*entries)
    shape = jnp.broadcast_shapes(*map(jnp.shape, entries))
    arrays = [jnp.broadcast_to(jnp.asarray(entry, dtype), shape) for entry in entries]
    few = known_below(math.prod(shape), _LARGE_BATCH[len(core)])
    return (_stack if few else _interleave)(core, arrays)


def _stack(core: tuple[int, ...], arrays: list[Array]) -> Array:
    """One axis at a time, because XLA's CPU backend fuses no stack of more than eight."""
    for axis, size in enumerate(reversed(core), 1):
        arrays = [jnp.stack(group, -axis) for group in _rows(arrays, size)]
    return arrays[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _interleave(core: tuple[int, ...], arrays: list[Array]) -> Array:
    """`_stack` as selects: one vectorised loop in which the entries share their work."""
    rank = arrays[0].ndim
    shape = arrays[0].shape + core
    options = [lax.broadcast_in_dim(array, shape, range(rank)) for array in arrays]
    for axis, size in reversed(list(enumerate(core, rank))):
        place = lax.broadcasted_iota(jnp.int32, shape, axis)
        groups, options = _rows(options, size), []
        for result, *others in groups:
            for i, other in enumerate(others, 1):
                result = jnp.where(place == i, other, result)
            options.append(result)
    return options[0]


@_interleave.defjvp
def _(core: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _interleave(core, *primals), _stack(core, *tangents)  # selects transpose into sums


def split_matrix(matrix: Array) -> list[list[Array]]:
    """The entries of (..., m, n) as a list of rows."""
    rows, columns = matrix.shape[-2:]
    return [[matrix[..., i, j] for j in range(columns)] for i in range(rows)]


def _flat(matrix: Array) -> Array:
    *batch, rows, columns = matrix.shape
    return matrix.reshape(*batch, rows * columns)


def _rows(entries: list[Array], columns: int) -> list[list[Array]]:
    return [entries[i : i + columns] for i in range(0, len(entries), columns)]


def join_matrix(rows: Sequence[Sequence[ArrayLike]]) -> Array:
    """A list of rows as (..., m, n)."""
    return _join((len(rows), len(rows[0])), [entry for row in rows for entry in row])


def total(terms: Iterable[Array]) -> Array:
    """The sum of at least one array."""
    return functools.reduce(operator.add, terms)


def dot_parts(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """a · b of vectors given as components."""
    return total(x * y for x, y in zip(a, b, strict=True))


def cross_parts(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    """a × b of vectors given as components."""
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def dot(a: Array, b: Array) -> Array:
    """a · b along the last axis."""
    return dot_parts(*split_together(a, b))


def cross(a: Array, b: Array) -> Array:
    """a × b along the last axis."""
    return join(cross_parts(*split_together(a, b)))


def scale(factor: Array, vector: Array) -> Array:
    """A batch of numbers times a batch of vectors."""
    (factor,), components = split_together(factor[..., None], vector)
    return join([factor * component for component in components])


def matvec(matrix: Array, vector: Array) -> Array:
    """(..., m, n) times (..., n)."""
    entries, components = split_together(_flat(matrix), vector)
    return join([dot_parts(row, components) for row in _rows(entries, matrix.shape[-1])])


def matmul(a: Array, b: Array) -> Array:
    """(..., m, k) times (..., k, n)."""
    left, right = split_together(_flat(a), _flat(b))
    rows, columns = _rows(left, a.shape[-1]), list(zip(*_rows(right, b.shape[-1]), strict=True))
    return join_matrix([[dot_parts(row, column) for column in columns] for row in rows])


def det3(matrix: Array) -> Array:
    """The determinant of (..., 3, 3)."""
    a, b, c = split_matrix(matrix)
    return dot_parts(a, cross_parts(b, c))


def inverse3(matrix: Array) -> Array:
    """The inverse of (..., 3, 3); not finite where the matrix is singular."""
    a, b, c = split_matrix(matrix)
    columns = [cross_parts(b, c), cross_parts(c, a), cross_parts(a, b)]
    determinant = dot_parts(a, columns[0])
    return join_matrix([[column[i] / determinant for column in columns] for i in range(3)])


def eye_plus_cross(identity: ArrayLike, skew: ArrayLike, outer: ArrayLike, v: Array) -> Array:
    """identity·1 + skew·v^× + outer·v vᵀ, the form of every isotropic function of a vector."""
    x, y, z = split(v)
    return join_matrix(
        [
            [identity + outer * x * x, outer * x * y - skew * z, outer * x * z + skew * y],
            [outer * x * y + skew * z, identity + outer * y * y, outer * y * z - skew * x],
            [outer * x * z - skew * y, outer * y * z + skew * x, identity + outer * z * z],
        ]
    )


def norm(vector: Array) -> Array:
    """The length along the last axis, with zero gradient at zero and a true Hessian of its square.

    Both come from a floor under the root: 9e-19 in float32 and 3e-151 in float64.
    """
    floor = 2.0 ** (-60 if vector.dtype == jnp.float32 else -500)
    return jnp.sqrt(dot(vector, vector) + floor**2)


def unit(vector: Array) -> Array:
    """The direction of a vector of any finite size; NaN for a zero vector."""
    components = split(vector)
    largest = lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, components)))
    scaled = [component / largest for component in components]
    length = jnp.sqrt(dot_parts(scaled, scaled))
    return join([component / length for component in scaled])


def lacks_direction(vector: Array) -> Array:
    """Where a vector is zero or infinite. NaN is a missing value, not a wrong one."""
    return jnp.all(vector == 0, axis=-1) | jnp.any(jnp.isinf(vector), axis=-1)


def perpendiculars(direction: Array) -> tuple[Array, Array]:
    """Unit a and b with a × b = direction, for a unit direction; finite derivatives everywhere."""
    x, y, z = split(direction)
    sign = jnp.where(z < 0, -jnp.ones_like(z), 1)
    k = -1 / (sign + z)
    return (
        join([1 + sign * k * x * x, sign * k * x * y, -sign * x]),
        join([k * x * y, sign + k * y * y, -y]),
    )
