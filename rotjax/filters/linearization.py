"""A function of the state as a linear one: by its Jacobian, or by sigma points.

Both give the Kalman core the same thing, so the extended and the unscented filter and smoother
share all else.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler.settings import setting
from rotjax._numerics import ud
from rotjax.calculus.autodiff import call_at
from rotjax.calculus.stand_in import without_stand_ins
from rotjax.calculus.tangent import flatten, is_group, local, unflatten, zero_tangent
from rotjax.filters.kalman import Belief, Motion, moved

METHODS = ("extended", "unscented")


class Linear(NamedTuple):
    """f(mean ⊕ error) ≈ value ⊕ (shift + jacobian·error + scatter·w), with w ~ N(0, 1).

    A Jacobian knows of no shift and no scatter: they are then None.
    """

    value: Any
    jacobian: Array
    shift: Array | None = None
    scatter: Array | None = None

    def as_motion(self, noise: Array, variances: Array, frame: str) -> Motion:
        """A step of the state, with process noise as in `Motion`."""
        if self.shift is None or self.scatter is None:
            return Motion(self.value, self.jacobian, noise, variances)
        variances = jnp.concatenate([variances, jnp.ones_like(self.scatter[0])])
        noise = jnp.hstack([noise, self.scatter])
        return Motion(moved(self.value, self.shift, frame), self.jacobian, noise, variances)


class Linearizer(NamedTuple):
    """Linearises about a belief whose error is in `frame`, by one of `METHODS`."""

    belief: Belief
    frame: str
    method: str

    def __call__(
        self, function: Callable[[Any], Any], step_to: Callable[..., Any] = local
    ) -> Linear:
        """`step_to(a, b)` gives the tangent from one of the function's values to another."""
        mean, zero = self.belief.mean, zero_tangent(self.belief.mean)

        def displaced(error: Array) -> Any:
            return call_at(function, mean, unflatten(error, zero), self.frame)

        def difference(a: Any, b: Any) -> Array:
            return flatten(step_to(a, b), self.belief.factor.dtype)

        if setting("jax_disable_jit"):
            function(mean)  # for a debugger, which gets tracers below
        if self.method == "unscented":
            linear = _by_sigma_points(displaced, difference, self.belief.factor)
        else:
            linear = _by_jacobian(displaced, difference, flatten(zero))
        return linear._replace(value=without_stand_ins(linear.value))


def _by_jacobian(function: Callable, difference: Callable, zero: Array) -> Linear:
    """With one call of the function, so that its effects happen once."""

    def entries(error: Array) -> tuple[Array, Any]:
        value = function(error)
        return flatten(value, zero.dtype), value

    try:
        jacobian, value = jax.jacfwd(entries, has_aux=True)(zero)
    except TypeError:  # a custom_vjp has no forward mode; any other fault is raised again
        jacobian, value = jax.jacrev(entries, has_aux=True)(zero)
    value = jax.tree.map(jnp.asarray, value)
    if any(map(is_group, jax.tree.leaves(value, is_leaf=is_group))):
        to_tangent = jax.jacfwd(lambda x: difference(value, unflatten(x, value)))
        jacobian = ud.product(to_tangent(flatten(value, zero.dtype)), jacobian)
    return Linear(value, jacobian)


def _by_sigma_points(function: Callable, difference: Callable, factor: Array) -> Linear:
    """The scaled unscented transform with κ = 0 and β = 2, as a regression and its residuals.

    The points lie at most √3 sigmas out, where they match a Gaussian's fourth moment and stay
    short of a half turn. Grouped in pairs, every term of the covariance has a positive weight.
    """
    upper, inverse, variances = ud.axes(factor)
    size, uncertain = len(factor), variances > 0
    reach = math.sqrt(min(size, 3))
    stds = jnp.sqrt(jnp.where(uncertain, variances, 1))
    steps = upper.T * jnp.where(uncertain, reach * stds, 0)[:, None]

    value = jax.tree.map(jnp.asarray, function(jnp.zeros_like(stds)))
    points = jax.vmap(lambda error: difference(value, function(error)))(jnp.vstack([steps, -steps]))
    odd, even = (points[:size] - points[size:]) / 2, (points[:size] + points[size:]) / 2
    shift = even.sum(0) / reach**2
    jacobian = ud.product(odd.T / (reach * stds)[None], inverse)
    scatter = jnp.vstack([even / reach, math.sqrt(2 - reach**2 / size) * shift[None]]).T
    return Linear(value, jacobian, shift, scatter)
