"""Sensor models: a user's own, from its prediction alone, and three that read the attitude."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._numerics import quaternion, small, ud
from rotjax._numerics.checks import Values, as_float, check_option, check_type
from rotjax._numerics.record import Record, static
from rotjax.calculus.tangent import flatten, is_group, local, map_elements, zero_tangent
from rotjax.filters.kalman import Innovation, linearize, tangent_map
from rotjax.filters.noise import checked_std, reading_variance
from rotjax.geometry.charts import wrap_angle
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.motion.orbit import horizon_angles


class SensorModel(Record, abc.ABC):
    """What a filter asks of a sensor."""

    std: Any

    @abc.abstractmethod
    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        """The reading's parts, each with its number of leading axes; the control has `rank`."""

    @abc.abstractmethod
    def _innovation(self, mean: Any, frame: str, *parts: Any) -> Innovation:
        """One row's reading, linearised at the mean."""

    def _faults(self, *parts: Any) -> dict[str, Array]:
        """Where readings are wrong rather than missing, by cause."""
        return {}


class Sensor(SensorModel):
    """Any sensor, from its prediction function. The Jacobian comes from the tangent calculus.

    Its reading is `measured`, or the tuple `(measured, *context)`. Every array in it starts with
    the leading axes (batch and time) of the filter's gyro or control; a length of 1 broadcasts.

    Attributes:
        std: Noise per reading: a number, or one for each entry of the reading's body tangent.
        predict: `predict(state, *context)` gives one row's noise-free reading: an array, a
            rotation or a pytree of them. In an `AttitudeFilter`, `state` has `.attitude` and
            `.bias`. Values bound with `jax.tree_util.Partial` are leaves of the filter.
    """

    predict: Callable[..., Any]

    def __init__(self, predict: Callable[..., Any], std: Values) -> None:
        self._set(predict=as_pytree("predict", predict), std=checked_std("std", std))

    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        parts = reading if type(reading) is tuple else (reading,)
        return [(as_arrays(part), rank) for part in parts]

    def _innovation(self, mean: Any, frame: str, *parts: Any) -> Innovation:
        measured, *context = parts
        context, complete = _without_nan(context)
        predicted, jacobian = linearize(lambda x: self.predict(x, *context), mean, frame)
        wanted, got = (jax.tree.map(jnp.shape, zero_tangent(x)) for x in (predicted, measured))
        if wanted != got or self.std.shape not in ((), (len(jacobian),)):
            raise ValueError(
                f"predict gives a row with tangent shape {wanted}, but a row of the reading has "
                f"{got} and std has shape {self.std.shape}"
            )
        present = flatten(map_elements(_present, measured)) & complete
        measured = map_elements(lambda x: _without_nan(x, entrywise=True)[0], measured)
        sizes = flatten(map_elements(lambda x: zero_tangent(x) + 1 if is_group(x) else x, measured))
        residual = flatten(local(predicted, measured))
        return Innovation(residual, jacobian, reading_variance(self.std, sizes), present)


class VectorSensor(SensorModel):
    """Reads a known world direction in the body frame: a sun sensor or a magnetometer.

    Its reading is `(measured, reference)`, each (..., T, 3), with reference ∥ R·measured. Only
    directions count, so the NIS has 2 degrees of freedom.

    Attributes:
        std: Noise per axis and reading, in the unit of `measured`: radians for unit vectors.
    """

    def __post_init__(self) -> None:
        self._set(std=checked_std("std", self.std, 0))

    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        pair = _pair(name, reading, "(measured, reference)")
        vectors = [as_float(f"each vector of {name}", part, (3,), dtype) for part in pair]
        return [(vector, vector.ndim - 1) for vector in vectors]

    def _faults(self, *parts: Any) -> dict[str, Array]:
        measured, reference = map(small.lacks_direction, parts)
        cause = "vector is zero or infinite; NaN marks a missing reading"
        return {f"a measured {cause}": measured, f"a reference {cause}": reference}

    def _innovation(self, mean: Any, frame: str, *parts: Any) -> Innovation:
        (measured, has_measured), (reference, has_reference) = map(_without_nan, parts)
        reference = small.unit(reference)
        axes = jnp.stack([*small.perpendiculars(reference), reference])
        in_world = ud.product(mean.attitude.as_matrix(), measured)
        turn = quaternion.turn_to_z(ud.product(axes, in_world))
        length = jnp.sqrt(small.dot(measured, measured))
        return _about_world_axes(
            mean, frame, turn[:2], axes[:2], self.std / length, has_measured & has_reference
        )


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

    def _faults(self, *parts: Any) -> dict[str, Array]:
        return {"a quaternion is zero or infinite": small.lacks_direction(parts[0].params)}

    def _innovation(self, mean: Any, frame: str, *parts: Any) -> Innovation:
        measured, present = _without_nan(parts[0])
        predicted = mean.attitude if self.mount is None else mean.attitude @ self.mount
        residual = predicted.local(measured)
        return _about_world_axes(mean, frame, residual, predicted.as_dcm(), self.std, present)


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
        angles = as_float(f"the angles of {name}", angles, (self._count,), dtype)
        return [(angles, angles.ndim - 1), _rotation_part(f"the orbit frame of {name}", orbit)]

    def _faults(self, *parts: Any) -> dict[str, Array]:
        return {
            "an angle is infinite": jnp.isinf(parts[0]),
            "an orbit frame is zero or infinite": small.lacks_direction(parts[1].params),
        }

    def _innovation(self, mean: Any, frame: str, *parts: Any) -> Innovation:
        def predict(state: Any, orbit: Rotation) -> Array:
            return horizon_angles(state.attitude, orbit)[: self._count]

        linear = Sensor(predict, 0.0)._replace(std=self.std)._innovation(mean, frame, *parts)
        return linear._replace(residual=wrap_angle(linear.residual))


def as_pytree(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function as a pytree, so that a filter holding it can pass through `jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def as_arrays(tree: Any) -> Any:
    """A user's tree with array leaves. A list of numbers is one array."""

    def as_array(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)

    return jax.tree.map(as_array, tree, is_leaf=_is_number_list)


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float) or _is_number_list(x) for x in node
    )


def _about_world_axes(
    mean: Any, frame: str, residual: Array, axes: Array, std: Array, present: Array
) -> Innovation:
    """Readings of the attitude's error about world axes (m, 3)."""
    if frame == "body":
        axes = ud.product(axes, mean.attitude.as_matrix())
    jacobian = ud.product(axes, tangent_map(lambda error: error.attitude, mean))
    each = [jnp.broadcast_to(x, residual.shape) for x in (reading_variance(std), present)]
    return Innovation(residual, jacobian, *each)


def _pair(name: str, reading: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(reading, tuple | list) or len(reading) != 2:
        raise TypeError(f"{name} must be the pair {form}, got {type(reading).__name__}")
    return reading[0], reading[1]


def _rotation_part(name: str, rotation: Any) -> tuple[Quaternion, int]:
    check_type(name, rotation, Rotation)
    return rotation.to(Quaternion), len(rotation.shape)


def _present(element: Any) -> Array:
    """For each entry of an element's tangent, whether it was read."""
    if is_group(element):
        return jnp.broadcast_to(_without_nan(element)[1], zero_tangent(element).shape)
    return ~jnp.isnan(element)


def _without_nan(tree: Any, entrywise: bool = False) -> tuple[Any, Array]:
    """A tree with harmless stand-ins for NaN, so that gradients stay finite, and if it had none."""
    complete = jnp.all(jnp.array([~jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)], bool))

    def fill(element: Any) -> Any:
        if isinstance(element, Rotation):
            filler = element.identity(element.shape, element.dtype, **element._options())
            return jax.tree.map(lambda x, y: jnp.where(complete, x, y), element, filler)
        return jnp.where(~jnp.isnan(element) if entrywise else complete, element, 1)

    return jax.tree.map(fill, tree, is_leaf=lambda node: isinstance(node, Rotation)), complete
