"""A user's own sensor, from its prediction alone."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.scalar_graph import exactly
from rotjax._numerics.checks import Values, as_float_anywhere
from rotjax.calculus.tangent import flatten, is_group, local, map_elements, zero_tangent
from rotjax.filters import gaps
from rotjax.filters.linearization import Linearizer
from rotjax.filters.noise import checked_covariance, checked_std
from rotjax.filters.readings import as_arrays
from rotjax.filters.sensor_model import Comparison, SensorModel


class Sensor(SensorModel):
    """Any sensor, from its prediction function. The Jacobian comes from the tangent calculus.

    Its reading is `measured`, or the tuple `(measured, *context)`. Every array in it starts with
    the leading axes (batch and time) of the filter's gyro or control; a length of 1 broadcasts.
    Context may also hold integers, booleans and random keys.

    Attributes:
        std: Noise per reading: a number, or one for each entry of the reading's body tangent.
            Without it and `covariance`, the noise must come with each `Reading`.
        predict: `predict(state, *context)` gives one row's noise-free reading: an array, a
            rotation or a pytree of them. In an `AttitudeFilter`, `state` has `.attitude` and
            `.bias`. Any callable serves. The arrays of one that is a pytree, such as an equinox
            module or a `jax.tree_util.Partial`, are leaves of the filter.
        covariance: In place of `std`, the matrix (m, m) of correlated noise.
        residual: `residual(measured, predicted)` in place of their difference, as for angles that
            wrap. The noise is then that of its result.
    """

    predict: Callable[..., Any]
    covariance: Any = None
    residual: Callable[[Any, Any], Any] | None = None

    _calls_user_code: ClassVar[bool] = True

    def __init__(
        self,
        predict: Callable[..., Any],
        std: Values | None = None,
        *,
        covariance: Values | None = None,
        residual: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        if std is not None and covariance is not None:
            raise ValueError("a Sensor takes std or covariance, not both")
        self._set(
            predict=as_pytree("predict", predict),
            std=None if std is None else checked_std("std", std),
            covariance=None if covariance is None else checked_covariance("covariance", covariance),
            residual=None if residual is None else as_pytree("residual", residual),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{"covariance": None, "residual": None} | state)  # format 1 had neither

    def _noise(self) -> tuple[Any, Any]:
        return self.std, self.covariance

    def _parse(self, name: str, reading: Any, rank: int, dtype: Any) -> list[tuple[Any, int]]:
        measured, *context = as_arrays(reading if type(reading) is tuple else (reading,))
        measured = jax.tree.map(lambda x: as_float_anywhere(name, x, (), dtype), measured)
        return [(part, rank) for part in (measured, *context)]

    def _compare(self, linearize: Linearizer, *parts: Any) -> Comparison:
        measured, *context = parts
        complete = gaps.everywhere(lambda x: ~jnp.isnan(x), context)
        context = gaps.replaced_unless(complete, context)

        def predict(state: Any) -> Any:
            return exactly(self.predict, state, *context)

        if self.residual is None:
            found = _by_difference(linearize, predict, measured)
        else:
            found = _by_residual(linearize, predict, self.residual, measured)
        # An infinite context may be meant, as a limit is, unless it leaves no prediction.
        usable = gaps.everywhere(jnp.isfinite, context) | jnp.isfinite(found.residual)
        return found._replace(present=found.present & complete & usable)


def as_pytree(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function as a pytree, so that a filter holding it can pass through `jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    if isinstance(function, jax.tree_util.Partial):  # as arrays, new numbers compile nothing new
        return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, function)
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _by_difference(linearize: Linearizer, predict: Callable, measured: Any) -> Comparison:
    predicted, jacobian, shift, scatter = linearize(predict)
    wanted, got = (jax.tree.map(jnp.shape, zero_tangent(x)) for x in (predicted, measured))
    if wanted != got:
        raise ValueError(
            f"predict gives a row with tangent shape {wanted}, but a row of the reading has {got}"
        )
    measured, present = gaps.filled_entries(measured)
    sizes = flatten(map_elements(lambda x: zero_tangent(x) + 1 if is_group(x) else x, measured))
    residual = flatten(local(predicted, measured), jacobian.dtype)
    residual = residual if shift is None else residual - shift
    return Comparison(residual, jacobian, flatten(present), sizes, scatter)


def _by_residual(
    linearize: Linearizer, predict: Callable, function: Callable, raw: Any
) -> Comparison:
    measured, _ = gaps.filled_entries(raw)

    def residual(a: Any, b: Any) -> Array:
        return flatten(exactly(function, a, b), linearize.belief.factor.dtype)

    if linearize.method == "extended":
        # The prediction rides along, so that the model is called once.
        both = linearize(lambda x: (residual(measured, predicted := predict(x)), predicted))
        value, predicted = both.value
        found = Comparison(value, -both.jacobian[: len(value)], jnp.array(True))
    else:
        predicted, jacobian, shift, scatter = linearize(predict, lambda a, b: residual(b, a))
        assert shift is not None
        value = residual(measured, predicted) - shift
        found = Comparison(value, jacobian, jnp.array(True), scatter=scatter)
    # The function may mix the entries, so it decides which of its own a gap reaches.
    gapped = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.nan), raw)
    reached = jnp.isnan(residual(*lax.stop_gradient((gapped, predicted))))
    return found._replace(present=~reached | gaps.everywhere(jnp.isfinite, raw))
