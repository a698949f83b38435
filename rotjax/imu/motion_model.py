"""What the tilt filter assumes of the platform: how its states move, and what it reads of them.

The integrated force is the platform's velocity, or else a wrong tilt. The velocity has three parts:
`cruise` is fixed in the body and turns with it, as a car's or an aircraft's does; `sway` comes
back, as a hand's does; and the rest is a random walk. `Activity` sets the size of each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small
from rotjax.imu import error_state
from rotjax.imu.activity import Activity
from rotjax.imu.error_state import Blocks, Observation, Transition
from rotjax.imu.rows import GRAVITY, Sums
from rotjax.imu.running import follow, ratio, squared, zeros

# The sensor: a consumer MEMS part.
_GYRO_NOISE = 1.2e-3  # rad/√s; several times a data sheet's, for what is not modelled
_GYRO_NOISE_BY_RATE = 2e-4  # √s
_BIAS_WALK = 1e-4  # rad/s^1.5
_ACCEL_NOISE = 0.002  # m/s^1.5
_UNMEASURED_ACCELERATION = 1.0  # m/s^1.5
_REST_NOISE = 1.7e-3, 1.7e-3, 3e-4  # rad/√s about the world's axes
INITIAL_STD: dict[str, Any] = {
    "mismatch": 1.0,  # m/s
    "north": 0.7,
    "position": 5.0,  # m
    "sway": 3.0,  # m/s
    "tilt": 0.3,  # rad
    "cruise": 10.0,  # m/s
    "bias": 0.04,  # rad/s: 5°/s is about two of these
    "scale": np.where(np.eye(3), 0.003, 0.0045).ravel(),
    "lag": 0.3,  # rows
    "accel_bias": 0.035,  # m/s²
}

# The platform. A manoeuvre of size a that lasts for t adds about a²·t to a velocity's variance
# each second; these are the t, in seconds.
_CRUISE_ALONG, _CRUISE_ACROSS, _WANDER = 2.5, 0.65, 0.08
_CRUISE_DIRECTION = 2.0  # m/s; a slower cruise has no direction to speed up along
_POSITION_MEMORY = 20.0  # s
_LEAD_TIME = 0.5  # s; the sway's position counts below about 0.3 Hz, and its velocity above
_SWAY_FLOOR = 0.003  # m·√s
_SWAY_BY_SPEED, _SWAY_BY_TRAVEL = 2.2, 0.55  # s^1.5 and s^2.5
_TIPPING_FLOOR = 0.005  # rad/s
_DELIBERATE_TIPPING = 0.15  # rad/s; faster than any bump, and so it lasts longer
_TIPPING_TIME, _STEADY_TIPPING_TIME = 0.3, 4.0  # s for which each kind of tipping lasts
_RELINEARISATION = 0.3  # the share of a tilt correction that may itself be wrong

_NOISES = {"sway": 2, "tilt": 2, "cruise": 3, "speed": 1, "bias": 3}
_TILT_TO_FORCE = GRAVITY * np.array([[0, 1], [-1, 0]])


class Kinematics(NamedTuple):
    """A step's motion, in the few numbers that its `transition` needs."""

    time: Array
    force_time: Array  # the time for which the force was integrated: all of it or none
    force_by_lag: Array  # (2,)
    axes: Array  # (3, 3): the integral of R
    mean_rate: Array  # (3,)
    end_axes: Array  # (2, 3): the horizontal rows of R
    turned_axes: Array  # (2, 3): their change in `force_time`
    forward: Array  # (3,): the direction of the cruise, or less
    north: Array | None = None
    mismatch_by_north: Array | None = None

    @classmethod
    def blank(cls, dtype: np.dtype, aided: bool) -> "Kinematics":
        """Of the right shapes."""
        shapes = [(), (), (2,), (3, 3), (3,), (2, 3), (2, 3), (3,)] + [(2,), (2, 2)] * aided
        return cls(*(zeros(dtype, *shape) for shape in shapes))


class Doubt(NamedTuple):
    """Signs that the estimate is worse than its covariance says."""

    tilt: Array  # rad
    last_fix: Array  # rad²: the last correction of the tilt
    bias: Array  # (rad/s)²


class Noise(NamedTuple):
    """The variances that a step adds to each axis."""

    sway: Array
    tilt: Array
    cruise: Array
    speed: Array
    bias: Array
    mismatch: Array | None = None
    north: Array | None = None

    @classmethod
    def blank(cls, dtype: np.dtype, aided: bool) -> "Noise":
        """Of the right shapes."""
        return cls(*[zeros(dtype)] * (7 if aided else 5))


def initial_stds(aided: bool) -> np.ndarray:
    """Of the error state."""
    sizes = error_state.states(aided)
    return np.concatenate([np.broadcast_to(INITIAL_STD[x], sizes[x]) for x in sizes])


def forward(cruise: Array) -> Array:
    """The direction (3,) in which the platform speeds up and slows down."""
    return cruise / jnp.sqrt(squared(cruise) + _CRUISE_DIRECTION**2)


def moved_position(position: Array, sway: Array, gained: Array, time: Array) -> Array:
    """The position after a step in which the sway gains some velocity."""
    return follow(position, 0, time, _POSITION_MEMORY) + time * (sway + gained / 2)


def process_noise(sums: Sums, activity: Activity, doubt: Doubt) -> Noise:
    """Of a step, without aiding."""
    time, travel = sums.time, activity.travel
    unread = jnp.where(sums.accel_time > 0, 0, _UNMEASURED_ACCELERATION**2 * time)
    return Noise(
        sway=(_ACCEL_NOISE**2 + _WANDER * travel) * time + unread + sums.lost_speed,
        tilt=turning_noise(sums, doubt) + _RELINEARISATION**2 * doubt.last_fix,
        cruise=_CRUISE_ACROSS * travel * activity.calm * time,
        speed=_CRUISE_ALONG * travel * activity.calm * time,
        bias=_BIAS_WALK**2 * time + doubt.bias,
    )


def turning_noise(sums: Sums, doubt: Doubt) -> Array:
    """The variance that a step adds to the attitude about each axis."""
    by_time = (_GYRO_NOISE**2 + doubt.tilt**2) * sums.time
    return by_time + _GYRO_NOISE_BY_RATE**2 * sums.rate_squared + sums.lost_turn


def transition(step: Kinematics, noise: Noise) -> Transition:
    """The linearised step. The tilt's error is a turn of the world about x and y."""
    aided, time = step.north is not None, step.time
    by_scale = (step.axes[:, :, None] * step.mean_rate[None, None]).reshape(3, 9)
    by_tilt = step.force_time * _TILT_TO_FORCE.astype(time.dtype)
    force_by = {
        "tilt": by_tilt,
        "lag": step.force_time * step.force_by_lag,
        "accel_bias": -ratio(step.force_time, time) * step.axes[:2],
    }
    moving = error_state.moving_states(aided)
    matrix: dict[tuple[str, str], Any] = {(name, name): 1 for name in moving}
    matrix |= {("sway", name): block for name, block in force_by.items()}
    matrix |= {
        ("position", "position"): follow(jnp.ones_like(time), 0, time, _POSITION_MEMORY),
        ("position", "sway"): time,
        ("position", "tilt"): time / 2 * by_tilt,
        ("sway", "cruise"): -step.turned_axes,
        ("tilt", "bias"): -step.axes[:2],
        ("tilt", "scale"): by_scale[:2],
    }
    sources = _NOISES | ({"mismatch": 2, "north": 2} if aided else {})
    inputs: dict[tuple[str, str], Any] = {(name, name): 1 for name in sources if name in moving}
    # What the cruise gains is in the integrated force too, and so is no sway.
    inputs["sway", "cruise"] = -step.end_axes
    inputs["sway", "speed"] = -small.matvec(step.end_axes, step.forward)
    inputs["cruise", "speed"] = step.forward
    if step.north is not None:
        across = jnp.stack([-step.north[1], step.north[0]])[:, None]
        matrix |= {("mismatch", name): block for name, block in force_by.items()}
        matrix["mismatch", "north"] = step.mismatch_by_north
        matrix["north", "bias"] = across * step.axes[2:]
        matrix["north", "scale"] = -across * by_scale[2:]
    variances = [jnp.broadcast_to(getattr(noise, name), size) for name, size in sources.items()]
    return Transition(
        Blocks.of(moving, error_state.states(aided), matrix),
        Blocks.of(moving, sources, inputs),
        jnp.concatenate(variances),
    )


def sway_comes_back(
    position: Array, sway: Array, activity: Activity, time: Array, rest: Array
) -> Observation:
    """The sway stays near zero: a wrong tilt runs away as t², and real sway does not."""
    moving = _SWAY_BY_SPEED**2 * activity.sway + _SWAY_BY_TRAVEL**2 * activity.travel
    density = _SWAY_FLOOR**2 + jnp.where(rest, 0, moving)
    jacobian = {"position": 1, "sway": _LEAD_TIME}
    return Observation(-(position + _LEAD_TIME * sway), jacobian, ratio(density, time), time > 0)


def turns_about_vertical(
    rate: Array, step: Kinematics, activity: Activity, bias_variance: Array, rest: Array
) -> Observation:
    """The mean `rate` (3,) in the world has no horizontal part, and at rest no vertical one.

    That holds as far as the platform has lately not tipped. It shows the bias and, in a turn, the
    tilt. `bias_variance` is the vertical bias's, which must not pass for a turn.
    """
    time = step.force_time
    level = activity.tipping * (1 + activity.tipping / _DELIBERATE_TIPPING**2)
    tipping = _TIPPING_TIME * (level + _TIPPING_FLOOR**2)
    tipping += _STEADY_TIPPING_TIME * squared(activity.steady_tipping)
    density = jnp.where(rest, np.square(_REST_NOISE).astype(time.dtype), tipping)
    turn = rate[2] * ratio(rate[2] ** 2, rate[2] ** 2 + 4 * bias_variance)
    jacobian = {
        "bias": -ratio(step.axes, time),
        "tilt": small.join_matrix([[0, turn], [-turn, 0], [0, 0]]),
    }
    present = (time > 0) & jnp.stack([True, True, rest])
    return Observation(-rate, jacobian, ratio(density, time), present)
