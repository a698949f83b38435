"""How a gyro's reading turns the attitude, and how its errors become the attitude's.

reading = (I + diag(scale) + misalignment)·rate + bias + noise, where a state may lack the scale
and the misalignment.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import small, ud
from rotjax.calculus.tangent import local
from rotjax.filters.kalman import Motion, tangent_map
from rotjax.filters.linearization import Linear, Linearizer
from rotjax.filters.noise import Gyro, variance
from rotjax.filters.results import AttitudeAndBias
from rotjax.geometry.algebra import right_jacobian
from rotjax.geometry.quaternion import Quaternion

_PLAY = 4.0  # standard deviations of a row's noise, which the noise itself seldom crosses


class AttitudeAndGyro(NamedTuple):
    """The state of an `AttitudeFilter` that calibrates its gyro. What it does not estimate is None.

    Attributes:
        attitude: Body to world.
        bias: rad/s.
        scale: The share by which each axis reads too much: 0.01 is 1%.
        misalignment: In radians, what each axis reads of the others: xy, xz, yx, yz, zx, zy, where
            xy is the x gyro's response to a rate about y.
    """

    attitude: Quaternion
    bias: Float[Array, "... 3"]
    scale: Float[Array, "... 3"] | None
    misalignment: Float[Array, "... 6"] | None


class Directed(NamedTuple):
    """A gyro's reading for a step forward (1) or back (−1) in time."""

    reading: Any
    direction: Any


class _Coasting(NamedTuple):
    """The last rate that the gyro gave, less its bias, and the seconds since."""

    rate: Array
    age: Array


class _CoastingAndRegressor(NamedTuple):
    """`_Coasting`, and the rate by which errors of scale and misalignment are taken to act."""

    rate: Array
    age: Array
    regressor: Array


def at_rest(mean: Any) -> Any:
    """The memory before the first row."""
    still = _Coasting(jnp.zeros_like(mean.bias), jnp.zeros((), mean.bias.dtype))
    return still if isinstance(mean, AttitudeAndBias) else _CoastingAndRegressor(*still, still.rate)


def turn(gyro: Gyro, linearize: Linearizer, memory: Any, control: Any, dt: Array) -> tuple:
    """One row's `Motion`, with the error in the world frame, and the new memory."""
    reading, step = control, dt
    if isinstance(control, Directed):
        reading, step = control.reading, control.direction * dt
    gap, mean = ~jnp.isfinite(reading).all(), linearize.belief.mean
    white, walk, stray = map(variance, jax.tree.leaves(gyro))
    corrected, memory = _correction(mean, memory, reading, gap, white, dt)

    def rate_of(state: Any) -> Array:
        return jnp.where(gap, memory.rate, corrected(state))

    def turned(state: Any) -> Any:
        return state._replace(attitude=state.attitude @ Quaternion.exp(rate_of(state) * step))

    rate, later = rate_of(mean), turned(mean)
    age = jnp.where(gap, memory.age + dt, 0)
    # A gyro error acts through the attitude averaged over the row.
    axes = ud.product(later.attitude.as_matrix(), right_jacobian(rate * step))
    coupling = axes * jnp.where(gap, 0, -step)

    # A held rate's error persists, so the angle's variance grows with the gap's age squared.
    coasting = (stray + small.dot(rate, rate)) * jnp.where(gap, (2 * age - dt) * dt, 0)
    # The walk's part that moves with the bias is in the noise's second block; this is the rest.
    angle = white * dt + walk * dt**3 / 12 + coasting
    size = len(linearize.belief.factor)
    identity = jnp.eye(size, dtype=dt.dtype)
    by_white = axes if angle.ndim else identity[:3, :3]
    noise = jnp.block([[by_white, coupling / 2], [identity[3:, :6]]])
    variances = jnp.concatenate([jnp.broadcast_to(v, 3) for v in (angle, walk * dt)])
    if linearize.method != "extended":
        linear = linearize(turned, functools.partial(local, frame="world"))
    else:
        drift = coupling
        if isinstance(mean, AttitudeAndGyro):  # `corrected` is linear, so errors serve as states
            drift = -ud.product(coupling, tangent_map(corrected, mean)[:, 3:])
        linear = Linear(later, jnp.block([[identity[:3, :3], drift], [identity[3:]]]))
    motion: Motion = linear.as_motion(noise, variances, "world")
    return motion, memory._replace(rate=rate, age=age)


def _correction(
    mean: Any, memory: Any, reading: Array, gap: Array, white: Array, dt: Array
) -> tuple[Callable[[Any], Array], Any]:
    """The rate as a linear function of a state near `mean`, and the memory with its regressor."""
    if isinstance(mean, AttitudeAndBias):
        return lambda state: reading - state.bias, memory
    gain = _gain(mean)
    inverse = small.inverse3(gain)
    rate = ud.product(inverse, jnp.where(gap, 0, reading) - mean.bias)

    # The reading's noise turns no body. If it passed for a change of rate, a steady spin would
    # teach the filter that the gyro reads too much. So the regressor follows the rate with play:
    # the last row's, whose noise is independent of this one's, unless that lags too far.
    spread = jnp.sqrt(jnp.where(white > 0, white, 1) / jnp.where(dt > 0, dt, 1))
    play = jnp.where(white > 0, _PLAY * spread, 0)
    followed = jnp.clip(memory.regressor, memory.rate - play, memory.rate + play)
    followed = jnp.clip(followed, rate - 2 * play, rate + 2 * play)
    regressor = jnp.where(gap | (dt == 0), memory.regressor, followed)

    def corrected(state: Any) -> Array:
        error = state.bias - mean.bias + ud.product(_gain(state) - gain, regressor)
        return rate - ud.product(inverse, error)

    return corrected, memory._replace(regressor=regressor)


def _gain(state: Any) -> Array:
    """The matrix from the true rate to the gyro's reading of it."""
    zero = jnp.zeros_like(state.bias)
    x, y, z = 1 + (zero if state.scale is None else state.scale)
    xy, xz, yx, yz, zx, zy = [*zero, *zero] if state.misalignment is None else state.misalignment
    return small.join_matrix([[x, xy, xz], [yx, y, yz], [zx, zy, z]])
