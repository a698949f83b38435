"""Attitude from an angular velocity that is given as a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rotjax._numerics import small, stamps
from rotjax._numerics.checks import Values, as_float, check_frame, check_type
from rotjax.geometry.algebra import right_jacobian_inv
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import R, Rotation


def integrate_rate_function(
    rate: Callable[[Array, Rotation], Values], attitude: R, times: Values, frame: str = "body"
) -> R:
    """The attitudes (..., T) at `times` (T,), from `attitude` (...) at `times[0]`.

    `rate(t, attitude)` gives the angular velocity (..., 3) in `frame`, in rad/s, for one time and
    the batch of attitudes. Each interval is one fourth-order Runge-Kutta-Munthe-Kaas step.
    `times` are seconds, or datetime64, for which `t` counts seconds from the first.
    """
    check_frame(frame)
    check_type("attitude", attitude, Rotation)

    def dynamics(t: Array, now: Quaternion, _: None) -> tuple[Array, None]:
        omega = vector_for("rate's result", rate(t, now), now)
        return omega if frame == "body" else now.inv().apply(omega), None

    return attitude._like(runge_kutta(dynamics, attitude, None, times)[0].params)


def vector_for(name: str, value: Values, attitude: Rotation) -> Array:
    """What a caller's function returned, as one 3-vector for each attitude."""
    vector = as_float(name, value, (3,), attitude.dtype)
    try:
        return jnp.broadcast_to(vector, (*attitude.shape, 3))
    except ValueError:
        raise ValueError(
            f"{name} must fit the attitude's batch shape {attitude.shape}, got {vector.shape}"
        ) from None


def runge_kutta(
    dynamics: Callable[[Array, Quaternion, Any], tuple[Array, Any]],
    attitude: Rotation,
    vector: Array | None,
    times: Values,
) -> tuple[Quaternion, Any]:
    """An attitude (...) and a vector (..., n) at `times`, in the attitude's dtype.

    `dynamics(t, attitude, vector)` gives the body rate and the vector's derivative.
    """
    dtype = attitude.dtype
    intervals = stamps.steps("times", times, dtype)

    def step(state: tuple[Quaternion, Any], interval: tuple[Array, Array]) -> tuple[Any, Any]:
        (base, vector), (t, dt) = state, interval
        origin = jnp.zeros((*base.shape, 3), dtype), vector

        def advance(start: Any, amount: Array, slope: Any) -> Any:
            return jax.tree.map(lambda x, dx: x + amount * dt * dx, start, slope)

        # The classical stages, on the turn away from `base`. A loop compiles `dynamics` once.
        def stage(carry: tuple[Any, Any], tableau: Array) -> tuple[Any, None]:
            (end, slope), (node, weight) = carry, tableau
            turn, moved = advance(origin, node, slope)
            omega, change = dynamics(t + (node * dt).astype(t.dtype), base.retract(turn), moved)
            slope = small.matvec(right_jacobian_inv(turn), omega), change
            return (advance(end, weight, slope), slope), None

        tableau = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], dtype)
        at_rest = jax.tree.map(jnp.zeros_like, origin)
        ((turn, vector), _), _ = lax.scan(stage, (origin, at_rest), tableau)
        state = base.retract(turn), vector
        return state, state

    first = Quaternion(attitude.as_wxyz()), vector
    with stamps.clock("times", times, dtype) as seconds:
        _, later = lax.scan(step, first, (seconds[:-1], intervals))
    return jax.tree.map(
        lambda head, tail: jnp.moveaxis(jnp.concatenate([head[None], tail]), 0, -2), first, later
    )
