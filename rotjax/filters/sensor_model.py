"""What a filter asks of a sensor, and how a reading and its noise become an innovation."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import ud
from rotjax._numerics.checks import is_infinite, refuse
from rotjax._numerics.record import Record
from rotjax.filters.kalman import Innovation
from rotjax.filters.linearization import Linearizer
from rotjax.filters.noise import reading_variance, variance
from rotjax.filters.readings import Parsed


class Comparison(NamedTuple):
    """A reading against its prediction: residual (m,) ≈ jacobian·error + noise, where `present`.

    Attributes:
        size: Of each entry, whose rounding is the least noise that it can have.
        scatter: Columns (m, k) that add the linearisation's own error to the noise.
        length: Divides the sensor's noise to give the residual's.
        axes: Orthonormal rows (m, k) that take the sensor's axes to the residual's.
    """

    residual: Array
    jacobian: Array
    present: Array
    size: Array | float = 1.0
    scatter: Array | None = None
    length: Array | float = 1.0
    axes: Array | None = None


class SensorModel(Record, abc.ABC):
    """The base of every sensor."""

    std: Any

    _calls_user_code: ClassVar[bool] = False

    @abc.abstractmethod
    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        """The reading's parts, each with its number of leading axes; the control has `rank`."""

    @abc.abstractmethod
    def _compare(self, linearize: Linearizer, *parts: Any) -> Comparison:
        """One row's reading against the belief."""

    def _check(self, name: str, time_axis: int | None, *parts: Any) -> None:
        """Refuse readings that are wrong rather than missing."""
        message = f"in {name}, a value is infinite; NaN marks a missing reading"
        for leaf in jax.tree.leaves(parts[0]):
            refuse(leaf, is_infinite, message, time_axis)

    def _noise(self) -> tuple[Any, Any]:
        """The sensor's own std and covariance, of which one is None."""
        return self.std, None

    def _with_noise(self, std: Any, covariance: Any) -> Self:
        return (
            self._replace(std=std) if covariance is None else self._replace(covariance=covariance)
        )

    def _innovation(self, linearize: Linearizer, reading: Parsed) -> Innovation:
        """One row's reading as independent numbers."""
        found = self._compare(linearize, *reading.parts)
        per_row = reading.std is not None or reading.covariance is not None
        std, covariance = (reading.std, reading.covariance) if per_row else self._noise()
        _check_fit(
            std, covariance, len(found.residual) if found.axes is None else found.axes.shape[1]
        )
        if per_row:
            std, covariance, stated = _without_gaps(std, covariance)
            found = found._replace(
                present=found.present & (stated if found.axes is None else stated.all())
            )
        found = found._replace(present=jnp.broadcast_to(found.present, found.residual.shape))

        isotropic = covariance is None and (found.axes is None or std.size == 1)
        if isotropic and found.scatter is None:
            variances = reading_variance(std / found.length, found.size)
            each = jnp.broadcast_to(variances, found.residual.shape)
            return Innovation(found.residual, found.jacobian, each, found.present)
        return _decorrelated(found, std, covariance)


def by_sigma_points(
    linearize: Linearizer, found: Comparison, residual: Callable[[Any], Array]
) -> Comparison:
    """A comparison in closed form, or in an unscented filter the regression of its `residual`."""
    if linearize.method == "extended":
        return found
    value, jacobian, shift, scatter = linearize(residual)
    return found._replace(residual=value + shift, jacobian=-jacobian, scatter=scatter)


def _check_fit(std: Any, covariance: Any, count: int) -> None:
    if covariance is not None and covariance.shape != (count, count):
        raise ValueError(f"a row has {count} entries, but its covariance is {covariance.shape}")
    if covariance is None and std.shape not in ((), (1,), (count,)):
        raise ValueError(f"a row has {count} entries, but its std has shape {std.shape}")


def _without_gaps(std: Any, covariance: Any) -> tuple[Any, Any, Array]:
    """One row's noise with stand-ins for what is not finite, and where it is known."""
    if covariance is None:
        stated = jnp.isfinite(std)
        return jnp.where(stated, std, 1), None, stated
    identity = jnp.eye(len(covariance), dtype=bool)
    stated = (jnp.isfinite(covariance) & identity).any(0)
    stated &= (jnp.isfinite(covariance) | ~stated[None]).all(1)
    return None, _masked(covariance, stated), stated


def _masked(covariance: Array, present: Array) -> Array:
    """A covariance in which absent entries are independent of the others."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return jnp.where(present[:, None] & present[None], covariance, identity)


def _decorrelated(found: Comparison, std: Any, covariance: Any) -> Innovation:
    """Correlated entries mixed by U⁻¹, whose determinant is 1, so the likelihood is unchanged."""
    present, count = found.present, len(found.residual)
    if covariance is None:
        entries = count if found.axes is None else found.axes.shape[1]
        covariance = ud.independent(jnp.broadcast_to(variance(std), entries))
    if found.axes is not None:
        covariance = ud.product(ud.product(found.axes, covariance), found.axes.T)
    covariance = covariance / found.length**2
    if found.scatter is not None:
        covariance += ud.product(found.scatter, found.scatter.T)
    _, mixing, variances = ud.axes(ud.factorize(_masked(covariance, present)))
    least = reading_variance(jnp.zeros_like(variances), found.size)
    return Innovation(
        ud.product(mixing, jnp.where(present, found.residual, 0)),
        ud.product(mixing, jnp.where(present[:, None], found.jacobian, 0)),
        jnp.maximum(variances, least),
        present,
    )
