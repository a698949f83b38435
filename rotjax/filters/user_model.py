"""An extended Kalman filter for a user's own state and motion."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import ud
from rotjax._numerics.checks import Values, as_float, float_dtype
from rotjax.calculus.tangent import flatten, zero_tangent
from rotjax.filters import kalman
from rotjax.filters.base import Filter
from rotjax.filters.noise import checked_std, variance
from rotjax.filters.results import FilterState, Track
from rotjax.filters.sensors import SensorModel, as_arrays, as_pytree


class KalmanFilter(Filter):
    """Filters any pytree of rotations, poses and arrays. Jacobians come from the tangent calculus.

    Rows, readings and the options `gate`, `patience` and `iterations` are as in `AttitudeFilter`.
    The built-in sensors serve if the state has an `.attitude`. A batch of states comes from
    `jax.vmap(filter.init)`; controls and `Sensor` readings then start with its batch axes.

    Attributes:
        motion: `motion(state, control, dt)` gives the state one row later.
        noise: Process noise densities, per √s in the body tangent: a tree like the state's
            tangent, in which one number may stand for a whole branch.
        sensors: The sensors, by name.
    """

    motion: Callable[[Any, Any, Array], Any]
    noise: Any
    sensors: Mapping[str, SensorModel]

    def __post_init__(self) -> None:
        self._set(motion=as_pytree("motion", self.motion), noise=_stds("noise", self.noise))
        super().__post_init__()

    def init(self, mean: Any, std: Any) -> FilterState:
        """The state before the first row, from a mean and standard deviations shaped as `noise`."""
        dtype = float_dtype(*jax.tree.leaves(mean))
        mean = jax.tree.map(lambda x: as_float("each leaf of mean", x, (), dtype), as_arrays(mean))
        variances = _variances("std", _stds("std", std), mean)
        return self._start(mean, variances, ud.independent(variances), None)

    def step(
        self, state: FilterState, control: Any, readings: Mapping[str, Any], dt: Values
    ) -> FilterState:
        """The state after one row. The arguments are `run`'s without the time axis."""
        return self._feed("step", state, control, readings, dt)

    def run(
        self, state: FilterState, control: Any, readings: Mapping[str, Any], dt: Values
    ) -> Track:
        """The causal estimate after each row. `control` is None or a pytree of arrays (T, ...)."""
        return self._feed("run", state, control, readings, dt)

    def smooth(
        self, state: FilterState, control: Any, readings: Mapping[str, Any], dt: Values
    ) -> Track:
        """As `run`, but each row's estimate uses all the rows (Rauch-Tung-Striebel)."""
        return self._feed("smooth", state, control, readings, dt)

    def _feed(self, mode: str, state: Any, control: Any, readings: Any, dt: Values) -> Any:
        if type(state) is not FilterState:
            raise TypeError(f"state must come from KalmanFilter.init, got {type(state).__name__}")
        rank = len(state.shape) + (mode != "step")
        return self._process(mode, state, as_arrays(control), rank, readings, dt)

    def _motion(
        self, mean: Any, memory: None, control: Any, dt: Array
    ) -> tuple[kalman.Motion, None]:
        later, transition = kalman.linearize(lambda x: self.motion(x, control, dt), mean, "body")
        before, after = (jax.tree.map(lambda x: (x.shape, x.dtype), x) for x in (mean, later))
        if jax.tree.flatten(before) != jax.tree.flatten(after):
            raise TypeError(f"motion must return a state like {before}, got {after}")
        variances = _variances("noise", self.noise, mean) * dt
        identity = jnp.eye(len(variances), dtype=dt.dtype)
        return kalman.Motion(later, transition, identity, variances), None


def _stds(name: str, tree: Any) -> Any:
    return jax.tree.map(lambda std: checked_std(name, std), as_arrays(tree))


def _variances(name: str, stds: Any, mean: Any) -> Array:
    """Flat variances, from standard deviations that are a prefix of the mean's tangent."""
    zero = zero_tangent(mean)
    try:
        each = jax.tree.broadcast(stds, zero)
        full = jax.tree.map(lambda s, z: jnp.broadcast_to(s.astype(z.dtype), z.shape), each, zero)
    except ValueError as error:
        shapes = jax.tree.map(jnp.shape, zero)
        raise ValueError(f"{name} must fit the state's tangent {shapes}: {error}") from None
    return variance(flatten(full))
