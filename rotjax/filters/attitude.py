"""The multiplicative Kalman filter for attitude and gyro bias."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler import chunks
from rotjax._compiler.batching import pad_leading
from rotjax._numerics import small, ud
from rotjax._numerics.checks import Values, as_float_anywhere, cast, check_type, common_batch
from rotjax.calculus.tangent import local
from rotjax.filters import passes
from rotjax.filters.base import Filter
from rotjax.filters.kalman import Belief, Motion, transformed
from rotjax.filters.linearization import Linear
from rotjax.filters.noise import (
    Gyro,
    check_one_uncertainty,
    checked_covariance,
    checked_std,
    variance,
)
from rotjax.filters.results import AttitudeAndBias, AttitudeState, AttitudeTrack, FilterState
from rotjax.filters.sensor_model import SensorModel
from rotjax.filters.sensors import check_direction
from rotjax.geometry.algebra import right_jacobian
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation


class _Coasting(NamedTuple):
    """The last rate that the gyro gave, less its bias, and the seconds since."""

    rate: Array
    age: Array


class AttitudeFilter(Filter):
    """Estimates attitude and gyro bias from a gyro and named sensors. A pytree of its noise values.

    Row k turns by the mean rate `gyro[k]` over `dt[k]`, then takes that row's readings. NaN marks
    a missing gyro row or reading, and a sensor left out of `readings` has none. Batch axes of all
    arguments broadcast. The work is done in the wider dtype of the state and the gyro.

    Attributes:
        gyro: The gyro's noise.
        sensors: `VectorSensor`, `AttitudeSensor`, `HorizonSensor` or `Sensor`, by name.
        gate: Reject a reading whose NIS exceeds gate²; 5 suits most uses. None takes them all.
        patience: After this many rejections in a row, widen the covariance and trust the sensor.
        iterations: Gauss-Newton steps in each update. More than 1 helps with large errors.
        method: "extended" linearises by Jacobians, "unscented" by sigma points.
    """

    gyro: Gyro
    sensors: Mapping[str, SensorModel]

    _state_type: ClassVar = AttitudeState
    _track_type: ClassVar = AttitudeTrack
    _control_name: ClassVar = "gyro"

    def __post_init__(self) -> None:
        check_type("gyro", self.gyro, Gyro)
        super().__post_init__()

    def init(
        self,
        attitude: Rotation,
        attitude_std: Values | None = None,
        bias_std: Values | None = None,
        bias: Values | None = None,
        covariance: Values | None = None,
    ) -> AttitudeState:
        """The state before the first row, in the attitude's dtype.

        Args:
            attitude: Body to world, of any batch shape.
            attitude_std: Radians about the body axes: a number or (..., 3). May be zero.
            bias_std: rad/s: a number or (..., 3). May be zero.
            bias: rad/s, (..., 3); zero if None.
            covariance: In place of both stds, (..., 6, 6) as a state's `.covariance` has it.
        """
        check_type("attitude", attitude, Rotation)
        q = attitude.to(Quaternion).params
        check_direction("attitude must not be a zero or infinite quaternion", q)
        stds = {"attitude_std": attitude_std, "bias_std": bias_std}
        check_one_uncertainty(covariance, **stds)
        bias = as_float_anywhere("bias", [0, 0, 0] if bias is None else bias, (3,), q.dtype)
        parts = {"attitude": (q, q.ndim - 1), "bias": (bias, bias.ndim - 1)}
        if covariance is None:
            for name, value in stds.items():
                assert value is not None
                std = checked_std(name, value)
                std = as_float_anywhere(name, std, (3,) if std.ndim else (), q.dtype)
                parts[name] = std, max(std.ndim - 1, 0)
        else:
            matrix = cast(checked_covariance("covariance", covariance, 6, batched=True), q.dtype)
            parts["covariance"] = matrix, matrix.ndim - 2
        batch = common_batch(**{name: x.shape[:rank] for name, (x, rank) in parts.items()})
        padded = [pad_leading(x, rank, len(batch)) for x, rank in parts.values()]
        return self._start(*chunks.map_rows(_initial, batch, *padded))

    def step(
        self, state: AttitudeState, gyro: Values, readings: Mapping[str, Any], dt: Values
    ) -> AttitudeState:
        """The state after one row, for live use. The arguments are `run`'s with no time axis."""
        return passes.process(self, "step", state, gyro, readings, dt)

    def run(
        self, state: AttitudeState, gyro: Values, readings: Mapping[str, Any], dt: Values
    ) -> AttitudeTrack:
        """The causal estimate after each row.

        Args:
            state: From `init`, `step` or an earlier track's `final`.
            gyro: Mean body rates (..., T, 3), rad/s.
            readings: By sensor name, in the form that each sensor states, or as a `Reading`.
            dt: The length of each row in seconds: a number or (..., T). May be zero.
        """
        return passes.process(self, "run", state, gyro, readings, dt)

    def smooth(
        self,
        state: AttitudeState,
        gyro: Values,
        readings: Mapping[str, Any],
        dt: Values,
        parallel: bool = False,
    ) -> AttitudeTrack:
        """As `run`, but each row's estimate uses all the rows (Rauch-Tung-Striebel).

        `nis`, `rejected`, `log_likelihood` and `final` are those of the forward pass. With
        `parallel`, associative scans replace the loops over rows, which suits one long recording
        on an accelerator. That smoother iterates, so read the track's `converged`.
        """
        return passes.process(self, "parallel" if parallel else "smooth", state, gyro, readings, dt)

    def _control(self, state: Any, control: Any, timed: bool) -> tuple[Any, int]:
        check_type("state", state, AttitudeState)
        gyro = as_float_anywhere("gyro", control, (-1, 3) if timed else (3,))
        return gyro, gyro.ndim - 1

    def _process_noise(self) -> dict[str, Any]:
        return {"gyro": self.gyro}

    def _motion(self, state: FilterState, control: Array, dt: Array) -> tuple[Motion, _Coasting]:
        gap, memory = ~jnp.isfinite(control).all(), state._memory

        def rate_of(mean: AttitudeAndBias) -> Array:
            return jnp.where(gap, memory.rate, control - mean.bias)

        def turned(mean: AttitudeAndBias) -> AttitudeAndBias:
            return mean._replace(attitude=mean.attitude @ Quaternion.exp(rate_of(mean) * dt))

        rate, later = rate_of(state.mean), turned(state.mean)
        age = jnp.where(gap, memory.age + dt, 0)
        # A gyro error acts through the attitude averaged over the row.
        axes = ud.product(later.attitude.as_matrix(), right_jacobian(rate * dt))
        coupling = axes * jnp.where(gap, 0, -dt)

        white, walk, stray = map(variance, jax.tree.leaves(self.gyro))
        # A held rate's error persists, so the angle's variance grows with the gap's age squared.
        coasting = (stray + small.dot(rate, rate)) * jnp.where(gap, (2 * age - dt) * dt, 0)
        # The walk's part that moves with the bias is in the noise's second block; this is the rest.
        turn = white * dt + walk * dt**3 / 12 + coasting
        identity = jnp.eye(3, dtype=dt.dtype)
        zero = jnp.zeros_like(identity)
        noise = jnp.block([[axes if turn.ndim else identity, coupling / 2], [zero, identity]])
        variances = jnp.concatenate([jnp.broadcast_to(v, 3) for v in (turn, walk * dt)])
        if self.method == "extended":
            linear = Linear(later, jnp.block([[identity, coupling], [zero, identity]]))
        else:
            linear = self._about(state._belief)(turned, functools.partial(local, frame="world"))
        return linear.as_motion(noise, variances, "world"), _Coasting(rate, age)


def _initial(q: Array, bias: Array, *uncertainty: Array) -> tuple[Belief, Array, _Coasting]:
    """One stream's belief, variances and memory, from two stds or one covariance."""
    if len(uncertainty) == 1:
        variances, factor = ud.diagonal_of(uncertainty[0]), ud.factorize(uncertainty[0])
    else:
        variances = variance(jnp.concatenate([jnp.broadcast_to(std, 3) for std in uncertainty]))
        factor = ud.independent(variances)
    attitude = Quaternion(small.unit(q))
    zero, one = jnp.zeros((3, 3), q.dtype), jnp.eye(3, dtype=q.dtype)
    factor = transformed(factor, jnp.block([[attitude.as_matrix(), zero], [zero, one]]))
    still = _Coasting(jnp.zeros_like(bias), jnp.zeros((), q.dtype))
    return Belief(AttitudeAndBias(attitude, bias), factor), variances, still
