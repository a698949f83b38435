"""The Kalman core: predict, correct and smooth a Gaussian on any pytree of rotations and arrays.

It knows no sensor and no motion. The error is a tangent in `frame`, flattened in the order of the
tree's leaves, and its covariance is a UD factor. All functions act on one unbatched row.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler import unroll
from rotjax._compiler.settings import setting
from rotjax._numerics import ud
from rotjax.calculus.stand_in import with_stand_ins
from rotjax.calculus.tangent import (
    flatten,
    is_group,
    local,
    map_elements,
    retract,
    unflatten,
    zero_tangent,
)


class Belief(NamedTuple):
    """A mean, and the UD factor of its error's covariance."""

    mean: Any
    factor: Array

    def packed(self) -> "Belief":
        """With the factor as a vector, for storage."""
        return self._replace(factor=ud.pack(self.factor))

    def unpacked(self) -> "Belief":
        """The inverse of `packed`."""
        return self._replace(factor=ud.unpack(self.factor))


class Motion(NamedTuple):
    """A linearised step to `mean`: error ← transition·error + noise·w, w ~ N(0, variances).

    The matrices may leave out the rows of constant states at the end.
    """

    mean: Any
    transition: Array
    noise: Array
    variances: Array


class Innovation(NamedTuple):
    """m independent readings: residual ≈ jacobian·error + N(0, variance), where `present`."""

    residual: Array
    jacobian: Array
    variance: Array
    present: Array

    def filled(self) -> "Innovation":
        """With an exact reading of nothing in place of each missing one."""
        return self._replace(
            residual=jnp.where(self.present, self.residual, 0),
            jacobian=jnp.where(self.present[:, None], self.jacobian, 0),
            variance=jnp.where(self.present, self.variance, 1),
        )


class Fit(NamedTuple):
    """How well one sensor's readings fitted. Both numbers are 0 without a reading."""

    nis: Array
    log_likelihood: Array
    present: Array


def moved(mean: Any, error: Array, frame: str) -> Any:
    """`mean` retracted by a flat tangent."""
    return retract(mean, unflatten(error, zero_tangent(mean)), frame)


def tangent_map(function: Callable[[Any], Any], mean: Any) -> Array:
    """The matrix of a function of the mean's tangent, linearised at zero."""
    zero = zero_tangent(mean)
    return jax.jacfwd(lambda error: flatten(function(unflatten(error, zero))))(flatten(zero))


def predict(belief: Belief, motion: Motion) -> Belief:
    """The belief after a step."""
    return Belief(motion.mean, ud.propagate(belief.factor, *motion[1:]))


def transformed(factor: Array, matrix: Array) -> Array:
    """The factor of an error times a square matrix."""
    return ud.propagate(factor, matrix, matrix[:, :0], matrix[0, :0])


def recentred(old: Any, new: Any, frame: str) -> tuple[Array, Array]:
    """T and d, with which an error e about the `old` mean is T·e − d about the `new` one."""
    old, new = with_stand_ins((old, new))
    offset = flatten(local(old, new, frame))
    transport = jax.jacfwd(lambda e: flatten(local(new, moved(old, e, frame), frame)))
    return transport(offset), offset


def correct(
    belief: Belief,
    innovations: Callable[[Belief], Mapping[str, Innovation]],
    frame: str,
    limits: Mapping[str, Array] | None = None,
    iterations: int = 1,
) -> tuple[Belief, dict[str, Fit]]:
    """The belief after a row's readings, which `innovations(belief)` linearises by sensor.

    A sensor whose NIS exceeds its limit changes nothing. Several iterations are Gauss-Newton
    steps on the prior and all the readings together.
    """

    def update(about: Belief, factor: Array, error: Array) -> tuple[Belief, dict[str, Fit]]:
        fits = {}
        for name, innovation in innovations(about).items():
            new_factor, new_error, fit = absorb(factor, error, innovation)
            if limits is not None:
                excess = jnp.maximum(fit.nis - limits[name], 0)
                new_factor = jnp.where(excess > 0, factor, new_factor)
                new_error = jnp.where(excess > 0, error, new_error)
                # An outlier counts as a reading at the limit: bounded, yet never a gain.
                counted = jnp.minimum(fit.nis, limits[name])
                fit = fit._replace(log_likelihood=fit.log_likelihood + (fit.nis - counted) / 2)
            factor, error, fits[name] = new_factor, new_error, fit
        return Belief(moved(about.mean, error, frame), factor), fits

    def relinearize(latest: tuple[Belief, dict[str, Fit]]) -> tuple[Belief, dict[str, Fit]]:
        transport, offset = recentred(belief.mean, latest[0].mean, frame)
        return update(latest[0], transformed(belief.factor, transport), -offset)

    def once() -> tuple[Belief, dict[str, Fit]]:
        return update(belief, belief.factor, flatten(zero_tangent(belief.mean)))

    if iterations == 1:
        return once()
    if setting("jax_disable_jit"):
        return unroll.repeat(iterations - 1, relinearize, once())
    no_fits = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(once)[1])
    return unroll.repeat(iterations, relinearize, (belief, no_fits))


def absorb(factor: Array, error: Array, innovation: Innovation) -> tuple[Array, Array, Fit]:
    """The factor and the error's mean after readings, which are taken one at a time."""
    residuals, rows, variances, present = innovation.filled()
    nis, scales = jnp.zeros((), error.dtype), []
    for i in range(len(rows)):
        surprise = residuals[i] - ud.product(rows[i], error)
        factor, gain, spread = ud.observe(factor, rows[i], variances[i])
        error = error + gain * surprise
        nis = nis + surprise**2 * (1 / spread)
        scales.append(jnp.where(present[i], 2 * math.pi * spread, 1))
    # Logarithms are slow. Two variances can share one; three could underflow float32.
    log_scale = sum(jnp.log(math.prod(scales[i : i + 2])) for i in range(0, len(scales), 2))
    return factor, error, Fit(nis, -(nis + log_scale) / 2, present.any())


def smooth(filtered: Belief, motion: Motion, later: Belief, frame: str) -> Belief:
    """Rauch-Tung-Striebel: a filtered belief, given the step from it and the smoothed one after."""
    return smooth_with_gain(filtered, motion, later, frame)[0]


def smooth_with_gain(
    filtered: Belief, motion: Motion, later: Belief, frame: str
) -> tuple[Belief, Array]:
    """`smooth`, and the matrix by which its mean follows the later one."""
    factor, gain = ud.smooth(filtered.factor, *motion[1:], later.factor)
    surprise = flatten(local(motion.mean, later.mean, frame))
    return Belief(moved(filtered.mean, ud.product(gain, surprise), frame), factor), gain


def to_body(mean: Any, frame: str) -> Array:
    """The matrix that takes an error in `frame` to the body tangent. "world" is for rotations."""

    def convert(element: Any, error: Array) -> Array:
        if frame == "body" or not is_group(element):
            return error
        return ud.product(element.as_dcm(), error)

    return tangent_map(lambda error: map_elements(convert, mean, error), mean)
