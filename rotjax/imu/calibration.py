"""Hard and soft iron, from a magnetometer's readings in many directions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rotjax._compiler.batching import over_batch, pad_leading
from rotjax._numerics import small
from rotjax._numerics.checks import Values, as_float, common_batch, float_dtype, require
from rotjax._numerics.linear import factorize, product
from rotjax._numerics.record import Record

_SPHERE_STEPS, _ELLIPSOID_STEPS = 8, 24
_OUTLIER = 6.0  # median residuals, or 4σ of a Gaussian: beyond this a row's weight falls
_WILD = 3.0  # median distances from the median reading; the first fit leaves out what lies beyond

# A fit is settled if its least certain combination is known to this share of the field (2°).
_SETTLED = 0.035
_INDEPENDENT_ROWS = 100  # stray fields change slowly, so more rows than this average no further
_FEWEST_ROWS = 20
_SMALLEST_SPREAD = 0.002  # of the strength; no magnetometer is more linear
_LARGEST_SPREAD = 0.15  # beyond this the readings are a cloud, and no shell

# An orthonormal basis of the symmetric matrices without trace.
_SHAPES = np.array(
    [
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        np.diag([1, -1, 0]),
        np.diag([1, 1, -2]) / np.sqrt(3),
    ]
) / np.sqrt(2)


class MagnetometerCalibration(Record):
    """The result of `calibrate_magnetometer`: field = matrix·(reading − offset).

    Attributes:
        offset: The hard iron (..., 3), in the readings' unit.
        matrix: The inverse of the soft iron (..., 3, 3). It is symmetric, since strengths cannot
            show a rotation.
        observable: Whether the motion settled the fit, to about 2° of the field's direction.
            If not, do not use it: turn the sensor about more axes, away from iron.
        spread: The calibrated strength's relative standard deviation, from the median residual.
    """

    offset: Float[Array, "... 3"]
    matrix: Float[Array, "... 3 3"]
    observable: Bool[Array, "..."]
    spread: Float[Array, "..."]

    def apply(self, mag: Values) -> Float[Array, "... T 3"]:
        """Calibrate readings (..., T, 3), or one (3,). Missing ones, NaN or all zero, give NaN."""
        mag = as_float("mag", mag, (3,), float_dtype(mag, self.offset))
        if mag.ndim == 1:
            return self.apply(mag[None])[..., 0, :]
        rank = len(common_batch(mag=mag.shape[:-2], calibration=self.observable.shape))
        mag = pad_leading(mag, mag.ndim - 2, rank)
        offset, matrix = pad_leading((self.offset, self.matrix), self.observable.ndim, rank)
        present = _present(mag)[..., None]
        centred = jnp.where(present, mag, 0) - offset.astype(mag.dtype)[..., None, :]
        return jnp.where(present, product(centred, matrix.astype(mag.dtype).mT), jnp.nan)


def calibrate_magnetometer(mag: Values, strength: Values | None = None) -> MagnetometerCalibration:
    """Fit hard and soft iron to raw readings taken in many directions. Check `.observable`.

    Outliers are discounted, and the result has derivatives. Batch axes broadcast.

    Args:
        mag: Raw readings (..., T, 3) in any unit. Rows that hold NaN or are all zero are skipped.
        strength: The true field's strength, a number or (..., T), in the unit that `.apply` is to
            return; NaN skips a row. By default it is constant and the matrix has determinant 1.
    """
    dtype = float_dtype(mag, strength)
    mag = as_float("mag", mag, (-1, 3), dtype)
    if not mag.shape[-2]:
        raise ValueError("mag must have at least one row")
    infinite = jnp.isinf(mag).any(-1)
    mag = require(mag, infinite, "mag must not be infinite; NaN marks a missing row", time_axis=-1)
    known = as_float("strength", 1 if strength is None else strength, (), dtype)
    wrong = (known <= 0) | jnp.isinf(known)
    known = require(known, wrong, "strength must be positive and finite", time_axis=-1)
    return _calibrate(mag, known, scaled=strength is not None)


@functools.partial(jax.jit, static_argnames="scaled")
def _calibrate(mag: Array, strength: Array, scaled: bool) -> MagnetometerCalibration:
    shape = common_batch(mag=mag.shape[:-1], strength=strength.shape)
    mag, strength = jnp.broadcast_to(mag, (*shape, 3)), jnp.broadcast_to(strength, shape)
    return over_batch(functools.partial(fit_stream, scaled=scaled), shape[:-1], mag, strength)


def fit_stream(mag: Array, strength: Array, scaled: bool = False) -> MagnetometerCalibration:
    """The fit to checked readings (T, 3) and strengths (T,), in whose unit it is if `scaled`."""
    used = _present(mag) & ~jnp.isnan(strength)
    # The fit works in numbers near 1, whatever the unit and however large the offset.
    middle = jax.vmap(_median, (1, None))(mag, used)
    points = jnp.where(used[:, None], mag, middle[None]) - middle[None]
    reach = _median(small.norm(points), used)
    reach = jnp.where(reach > 0, reach, 1)
    usual = jnp.where(used.any(), _median(strength, used), 1)
    points, strength = points / reach, jnp.where(used, strength, usual) / usual

    unknowns = _ellipsoid(points, strength, used)
    centre, matrix = unknowns[:3], _soft_iron(unknowns[4:])
    misses = _residuals(unknowns, points, strength)
    radius = jnp.where(unknowns[3] == 0, 1, jnp.abs(unknowns[3]))
    spread = 1.4826 * _median(jnp.abs(misses), used) / radius
    field = product(points - centre[None], matrix) / radius
    observable = _settled(*lax.stop_gradient((field, strength, _weights(misses, used), spread)))
    gain = usual / (reach * radius) if scaled else 1
    return MagnetometerCalibration(middle + reach * centre, gain * matrix, observable, spread)


def _residuals(unknowns: Array, points: Array, strength: Array) -> Array:
    """The unknowns are the centre, the radius and the five numbers of the shape."""
    field = product(points - unknowns[None, :3], _soft_iron(unknowns[4:]))
    return small.norm(field) - unknowns[3] * strength


def _ellipsoid(points: Array, strength: Array, used: Array) -> Array:
    """Reweighted Gauss-Newton from a sphere, with derivatives by the implicit function theorem."""

    def step(unknowns: Array) -> Array:
        misses = _residuals(unknowns, points, strength)
        jacobian = jax.jacfwd(_residuals)(unknowns, points, strength)
        return _regress(jacobian, -misses, _weights(misses, used))

    def improve(unknowns: Array, _: None) -> tuple[Array, None]:
        # Short steps keep the matrix positive while the fit is still far off.
        change = step(unknowns)
        return unknowns + change / jnp.maximum(1, 4 * small.norm(change[4:])), None

    def search(_: Callable, start: Array) -> Array:
        return lax.scan(improve, start, length=_ELLIPSOID_STEPS)[0]

    def solve(linear_step: Callable[[Array], Array], target: Array) -> Array:
        identity = jnp.eye(len(target), dtype=target.dtype)
        return jnp.linalg.solve(jax.vmap(linear_step)(identity).T - 1e-9 * identity, target)

    return lax.custom_root(
        step, _sphere(*lax.stop_gradient((points, strength)), used), search, solve
    )


def _sphere(points: Array, strength: Array, used: Array) -> Array:
    """A start: |p|² = 2 c·p + a + b·strength² is linear in its unknowns."""
    squares = small.dot(points, points)
    terms = jnp.column_stack([2 * points, jnp.ones_like(squares), strength**2 - 1])
    tame = used & (squares < _WILD**2)

    def reweigh(weights: Array, _: None) -> tuple[Array, Array]:
        unknowns = _regress(terms, squares, weights)
        return _weights(product(terms, unknowns) - squares, tame), unknowns[:3]

    centre = lax.scan(reweigh, tame.astype(points.dtype), length=_SPHERE_STEPS)[1][-1]
    radius = _median(small.norm(points - centre[None]) / strength, used)
    return jnp.pad(jnp.append(centre, radius), (0, len(_SHAPES)))


def _soft_iron(shape: Array) -> Array:
    """A symmetric matrix of determinant 1, which cannot tighten the fit by shrinking it."""
    root = jnp.eye(3, dtype=shape.dtype) + product(_SHAPES.T.astype(shape.dtype), shape) / 2
    matrix = product(root, root)
    return matrix / jnp.cbrt(small.det3(matrix))


def _settled(field: Array, strength: Array, weights: Array, spread: Array) -> Array:
    """Whether calibrated readings (T, 3) of about unit length pin down all nine unknowns."""
    direction = field / jnp.maximum(small.norm(field), 1e-6)[:, None]
    outer = (field[:, :, None] * direction[:, None]).reshape(-1, 9)
    by_shape = product(outer, _SHAPES.reshape(-1, 9).T.astype(field.dtype))
    gram = _gram(jnp.column_stack([direction, strength, by_shape]), weights)
    # The inverse of this whitener's norm is close to the least eigenvalue.
    whitener = factorize(gram + 1e-7 * jnp.eye(9, dtype=gram.dtype), gram[0], 0.0).whitener
    rows = weights.sum()
    information = jnp.minimum(rows, _INDEPENDENT_ROWS) / jnp.linalg.norm(whitener)
    tight = jnp.maximum(spread, _SMALLEST_SPREAD) ** 2 < _SETTLED**2 * information
    return tight & (spread < _LARGEST_SPREAD) & (rows >= _FEWEST_ROWS)


def _regress(terms: Array, target: Array, weights: Array) -> Array:
    """Weighted least squares. What the rows leave free stays zero."""
    gram = _gram(jnp.column_stack([terms, target]), weights)
    ridge = 1e-6 * (1 + jnp.trace(gram[:-1, :-1])) * jnp.eye(len(gram) - 1, dtype=gram.dtype)
    factors = factorize(gram[:-1, :-1] + ridge, gram[:-1, -1], 0.0)
    return product(factors.whitener, factors.projection)


def _gram(terms: Array, weights: Array) -> Array:
    return product(terms.T * weights[None], terms) / jnp.maximum(weights.sum(), 1)


def _weights(misses: Array, used: Array) -> Array:
    scale = _OUTLIER * _median(jnp.abs(misses), used) + 1e-4
    return jnp.where(used, 1 / jnp.maximum(misses**2 / scale**2, 1) ** 2, 0)


def _median(values: Array, used: Array) -> Array:
    """The upper median of the used values, or 0 of none."""
    middle = jnp.sort(jnp.where(used, values, jnp.inf))[used.sum() // 2]
    return jnp.where(used.any(), middle, 0)


def _present(mag: Array) -> Array:
    return ~jnp.isnan(mag).any(-1) & (mag != 0).any(-1)
