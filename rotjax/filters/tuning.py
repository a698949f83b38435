"""Fit a filter's noise to a recording by maximum likelihood."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rotjax._numerics import small
from rotjax._numerics.checks import Values, as_float, check_type, raise_if
from rotjax.filters.attitude import AttitudeFilter
from rotjax.filters.base import Filter
from rotjax.filters.results import FilterState
from rotjax.filters.sensors import as_arrays

_FLAT = 0.01  # nats for a factor of e in any noise value
_SHORTEST_STEP = 1e-6  # relative change in a noise value


class NoiseFit(NamedTuple):
    """The result of `fit_noise`.

    Attributes:
        filter: The filter with the fitted noise.
        log_likelihood: The recording's log-likelihood under it, summed over any batch.
        converged: False if `max_steps` ran out first, or the likelihood is not finite.
        steps: Passes over the recording.
    """

    filter: Any
    log_likelihood: Array
    converged: Array
    steps: Array


class _Search(NamedTuple):
    logs: Array  # of the factors on the starting noise values
    cost: Array
    gradient: Array
    step: Array
    lbfgs: Any
    passes: Array


def fit_noise(
    filter: Filter,
    state: FilterState,
    gyro: Any,
    readings: Mapping[str, Any],
    dt: Values,
    *,
    max_steps: int = 100,
    progress: bool = False,
) -> NoiseFit:
    """Maximise the log-likelihood of `filter.run(state, gyro, readings, dt)`. Needs no truth.

    It fits each sensor's `std` and the gyro's two densities (a `KalmanFilter`'s `noise`) by L-BFGS
    on their logarithms, so a value that starts at zero stays there. A batch shares one fit.
    `progress` shows a bar, which needs tqdm and a call outside `jit`.
    """
    check_type("filter", filter, Filter)
    start, unflatten = ravel_pytree(_noise(filter))
    data = as_arrays((state, gyro, dict(readings))), as_float("dt", dt)
    # One plain run names any wrong value; inside the compiled search it would only be NaN.
    first = filter.run(state, gyro, readings, dt)  # type: ignore[attr-defined]
    raise_if(~jnp.isfinite(first.log_likelihood), "the starting log-likelihood is not finite")

    zero = jnp.zeros_like(start)
    unseen = jnp.full((), jnp.inf, start.dtype)
    search = _Search(zero, unseen, zero + 1, zero, _direction.init(zero), jnp.zeros((), jnp.int32))

    def unfinished(search: _Search) -> Array:
        return ~_converged(search) & (search.passes < max_steps)

    loop = _loop_with_bar if progress else lax.while_loop
    search = loop(unfinished, functools.partial(_try_step, filter, data), search)
    fitted = _with_noise(filter, unflatten(start * jnp.exp(search.logs)))
    return NoiseFit(fitted, -search.cost, _converged(search), search.passes)


_direction = optax.scale_by_lbfgs()


def _noise(model: Any) -> tuple[Any, dict[str, Any]]:
    stds = {name: sensor.std for name, sensor in model.sensors.items()}
    if isinstance(model, AttitudeFilter):
        return {"noise_density": model.gyro.noise_density, "bias_walk": model.gyro.bias_walk}, stds
    return model.noise, stds


def _with_noise(model: Any, noise: tuple[Any, dict[str, Any]]) -> Any:
    process, stds = noise
    sensors = {name: model.sensors[name]._replace(std=std) for name, std in stds.items()}
    if isinstance(model, AttitudeFilter):
        return model._replace(gyro=model.gyro._replace(**process), sensors=sensors)
    return model._replace(noise=process, sensors=sensors)


def _converged(search: _Search) -> Array:
    stalled = jnp.abs(search.step).max() < _SHORTEST_STEP  # the cost is down to its rounding
    return jnp.isfinite(search.cost) & ((jnp.abs(search.gradient).max() < _FLAT) | stalled)


@jax.jit
def _try_step(model: Any, data: tuple, search: _Search) -> _Search:
    """Take the pending step or shorten it. optax's line searches would compile the filter twice."""
    start, unflatten = ravel_pytree(_noise(model))

    def cost(logs: Array) -> Array:
        track = _with_noise(model, unflatten(start * jnp.exp(logs))).run(*data[0], data[1])
        return -track.log_likelihood.sum().astype(logs.dtype)

    logs = search.logs + search.step
    value, gradient = jax.value_and_grad(cost)(logs)
    # Near the optimum the slope still shows a descent that the cost's rounding hides.
    rounding = 1e-5 * jnp.abs(value)
    descending = (small.dot(gradient, search.step) < 0) & (value < search.cost + rounding)
    better = ((value < search.cost) | descending) & jnp.isfinite(gradient).all()
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths
        direction, lbfgs = _direction.update(gradient, search.lbfgs, logs)
    downhill = jnp.where(small.dot(direction, gradient) < 0, direction, -direction)
    step = downhill / jnp.maximum(1, jnp.abs(downhill).max())
    taken = _Search(logs, value, gradient, step, lbfgs, search.passes)
    kept = search._replace(step=search.step / 4)
    return optax.tree.where(better, taken, kept)._replace(passes=search.passes + 1)


def _loop_with_bar(
    unfinished: Callable[[_Search], Array], advance: Callable[[_Search], _Search], search: _Search
) -> _Search:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install 'rotjax[cli]'") from None
    with tqdm(desc="Fitting noise", unit=" passes") as bar:
        while unfinished(search):
            search = advance(search)
            bar.set_postfix(log_likelihood=f"{-search.cost:.2f}", refresh=False)
            bar.update()
    return search
