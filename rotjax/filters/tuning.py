"""Fit a filter's noise to a recording by maximum likelihood."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rotjax._compiler import host
from rotjax._numerics.checks import Values, check_type, raise_if
from rotjax.filters.arguments import prepare
from rotjax.filters.base import Filter
from rotjax.filters.passes import likelihood_and_gradient
from rotjax.filters.results import FilterState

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
    step: Array
    lbfgs: Any
    passes: Array
    converged: Array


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
    on their logarithms, so a value that starts at zero stays there. A sensor's `covariance` keeps
    its correlations. Noise that a function or a `Reading` gives stays as it is. A batch shares one
    fit. `progress` shows a bar, which needs tqdm and a call outside `jit`.
    """
    check_type("filter", filter, Filter)
    job = prepare(filter, state, gyro, readings, dt, timed=True)
    start = job.model._fitted()

    def unfinished(search: _Search) -> Array:
        return ~search.converged & (search.passes < max_steps)

    def advance(search: _Search) -> _Search:
        model = job.model._with_fitted(_scaled(start, search.logs, search.step))
        return _decide(search, start, *likelihood_and_gradient(job._replace(model=model)))

    search = _begin(start)
    if host.drives(job.batch, job[:3]):
        with _reporter(progress) as report:
            while not search.converged and int(search.passes) < max_steps:
                search = advance(search)
                raise_if(
                    not math.isfinite(search.cost),
                    "the starting log-likelihood or its gradient is not finite",
                )
                report(search)
    else:
        search = lax.while_loop(unfinished, advance, search)
    fitted = filter._with_fitted(_scaled(filter._fitted(), search.logs, search.logs * 0))
    vars(fitted).pop("_traced", None)
    return NoiseFit(fitted, -search.cost, search.converged, search.passes)


def _direction() -> Any:
    import optax  # slow to import, and not needed until now

    return optax.scale_by_lbfgs()


def _stds(noise: tuple) -> tuple:
    """The shapes of the values that are fitted: a covariance has one for each row."""
    process, sensors = noise
    if "gyro" in process:
        process = {"gyro": process["gyro"]._replace(gap_rate_std=None)}
    return process, {
        k: std if matrix is None else matrix[0] for k, (std, matrix) in sensors.items()
    }


@jax.jit
def _scaled(noise: tuple, logs: Array, step: Array) -> tuple:
    """Noise values with each standard deviation multiplied by exp(logs + step)."""
    flat, unflatten = ravel_pytree(_stds(noise))
    process, sensors = unflatten(jnp.exp(logs + step).astype(flat.dtype))

    def times(factors: Any, values: Any) -> Any:
        return jax.tree.map(
            lambda k, x: x if k is None else k * x, factors, values, is_leaf=lambda k: k is None
        )

    def scale(k: Any, std: Any, matrix: Any) -> tuple:
        return (times(k, std), None) if matrix is None else (None, k[:, None] * matrix * k[None])

    return times(process, noise[0]), {
        name: scale(sensors[name], *x) for name, x in noise[1].items()
    }


@jax.jit
def _begin(noise: tuple) -> _Search:
    zero = jnp.zeros_like(ravel_pytree(_stds(noise))[0])
    unseen, none = jnp.full((), jnp.inf, zero.dtype), jnp.zeros((), jnp.int32)
    return _Search(zero, unseen, zero, _direction().init(zero), none, jnp.array(False))


@jax.jit
def _decide(search: _Search, start: tuple, likelihood: Array, by_noise: tuple) -> _Search:
    """Take the pending step or shorten it. optax's line searches would compile the filter twice."""
    import optax

    logs, value = search.logs + search.step, -likelihood
    gradient = -jax.vjp(lambda step: _scaled(start, search.logs, step), search.step)[1](by_noise)[0]
    # Near the optimum the slope still shows a descent that the cost's rounding hides.
    rounding = 1e-5 * jnp.abs(value)
    descending = ((gradient * search.step).sum() < 0) & (value < search.cost + rounding)
    better = ((value < search.cost) | descending) & jnp.isfinite(gradient).all()
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths
        direction, lbfgs = _direction().update(gradient, search.lbfgs, logs)
    downhill = jnp.where((direction * gradient).sum() < 0, direction, -direction)
    step = downhill / jnp.maximum(1, jnp.abs(downhill).max())
    taken = _Search(logs, value, step, lbfgs, search.passes, jnp.abs(gradient).max() < _FLAT)
    search = optax.tree.where(better, taken, search._replace(step=search.step / 4))
    stalled = jnp.abs(search.step).max() < _SHORTEST_STEP  # the cost is down to its rounding
    converged = jnp.isfinite(search.cost) & (search.converged | stalled)
    return search._replace(passes=search.passes + 1, converged=converged)


@contextlib.contextmanager
def _reporter(progress: bool) -> Iterator[Callable[[_Search], None]]:
    if not progress:
        yield lambda search: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from None

    def report(search: _Search) -> None:
        bar.set_postfix(log_likelihood=f"{-float(search.cost):.2f}", refresh=False)
        bar.update()

    with tqdm(desc="Fitting noise", unit=" passes") as bar:
        yield report
