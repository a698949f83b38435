"""The multiplicative Kalman filter for attitude and gyro bias."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler import unroll
from rotjax._compiler.batching import over_batch
from rotjax._numerics import small, ud
from rotjax._numerics.checks import Values, as_float, check_type, common_batch, raise_if
from rotjax.filters.base import Filter
from rotjax.filters.kalman import Motion, transformed
from rotjax.filters.noise import Gyro, checked_std, variance
from rotjax.filters.results import AttitudeAndBias, AttitudeState, AttitudeTrack
from rotjax.filters.sensors import SensorModel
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
        self, attitude: Rotation, attitude_std: Values, bias_std: Values, bias: Values | None = None
    ) -> AttitudeState:
        """The state before the first row, in the attitude's dtype.

        Args:
            attitude: Body to world, of any batch shape.
            attitude_std: Radians about the body axes: a number or (..., 3). May be zero.
            bias_std: rad/s: a number or (..., 3). May be zero.
            bias: rad/s, (..., 3); zero if None.
        """
        check_type("attitude", attitude, Rotation)
        q = attitude.to(Quaternion).params
        raise_if(small.lacks_direction(q), "attitude must not be a zero or infinite quaternion")
        vectors = {"bias": as_float("bias", [0, 0, 0] if bias is None else bias, (3,), q.dtype)}
        for name, value in {"attitude_std": attitude_std, "bias_std": bias_std}.items():
            std = as_float(name, checked_std(name, value), (), q.dtype)
            vectors[name] = as_float(name, std if std.ndim else jnp.full(3, std), (3,))
        common_batch(attitude=attitude.shape, **{k: v.shape[:-1] for k, v in vectors.items()})
        return self._start(*_initial(q, *vectors.values()))

    def step(
        self, state: AttitudeState, gyro: Values, readings: Mapping[str, Any], dt: Values
    ) -> AttitudeState:
        """The state after one row, for live use. The arguments are `run`'s with no time axis."""
        return self._feed("step", state, gyro, readings, dt)

    def run(
        self, state: AttitudeState, gyro: Values, readings: Mapping[str, Any], dt: Values
    ) -> AttitudeTrack:
        """The causal estimate after each row.

        Args:
            state: From `init`, `step` or an earlier track's `final`.
            gyro: Mean body rates (..., T, 3), rad/s.
            readings: By sensor name, in the form that each sensor states.
            dt: The length of each row in seconds: a number or (..., T). May be zero.
        """
        return self._feed("run", state, gyro, readings, dt)

    def smooth(
        self, state: AttitudeState, gyro: Values, readings: Mapping[str, Any], dt: Values
    ) -> AttitudeTrack:
        """As `run`, but each row's estimate uses all the rows (Rauch-Tung-Striebel).

        `nis`, `rejected`, `log_likelihood` and `final` are those of the forward pass.
        """
        return self._feed("smooth", state, gyro, readings, dt)

    def _feed(self, mode: str, state: Any, gyro: Values, readings: Any, dt: Values) -> Any:
        check_type("state", state, AttitudeState)
        gyro = as_float("gyro", gyro, (3,) if mode == "step" else (-1, 3))
        return self._process(mode, state, gyro, gyro.ndim - 1, readings, dt)

    def _motion(
        self, mean: AttitudeAndBias, memory: _Coasting, control: Array, dt: Array
    ) -> tuple[Motion, _Coasting]:
        gap = jnp.isnan(control).any()
        rate = jnp.where(gap, memory.rate, control - mean.bias)
        age = jnp.where(gap, memory.age + dt, 0)
        # A gyro error acts through the attitude averaged over the row.
        attitude = mean.attitude @ Quaternion.exp(rate * dt)
        axes = ud.product(attitude.as_matrix(), right_jacobian(rate * dt))
        coupling = axes * jnp.where(gap, 0, -dt)

        white, walk, stray = map(variance, jax.tree.leaves(self.gyro))
        # A held rate's error persists, so the angle's variance grows with the gap's age squared.
        coasting = (stray + small.dot(rate, rate)) * jnp.where(gap, (2 * age - dt) * dt, 0)
        # The walk's part that moves with the bias is in the noise's second block; this is the rest.
        turn = white * dt + walk * dt**3 / 12 + coasting
        identity = jnp.eye(3, dtype=dt.dtype)
        zero = jnp.zeros_like(identity)
        motion = Motion(
            mean=mean._replace(attitude=attitude),
            transition=jnp.block([[identity, coupling], [zero, identity]]),
            noise=jnp.block([[axes if turn.ndim else identity, coupling / 2], [zero, identity]]),
            variances=jnp.concatenate([jnp.broadcast_to(v, 3) for v in (turn, walk * dt)]),
        )
        return motion, _Coasting(rate, age)


@jax.jit
def _initial(q: Array, *vectors: Array) -> tuple[AttitudeAndBias, Array, Array, _Coasting]:
    def one(q: Array, bias: Array, attitude_std: Array, bias_std: Array) -> tuple:
        attitude = Quaternion(small.unit(q))
        variances = variance(jnp.concatenate([attitude_std, bias_std]))
        to_world = jnp.eye(6, dtype=q.dtype).at[:3, :3].set(attitude.as_matrix())
        still = _Coasting(jnp.zeros_like(bias), jnp.zeros((), q.dtype))
        factor = unroll.call(lambda v, m: transformed(ud.independent(v), m), variances, to_world)
        return AttitudeAndBias(attitude, bias), variances, factor, still

    batch = jnp.broadcast_shapes(*(x.shape[:-1] for x in (q, *vectors)))
    return over_batch(
        one, batch, *(jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in (q, *vectors))
    )
