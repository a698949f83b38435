"""Derivatives of a large problem's minimum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._numerics.linear import conjugate_gradients

Function = Callable[[Array], Array]


def following_step(
    cost: Function, free: Array, dtype: Any, preconditioner: Callable[[], Function], limit: int
) -> Array:
    """A step of zero from a minimum, whose derivatives keep it one, through the true Hessian.

    `cost` is a function of the step, which is zero where it is not `free`.
    """

    def held(step: Array) -> Array:
        return cost(jnp.where(free, step, 0)) + (jnp.where(free, 0, step) ** 2).sum() / 2

    def invert(hessian: Function, target: Array) -> Array:
        target, tolerance = jnp.where(free, target, 0), float(jnp.finfo(dtype).eps) ** (2 / 3)
        return conjugate_gradients(hessian, preconditioner(), target, tolerance, limit)[0]

    def solve(hessian: Function, target: Array) -> Array:
        return lax.custom_linear_solve(hessian, target, invert, symmetric=True)

    step = lax.custom_root(jax.grad(held), jnp.zeros(free.shape, dtype), lambda _, z: z, solve)
    return jnp.where(free, step, 0)


@jax.custom_jvp
def with_derivatives_of(afresh: Any, known: Any) -> Any:
    """The same values twice. The first are then compiled only where they are differentiated."""
    return known


with_derivatives_of.defjvp(lambda values, tangents: (with_derivatives_of(*values), tangents[0]))
