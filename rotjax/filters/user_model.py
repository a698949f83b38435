"""A Kalman filter for a user's own state and motion."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler.scalar_graph import exactly
from rotjax._numerics import ud
from rotjax._numerics.checks import Values, as_float, cast, float_dtype
from rotjax.calculus.stand_in import without_stand_ins
from rotjax.calculus.tangent import flatten, zero_tangent
from rotjax.filters import gaps, passes
from rotjax.filters.base import Filter
from rotjax.filters.kalman import Belief, Motion
from rotjax.filters.noise import check_one_uncertainty, checked_covariance, checked_std, variance
from rotjax.filters.readings import as_arrays
from rotjax.filters.results import FilterState, Track
from rotjax.filters.sensor_model import SensorModel
from rotjax.filters.user_sensor import as_pytree


class KalmanFilter(Filter):
    """Filters any pytree of rotations, poses and arrays. Jacobians come from the tangent calculus.

    Rows, readings and the options `gate`, `patience`, `iterations` and `method` are as in
    `AttitudeFilter`. The built-in sensors serve if the state has an `.attitude`. A batch of states
    comes from `jax.vmap(filter.init)`; controls and `Sensor` readings then start with its batch
    axes.

    Where a control is NaN and the motion gives no finite state from it, the state holds for that
    row and its variances grow by the initial ones.

    Attributes:
        motion: `motion(state, control, dt)` gives the state one row later. Any callable serves.
        noise: Process noise densities, per √s in the body tangent: a tree like the state's
            tangent, in which one number may stand for a whole branch. Or a function
            `noise(state, control)` that gives such a tree for each row.
        sensors: The sensors, by name.
    """

    motion: Callable[[Any, Any, Array], Any]
    noise: Any
    sensors: Mapping[str, SensorModel]

    _calls_user_code: ClassVar[bool] = True

    def __post_init__(self) -> None:
        noise = (as_pytree if callable(self.noise) else _stds)("noise", self.noise)
        self._set(motion=as_pytree("motion", self.motion), noise=noise)
        super().__post_init__()

    def init(self, mean: Any, std: Any = None, covariance: Values | None = None) -> FilterState:
        """The state before the first row.

        Args:
            mean: A pytree of rotations, poses and arrays.
            std: Standard deviations, shaped as `noise` is.
            covariance: In place of `std`, (n, n) over the body tangent, leaf after leaf.
        """
        check_one_uncertainty(covariance, std=std)
        dtype = float_dtype(*jax.tree.leaves(mean))
        mean = jax.tree.map(lambda x: as_float("each leaf of mean", x, (), dtype), as_arrays(mean))
        if covariance is None:
            variances, factor = _from_stds(_stds("std", std), mean)
        else:
            size = jax.eval_shape(lambda x: flatten(zero_tangent(x)), mean).size
            variances, factor = _from_matrix(
                cast(checked_covariance("covariance", covariance, size), dtype)
            )
        return self._start(Belief(mean, factor), variances, None)

    def step(
        self, state: FilterState, control: Any, readings: Mapping[str, Any], dt: Values
    ) -> FilterState:
        """The state after one row. The arguments are `run`'s without the time axis."""
        return passes.process(self, "step", state, control, readings, dt)

    def run(
        self, state: FilterState, control: Any, readings: Mapping[str, Any], dt: Values
    ) -> Track:
        """The causal estimate after each row. `control` is None or a pytree of arrays (T, ...)."""
        return passes.process(self, "run", state, control, readings, dt)

    def smooth(
        self,
        state: FilterState,
        control: Any,
        readings: Mapping[str, Any],
        dt: Values,
        parallel: bool = False,
    ) -> Track:
        """As `run`, but each row's estimate uses all the rows (Rauch-Tung-Striebel).

        `parallel` is as in `AttitudeFilter.smooth`: read the track's `converged`.
        """
        mode = "parallel" if parallel else "smooth"
        return passes.process(self, mode, state, control, readings, dt)

    def _control(self, state: Any, control: Any, timed: bool) -> tuple[Any, int]:
        if type(state) is not FilterState:
            raise TypeError(f"state must come from KalmanFilter.init, got {type(state).__name__}")
        return as_arrays(control), len(state.shape) + timed

    def _process_noise(self) -> dict[str, Any]:
        return {} if callable(self.noise) else {"noise": self.noise}

    def _motion(self, state: FilterState, control: Any, dt: Array) -> tuple[Motion, None]:
        mean, gap = state.mean, self._is_gap(state.mean, control, dt)
        control = gaps.replaced_unless(~gap, control)
        linear = self._about(state._belief)(lambda x: self._moved(x, control, dt))
        variances = self._densities(mean, control) * dt
        identity = jnp.eye(len(variances), dtype=dt.dtype)
        motion = linear.as_motion(identity, variances, "body")

        spare = (0, len(motion.variances) - len(variances))
        held = Motion(mean, identity, motion.noise, jnp.pad(state._gate.initial, spare))
        return jax.tree.map(lambda a, b: jnp.where(gap, a, b), held, motion), None

    def _moved(self, mean: Any, control: Any, dt: Array) -> Any:
        later = exactly(self.motion, mean, control, dt)
        shapes = (jax.tree.map(jnp.asarray, without_stand_ins(x)) for x in (mean, later))
        before, after = (jax.tree.map(lambda x: (x.shape, x.dtype), x) for x in shapes)
        if jax.tree.flatten(before) != jax.tree.flatten(after):
            raise TypeError(f"motion must return a state like {before}, got {after}")
        return later

    def _densities(self, mean: Any, control: Any) -> Array:
        stds = exactly(self.noise, mean, control) if callable(self.noise) else self.noise
        return _variances("noise", as_arrays(stds), mean)

    def _is_gap(self, mean: Any, control: Any, dt: Array) -> Array:
        """Whether the control is missing and the model does not deal with that itself."""
        if not any(map(gaps.is_float, jax.tree.leaves(control))):
            return jnp.array(False)

        def fails() -> Array:
            results = self._moved(mean, control, dt), self._densities(mean, control)
            return ~gaps.everywhere(jnp.isfinite, results)

        return lax.cond(gaps.everywhere(jnp.isfinite, control), lambda: jnp.array(False), fails)


@jax.jit
def _from_stds(stds: Any, mean: Any) -> tuple[Array, Array]:
    variances = _variances("std", stds, mean)
    return variances, ud.independent(variances)


@jax.jit
def _from_matrix(covariance: Array) -> tuple[Array, Array]:
    return ud.diagonal_of(covariance), ud.factorize(covariance)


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
