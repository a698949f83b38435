"""How the platform has lately moved, which sets the noise of the tilt filter's motion model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small
from rotjax.imu.rows import GRAVITY, Sums
from rotjax.imu.running import follow, follow_twice, ratio, squared, zeros

_MANOEUVRE_TIME = 1.2  # s; a force that lasts longer is travel, and a shorter one is sway
_FIRST_TRAVEL, _MOST_TRAVEL = 0.8, 4.0  # m/s²
_TRAVEL_ATTACK, _TRAVEL_RELEASE = 0.5, 60.0  # s; a vehicle stays one between its manoeuvres
_RELEASE_AT_REST = 1.0  # s
_SWAY_MEMORY = 2.0  # s
_MOST_SWAY = 1.0  # m/s; with this cap, a wrong tilt cannot switch off its own correction
_RATE_MEMORY = 5.0  # s
_VEHICLE_RATE = 0.15  # rad/s; what turns much faster does not keep its nose to its path
_TIPPING_MEMORY = 3.0  # s
_FIRST_TIPPING = 0.1  # rad/s

_LOST_MEMORY = 5.0  # s
_LASTING_TIME = 2.5  # s
_MOST_LASTING = 0.2  # of gravity; a lasting force beyond this is more likely a wrong attitude
_FALLING = 0.7  # of gravity; a lasting loss of more means upside down


class Forces(NamedTuple):
    """A step's force besides gravity (3,), in m/s² along the world's axes."""

    whole: Array
    unsteered: Array  # without what turns the cruise velocity
    unexplained: Array  # without what the satellite fixes show, or else as `unsteered`


class Activity(NamedTuple):
    """Low-passed forces, speeds and rates. The levels are mean squares."""

    force: Array  # (3,) m/s², over the last second
    manoeuvre: Array  # (2, 2): two stages of the horizontal unsteered force
    lasting: Array  # (2, 3): and of the unexplained force
    travel: Array  # level of `manoeuvre`
    sway: Array  # level of the velocity that comes back
    rate: Array  # level of the angular rate
    tipping: Array  # level of its horizontal part, at once up and slowly down
    steady_tipping: Array  # (2,) rad/s
    lost: Array  # rad²: the turning that the gyro has lately missed

    @classmethod
    def start(cls, dtype: np.dtype) -> "Activity":
        """Before the first row, when the platform may be anything."""
        zero = zeros(dtype)
        return cls(
            force=zeros(dtype, 3),
            manoeuvre=zeros(dtype, 2, 2),
            lasting=zeros(dtype, 2, 3),
            travel=zero + _FIRST_TRAVEL**2,
            sway=zero + _MOST_SWAY**2,
            rate=zero,
            tipping=zero + _FIRST_TIPPING**2,
            steady_tipping=zeros(dtype, 2),
            lost=zero,
        )

    def after_forces(
        self, forces: Forces, sway: Array, time: Array, age: Array, rest: Array
    ) -> "Activity":
        """Take forces and the sway's velocity (2,), which held for `time` seconds."""
        manoeuvre = follow_twice(self.manoeuvre, forces.unsteered[:2], time, _MANOEUVRE_TIME)
        now = jnp.minimum(squared(manoeuvre[1]), _MOST_TRAVEL**2)
        release = jnp.minimum(1.5 * age, _TRAVEL_RELEASE)  # so that the first guess soon fades
        moving = follow(
            self.travel, now, time, jnp.where(now > self.travel, _TRAVEL_ATTACK, release)
        )
        return self._replace(
            force=follow(self.force, forces.whole, time, 1.0),
            manoeuvre=manoeuvre,
            lasting=follow_twice(self.lasting, forces.unexplained, time, _LASTING_TIME),
            travel=jnp.where(rest, follow(self.travel, 0, time, _RELEASE_AT_REST), moving),
            sway=follow(self.sway, jnp.minimum(squared(sway), _MOST_SWAY**2), time, _SWAY_MEMORY),
        )

    def after_turning(self, sums: Sums, tipping: Array, age: Array) -> "Activity":
        """Take a step's sums, and its mean rate (2,) about the horizontal axes."""
        time, now, rate = sums.time, squared(tipping), ratio(sums.rate_squared, sums.time)
        memory = jnp.minimum(age, _TIPPING_MEMORY)
        return self._replace(
            rate=follow(self.rate, rate, time, jnp.minimum(age, _RATE_MEMORY)),
            tipping=jnp.maximum(now, follow(self.tipping, now, time, _TIPPING_MEMORY)),
            steady_tipping=follow(self.steady_tipping, tipping, time, memory),
            lost=follow(self.lost, 0, time, _LOST_MEMORY) + sums.lost_turn,
        )

    @property
    def calm(self) -> Array:
        """From 1 for a platform that turns as slowly as a vehicle, to 0 for a limb."""
        return 1 / (1 + self.rate / _VEHICLE_RATE**2)

    @property
    def implausible_tilt(self) -> Array:
        """By how many radians the lasting force exceeds what any platform sustains."""
        force = self.lasting[1] / GRAVITY
        sideways, downwards = small.norm(force[:2]) - _MOST_LASTING, -force[2] - _FALLING
        return jnp.maximum(sideways, 0) + jnp.maximum(downwards, 0)

    @property
    def pushed(self) -> Array:
        """Whether a horizontal force has lasted for about a second."""
        return squared(self.force[:2]) > 0.5**2

    @property
    def loaded(self) -> Array:
        """Whether the vertical force is off gravity, which at rest gives a steady push away."""
        return abs(self.force[2]) > 0.015 * GRAVITY
