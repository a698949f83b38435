"""The three sensors that read the attitude."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array

from rotjax._compiler import chunks, host
from rotjax._numerics import quaternion, small, ud
from rotjax._numerics.checks import as_float_anywhere, check_option, check_type, is_infinite, refuse
from rotjax._numerics.record import static
from rotjax.filters import gaps
from rotjax.filters.kalman import tangent_map
from rotjax.filters.linearization import Linearizer
from rotjax.filters.noise import checked_std
from rotjax.filters.sensor_model import Comparison, SensorModel, by_sigma_points
from rotjax.filters.user_sensor import Sensor
from rotjax.geometry.charts import wrap_angle
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.motion.orbit import horizon_angles


class VectorSensor(SensorModel):
    """Reads a known world direction in the body frame: a sun sensor or a magnetometer.

    Its reading is `(measured, reference)`, each (..., T, 3), with reference ∥ R·measured. Only
    directions count, so the NIS has 2 degrees of freedom.

    Attributes:
        std: Noise per axis and reading, in the unit of `measured`: radians for unit vectors.
            A `Reading` may give one for each body axis, or a 3×3 covariance.
    """

    def __post_init__(self) -> None:
        self._set(std=checked_std("std", self.std, 0))

    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        pair = _pair(name, reading, "(measured, reference)")
        vectors = [as_float_anywhere(f"each vector of {name}", part, (3,), dtype) for part in pair]
        return [(vector, vector.ndim - 1) for vector in vectors]

    def _check(self, name: str, time_axis: int | None, *parts: Any) -> None:
        for kind, vectors in zip(("measured", "reference"), parts, strict=True):
            _check_direction(name, f"a {kind} vector", vectors, time_axis)

    def _compare(self, linearize: Linearizer, *parts: Any) -> Comparison:
        (measured, has_measured), (reference, has_reference) = map(gaps.filled, parts)
        reference = small.unit(reference)
        axes = jnp.stack([*small.perpendiculars(reference), reference])

        def residual(state: Any) -> Array:
            in_world = ud.product(state.attitude.as_matrix(), measured)
            return quaternion.turn_to_z(ud.product(axes, in_world))[:2]

        mean = linearize.belief.mean
        found = Comparison(
            residual(mean),
            _about_world_axes(linearize, axes[:2]),
            has_measured & has_reference,
            length=jnp.sqrt(small.dot(measured, measured)),
            axes=ud.product(jnp.stack([axes[1], -axes[0]]), mean.attitude.as_matrix()),
        )
        return by_sigma_points(linearize, found, residual)


class AttitudeSensor(SensorModel):
    """Reads `attitude @ mount`, as a star tracker does. Its reading is a `Rotation` (..., T).

    Attributes:
        std: Noise per reading in radians: a number, or (3,) about the sensor's own axes.
        mount: The rotation from the sensor's frame to the body's; None if they are the same.
    """

    mount: Rotation | None = None

    def __post_init__(self) -> None:
        self._set(std=checked_std("std", self.std, 3))
        if self.mount is not None:
            check_type("mount", self.mount, Rotation)
            if self.mount.shape:
                raise ValueError(f"mount must be one rotation, got shape {self.mount.shape}")

    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        return [_rotation_part(name, reading)]

    def _check(self, name: str, time_axis: int | None, *parts: Any) -> None:
        _check_direction(name, "a quaternion", parts[0].params, time_axis)

    def _compare(self, linearize: Linearizer, *parts: Any) -> Comparison:
        measured, present = gaps.filled(parts[0])

        def predict(state: Any) -> Rotation:
            attitude = state.attitude.to(Quaternion)
            return attitude if self.mount is None else attitude @ self.mount

        predicted = predict(linearize.belief.mean)
        jacobian = _about_world_axes(linearize, predicted.as_dcm())
        found = Comparison(predicted.local(measured), jacobian, present)
        return by_sigma_points(linearize, found, lambda state: predict(state).local(measured))


class HorizonSensor(SensorModel):
    """Reads the "ZYX" roll, or roll and pitch, of the body in the orbit frame.

    Its reading is `(angles, orbit_frame)`: radians (..., T, 1) or (..., T, 2), and the `Rotation`
    (..., T) from the orbit frame (x along track, z to nadir) to the world.

    Attributes:
        std: Noise per reading in radians: a number, or one for each angle.
        axes: "roll" or "roll_pitch".
    """

    axes: str = static(default="roll")

    def __post_init__(self) -> None:
        check_option("axes", self.axes, ("roll", "roll_pitch"))
        self._set(std=checked_std("std", self.std, self._count))

    @property
    def _count(self) -> int:
        return 1 if self.axes == "roll" else 2

    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        angles, orbit = _pair(name, reading, "(angles, orbit_frame)")
        angles = as_float_anywhere(f"the angles of {name}", angles, (self._count,), dtype)
        return [(angles, angles.ndim - 1), _rotation_part(f"the orbit frame of {name}", orbit)]

    def _check(self, name: str, time_axis: int | None, *parts: Any) -> None:
        refuse(parts[0], is_infinite, f"in {name}, an angle is infinite", time_axis)
        _check_direction(name, "an orbit frame", parts[1].params, time_axis)

    def _compare(self, linearize: Linearizer, *parts: Any) -> Comparison:
        def predict(state: Any, orbit: Rotation) -> Array:
            return horizon_angles(state.attitude, orbit)[: self._count]

        sensor = Sensor(
            predict, residual=lambda measured, predicted: wrap_angle(measured - predicted)
        )
        return sensor._compare(linearize, *parts)


def _about_world_axes(linearize: Linearizer, axes: Array) -> Array:
    """The Jacobian of the attitude's error about world axes (m, 3)."""
    mean = linearize.belief.mean
    if linearize.frame == "body":
        axes = ud.product(axes, mean.attitude.as_matrix())
    return ud.product(axes, tangent_map(lambda error: error.attitude, mean))


def check_direction(message: str, vectors: Any, time_axis: int | None = None) -> None:
    """Refuse vectors that are zero or infinite, without compiling anything."""

    def is_wrong(vectors: Any) -> Any:
        zeros, infinite = vectors == 0, is_infinite(vectors)
        entries = range(vectors.shape[-1])
        zero = functools.reduce(operator.and_, (zeros[..., i] for i in entries))
        return functools.reduce(operator.or_, (infinite[..., i] for i in entries), zero)

    vectors = host.fetch(vectors) if host.drives(vectors.shape[:-1], vectors) else vectors
    refuse(vectors, is_wrong, message, time_axis)


def _check_direction(name: str, what: str, vectors: Any, time_axis: int | None) -> None:
    message = f"in {name}, {what} is zero or infinite; NaN marks a missing reading"
    check_direction(message, vectors, time_axis)


def _pair(name: str, reading: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(reading, tuple | list) or len(reading) != 2:
        raise TypeError(f"{name} must be the pair {form}, got {type(reading).__name__}")
    return reading[0], reading[1]


def _rotation_part(name: str, rotation: Any) -> tuple[Quaternion, int]:
    check_type(name, rotation, Rotation)
    if type(rotation) is not Quaternion:
        rotation = chunks.map_rows(_as_quaternion, rotation.shape, rotation)
    return rotation, len(rotation.shape)


def _as_quaternion(rotation: Rotation) -> Quaternion:
    return rotation.to(Quaternion)
