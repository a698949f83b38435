"""How the platform has lately moved, which sets the noise of the tilt filter's motion model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import small
from rotjax.imu.rows import GRAVITY, LONGEST_ROW, Sums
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

_LEVER = 0.12  # m; a hand that tips at a rate ω changes the load by more than this times ω²
_LEAST_MOVING = 0.003
_LOST_MEMORY = 5.0  # s
_LASTING_TIME = 2.5  # s
_MOST_LASTING = 0.2  # of gravity; a lasting force beyond this is more likely a wrong attitude
_MOST_AT_REST = 0.01  # likewise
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
    manoeuvring: Array  # level of `manoeuvre`
    swaying: Array  # level of the velocity that comes back
    rate: Array  # level of the angular rate
    tipping: Array  # level of its horizontal part, at once up and slowly down
    steady_tipping: Array  # (2,) rad/s
    mean_tipping: Array  # the same level, as slow up as down
    load: Array  # m/s²: the force's mean strength
    load_variance: Array
    lost: Array  # rad²: the turning that the gyro has lately missed

    @classmethod
    def start(cls, dtype: np.dtype) -> "Activity":
        """Before the first row, when the platform may be anything."""
        zero = zeros(dtype)
        return cls(
            force=zeros(dtype, 3),
            manoeuvre=zeros(dtype, 2, 2),
            lasting=zeros(dtype, 2, 3),
            manoeuvring=zero + _FIRST_TRAVEL**2,
            swaying=zero + _MOST_SWAY**2,
            rate=zero,
            tipping=zero + _FIRST_TIPPING**2,
            steady_tipping=zeros(dtype, 2),
            mean_tipping=zero,
            load=zero + GRAVITY,
            load_variance=zero,
            lost=zero,
        )

    def after_forces(
        self, forces: Forces, sway: Array, time: Array, age: Array, rest: Array
    ) -> "Activity":
        """Take forces and the sway's velocity (2,), which held for `time` seconds."""
        manoeuvre = follow_twice(self.manoeuvre, forces.unsteered[:2], time, _MANOEUVRE_TIME)
        now = jnp.minimum(squared(manoeuvre[1]), _MOST_TRAVEL**2)
        release = jnp.minimum(1.5 * age, _TRAVEL_RELEASE)  # so that the first guess soon fades
        memory = jnp.where(now > self.manoeuvring, _TRAVEL_ATTACK, release)
        target, memory = jnp.where(rest, 0, now), jnp.where(rest, _RELEASE_AT_REST, memory)
        speed_squared = jnp.minimum(squared(sway), _MOST_SWAY**2)
        return self._replace(
            force=follow(self.force, forces.whole, time, 1.0),
            manoeuvre=manoeuvre,
            lasting=follow_twice(self.lasting, forces.unexplained, time, _LASTING_TIME),
            manoeuvring=follow(self.manoeuvring, target, time, memory),
            swaying=follow(self.swaying, speed_squared, time, _SWAY_MEMORY),
        )

    def after_turning(self, sums: Sums, tipping: Array, load: Array, age: Array) -> "Activity":
        """Take a step's sums, its mean rate (2,) about the horizontal, and its force's strength."""
        time, now, memory = sums.time, squared(tipping), jnp.minimum(age, _RATE_MEMORY)
        load = jnp.where((sums.accel_time > 0) & (time < LONGEST_ROW), load, self.load)
        mean_load = follow(self.load, load, time, memory)
        return self._replace(
            rate=follow(self.rate, ratio(sums.rate_squared, time), time, memory),
            tipping=jnp.maximum(now, follow(self.tipping, now, time, _TIPPING_MEMORY)),
            steady_tipping=follow(
                self.steady_tipping, tipping, time, jnp.minimum(age, _TIPPING_MEMORY)
            ),
            mean_tipping=follow(self.mean_tipping, now, time, memory),
            load=mean_load,
            load_variance=follow(self.load_variance, (load - mean_load) ** 2, time, memory),
            lost=follow(self.lost, 0, time, _LOST_MEMORY) + sums.lost_turn,
        )

    @property
    def travel(self) -> Array:
        """The level of the manoeuvres, in m²/s⁴."""
        return self._moving * self.manoeuvring

    @property
    def sway(self) -> Array:
        """The level of the sway, in m²/s²."""
        return self._moving * self.swaying

    @property
    def _moving(self) -> Array:
        """Near 0 for a sensor that tips under a steady load, and so turns on the spot.

        A wrong tilt looks like motion too, but it leaves the load alone.
        """
        on_the_spot = (_LEVER * self.mean_tipping) ** 2
        return 1 - (1 - _LEAST_MOVING) * ratio(on_the_spot, on_the_spot + self.load_variance + 1e-8)

    @property
    def calm(self) -> Array:
        """From 1 for a platform that turns as slowly as a vehicle, to 0 for a limb."""
        return 1 / (1 + self.rate / _VEHICLE_RATE**2)

    def implausible_tilt(self, rest: Array) -> Array:
        """By how many radians the lasting force exceeds what any platform sustains."""
        force = self.lasting[1] / GRAVITY
        sideways, downwards = small.norm(force[:2]) - _MOST_LASTING, -force[2] - _FALLING
        at_rest = jnp.where(rest, small.norm(self.manoeuvre[1]) / GRAVITY - _MOST_AT_REST, 0)
        return small.total(jnp.maximum(excess, 0) for excess in (sideways, downwards, at_rest))

    @property
    def pushed(self) -> Array:
        """Whether a horizontal force has lasted for about a second."""
        return squared(self.force[:2]) > 0.5**2

    @property
    def loaded(self) -> Array:
        """Whether the vertical force is off gravity, which at rest gives a steady push away."""
        return abs(self.force[2]) > 0.015 * GRAVITY
