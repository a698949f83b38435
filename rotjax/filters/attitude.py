"""The multiplicative Kalman filter for attitude and gyro bias."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler import chunks
from rotjax._compiler.batching import pad_leading
from rotjax._numerics import small, ud
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    cast,
    check_type,
    common_batch,
    float_dtype,
)
from rotjax.filters import acquisition, gyro_model, passes
from rotjax.filters.arguments import prepare
from rotjax.filters.base import Filter
from rotjax.filters.gyro_model import AttitudeAndGyro
from rotjax.filters.kalman import Belief, Motion, transformed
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
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation

_SIZES = {"attitude": 3, "bias": 3, "scale": 3, "misalignment": 6}
_CALIBRATED_BY_SIZE = {9: ["scale"], 12: ["misalignment"], 15: ["scale", "misalignment"]}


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
        *,
        scale_std: Values | None = None,
        misalignment_std: Values | None = None,
        scale: Values | None = None,
        misalignment: Values | None = None,
    ) -> AttitudeState:
        """The state before the first row, in the attitude's dtype.

        With `scale_std` or `misalignment_std` the filter also calibrates the gyro, which reads
        (I + diag(scale) + misalignment)·rate + bias. States and tracks then have `.mean.scale` and
        `.mean.misalignment`, which follow the bias in `.covariance`.

        Args:
            attitude: Body to world, of any batch shape.
            attitude_std: Radians about the body axes: a number or (..., 3). May be zero.
            bias_std: rad/s: a number or (..., 3). May be zero.
            bias: rad/s, (..., 3); zero if None.
            covariance: In place of all stds, (..., 6, 6) as a state's `.covariance` has it. With 3
                rows more it brings in the scale, with 6 the misalignment, and with 9 both.
            scale_std: As a share, so 0.01 for 1%: a number or (..., 3). May be zero.
            misalignment_std: Radians: a number or (..., 6). May be zero.
            scale: (..., 3); zero if None.
            misalignment: The matrix's entries xy, xz, yx, yz, zx and zy (..., 6); zero if None.
        """
        check_type("attitude", attitude, Rotation)
        q = attitude.to(Quaternion).params
        check_direction("attitude must not be a zero or infinite quaternion", q)
        values = {"bias": bias, "scale": scale, "misalignment": misalignment}
        given = attitude_std, bias_std, scale_std, misalignment_std
        stds: dict[str, Any] = dict(zip(_SIZES, given, strict=True))
        sizes = _estimated(values, stds, covariance)
        check_one_uncertainty(covariance, **{f"{name}_std": stds[name] for name in sizes})

        parts = {"attitude": (q, q.ndim - 1)}
        for name, size in list(sizes.items())[1:]:
            value = [0] * size if values[name] is None else values[name]
            value = as_float_anywhere(name, value, (size,), q.dtype)
            parts[name] = value, value.ndim - 1
        if covariance is None:
            for name, size in sizes.items():
                std = checked_std(label := f"{name}_std", stds[name])
                std = as_float_anywhere(label, std, (size,) if std.ndim else (), q.dtype)
                parts[label] = std, max(std.ndim - 1, 0)
        else:
            matrix = checked_covariance("covariance", covariance, sum(sizes.values()), batched=True)
            parts["covariance"] = cast(matrix, q.dtype), matrix.ndim - 2
        batch = common_batch(**{name: x.shape[:rank] for name, (x, rank) in parts.items()})
        padded = {name: pad_leading(x, rank, len(batch)) for name, (x, rank) in parts.items()}
        rewrite = ud.is_unrolled(sum(sizes.values()))
        return self._start(*chunks.map_rows(_initial, batch, padded, rewrite=rewrite))

    def acquire(
        self,
        gyro: Values,
        readings: Mapping[str, Any],
        dt: Values,
        *,
        bias_std: Values,
        scale_std: Values | None = None,
        misalignment_std: Values | None = None,
    ) -> AttitudeState:
        """The state before the first row, found from the readings with no guess of the attitude.

        Pass it to `run` or `smooth` with the same rows. Those take the readings again, so here they
        count a sixteenth, and the standard deviations are up to four times the likely errors.

        If the readings leave the turn about some axis open, the state's standard deviation about
        it exceeds 1 rad. Outside `jit` a warning says so, as one does if no attitude fits them.

        Args:
            gyro: As in `run`. It costs about a hundred runs, so of a long recording give the start.
            readings: As in `run`. One vector sensor is enough if its reference turns.
            dt: As in `run`.
            bias_std: How far from zero the bias may be, in rad/s: a number or (..., 3).
            scale_std: As in `init`.
            misalignment_std: As in `init`.
        """
        anywhere = Quaternion(np.array([1, 0, 0, 0], float_dtype(gyro)))
        calibration = {"scale_std": scale_std, "misalignment_std": misalignment_std}
        prior = self.init(anywhere, acquisition.SEARCH_STD, bias_std, **calibration)
        return acquisition.search(prepare(self, prior, gyro, readings, dt, timed=True))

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

    def _motion(self, state: FilterState, control: Any, dt: Array) -> tuple[Motion, Any]:
        return gyro_model.turn(self.gyro, self._about(state._belief), state._memory, control, dt)


def _estimated(values: dict[str, Any], stds: dict[str, Any], covariance: Any) -> dict[str, int]:
    """The sizes of the parts of the state that `init`'s arguments ask for."""
    names = ["attitude", "bias"]
    names += [name for name in values if values[name] is not None or stds[name] is not None]
    if covariance is not None:
        size = as_float_anywhere("covariance", covariance, (-1, -1)).shape[-1]
        names += _CALIBRATED_BY_SIZE.get(size, [])
    return {name: size for name, size in _SIZES.items() if name in names}


def _initial(parts: dict[str, Any]) -> tuple[Belief, Array, Any]:
    """One stream's belief, variances and memory, from `init`'s arguments."""
    if "covariance" in parts:
        variances, factor = ud.diagonal_of(parts["covariance"]), ud.factorize(parts["covariance"])
    else:
        stds = [jnp.broadcast_to(parts[f"{k}_std"], n) for k, n in _SIZES.items() if k in parts]
        variances = variance(jnp.concatenate(stds))
        factor = ud.independent(variances)
    mean: Any = AttitudeAndBias(Quaternion(small.unit(parts["attitude"])), parts["bias"])
    if len(factor) > 6:
        mean = AttitudeAndGyro(
            mean.attitude, mean.bias, parts.get("scale"), parts.get("misalignment")
        )
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    to_world = jnp.block([[mean.attitude.as_matrix(), identity[:3, 3:]], [identity[3:]]])
    return Belief(mean, transformed(factor, to_world)), variances, gyro_model.at_rest(mean)
