"""Noisy sensor readings along a trajectory. Every batch element draws its own noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import conversions, stamps
from rotjax._numerics.checks import Values, check_option, raise_if
from rotjax.geometry.arguments import broadcast, not_negative, per_axis, positive_steps
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.motion.orbit import horizon_angles


class SimulatedGyro(NamedTuple):
    """What `simulate_gyro` returns, in rad/s."""

    readings: Float[Array, "... T 3"]
    """The mean over each row of the true rate, the bias and the white noise."""
    bias: Float[Array, "... T 3"]
    """The bias at the end of each row."""


class SimulatedImu(NamedTuple):
    """What `simulate_imu` returns, in the body frame."""

    accel: Float[Array, "... 3"]
    """Specific force in m/s²: at rest it points up."""
    mag: Float[Array, "... 3"]
    """The magnetic field, in the unit given."""


def simulate_gyro(
    key: Array,
    rates: Values,
    dt: Values,
    noise_density: Values,
    bias_walk: Values = 0.0,
    bias: Values = 0.0,
) -> SimulatedGyro:
    """A gyro with white noise and a wandering bias, discretised exactly for any step.

    `rates` (..., T, 3) are the true mean rates over the steps `dt`, a number or (..., T) in
    seconds. `noise_density` (rad/√s), `bias_walk` (rad/s^1.5) and the initial `bias` (rad/s) are
    numbers or (..., 3), without a time axis.
    """
    rates, step, white, walk, start = broadcast(
        timed=("rates", "dt"),
        rates=(rates, (3,)),
        dt=(stamps.as_duration(dt), ()),
        noise_density=per_axis(noise_density),
        bias_walk=per_axis(bias_walk),
        bias=per_axis(bias),
    )
    step = positive_steps(step)
    white, walk = not_negative("noise_density", white), not_negative("bias_walk", walk)
    return _gyro(key, rates, step, white, walk, start)


@jax.jit
def _gyro(
    key: Array, rates: Array, dt: Array, white: Array, walk: Array, start: Array
) -> SimulatedGyro:
    white, walk, start = (value[..., None, :] for value in (white, walk, start))
    root_dt = jnp.sqrt(dt)[..., None]
    draws = jax.random.normal(key, (3, *rates.shape), rates.dtype)
    change = walk * root_dt * draws[0]
    bias = start + jnp.cumsum(change, axis=-2)
    # Between its two ends the bias is a Brownian bridge, whose mean has variance walk²·dt/12.
    mean_bias = bias - change / 2 + walk * root_dt * draws[1] / 12**0.5
    return SimulatedGyro(rates + mean_bias + white / root_dt * draws[2], bias)


def simulate_vector_sensor(
    key: Array, attitude: Rotation, reference: Values, std: Values
) -> Float[Array, "... 3"]:
    """The unit direction, in the body frame, of a world vector `reference` (..., 3).

    `std`, a number or (...), is the noise in radians about each axis across the direction.
    """
    attitude, vector, spread = broadcast(
        attitude=(attitude, Rotation), reference=(reference, (3,)), std=(std, ())
    )
    direction, bad = conversions.checked_unit(vector)
    raise_if(bad, "reference must have a finite, non-zero length")
    return _seen_from(key, attitude, direction, not_negative("std", spread))


@jax.jit
def _seen_from(key: Array, attitude: Rotation, direction: Array, std: Array) -> Array:
    noise = _noise(key, std[..., None], direction)
    return attitude.to(Quaternion).retract(noise).inv().apply(direction)


def simulate_attitude_sensor(
    key: Array, attitude: Rotation, std: Values, mount: Rotation | None = None
) -> Rotation:
    """A star tracker's reading, `(attitude @ mount).retract(noise)`.

    `mount` rotates from the sensor to the body. `std`, in radians, is a number or (..., 3) about
    the sensor's axes.
    """
    if mount is not None:
        attitude, mount = broadcast(attitude=(attitude, Rotation), mount=(mount, Rotation))
    sensor = attitude if mount is None else attitude @ mount
    sensor, spread = broadcast(attitude=(sensor, Rotation), std=per_axis(std))
    return sensor.retract(_noise(key, not_negative("std", spread), spread))


def simulate_horizon_sensor(
    key: Array, attitude: Rotation, orbit_frame: Rotation, std: Values, axes: str = "roll"
) -> Float[Array, "... n"]:
    """`horizon_angles` with noise: (..., 1) for `axes="roll"`, (..., 2) for "roll_pitch".

    `std`, a number or (...), is in radians.
    """
    check_option("axes", axes, ("roll", "roll_pitch"))
    angles = horizon_angles(attitude, orbit_frame)[..., : 1 if axes == "roll" else 2]
    truth, spread = broadcast(attitude=(angles, (-1,)), std=(std, ()))
    return truth + _noise(key, not_negative("std", spread)[..., None], truth)


def simulate_imu(
    key: Array,
    attitude: Rotation,
    field: Values,
    accel_std: Values,
    mag_std: Values,
    acceleration: Values = (0, 0, 0),
    gravity: Values = (0, 0, -9.80665),
) -> SimulatedImu:
    """An accelerometer and a magnetometer, to go with `simulate_gyro`.

    The magnetic `field`, the body's `acceleration` and `gravity` (m/s²) are world vectors
    (..., 3); the default gravity suits a world with z up, such as ENU. The two noises are per
    reading, as numbers or (..., 3) along the body's axes.
    """
    *truth, accel_spread, mag_spread = broadcast(
        attitude=(attitude, Rotation),
        field=(field, (3,)),
        acceleration=(acceleration, (3,)),
        gravity=(gravity, (3,)),
        accel_std=per_axis(accel_std),
        mag_std=per_axis(mag_std),
    )
    spreads = not_negative("accel_std", accel_spread), not_negative("mag_std", mag_spread)
    return _imu(key, spreads, *truth)


@jax.jit
def _imu(
    key: Array,
    spreads: tuple[Array, Array],
    attitude: Rotation,
    field: Array,
    acceleration: Array,
    gravity: Array,
) -> SimulatedImu:
    truth = attitude.inv().apply(jnp.stack([acceleration - gravity, field]))
    return SimulatedImu(*(truth + _noise(key, jnp.stack(spreads), truth)))


@jax.jit
def _noise(key: Array, std: Array, like: Array) -> Array:
    return std * jax.random.normal(key, like.shape, like.dtype)
