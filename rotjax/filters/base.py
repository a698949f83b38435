"""What `KalmanFilter` and `AttitudeFilter` share: their options, and the work of one row."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from rotjax._compiler import host
from rotjax._numerics.checks import (
    Values,
    check_option,
    check_type,
    nan_where,
    negative_or_not_finite,
)
from rotjax._numerics.record import Record, static
from rotjax.filters import kalman
from rotjax.filters.gate import GateMemory
from rotjax.filters.kalman import Belief, Motion
from rotjax.filters.linearization import METHODS, Linearizer
from rotjax.filters.noise import checked_std
from rotjax.filters.readings import Parsed
from rotjax.filters.results import FilterState, Track
from rotjax.filters.sensor_model import SensorModel


class Rows(NamedTuple):
    """A filter's inputs, for one row or with leading axes."""

    control: Any
    dt: Any
    readings: dict[str, Parsed]


class RowFit(NamedTuple):
    """How a row's readings fitted, by sensor and in all."""

    nis: dict[str, Array]
    rejected: dict[str, Array]
    log_likelihood: Array


class Filter(Record, abc.ABC):
    """A motion model and named sensors on the Kalman core."""

    gate: Values | None = dataclasses.field(default=None, kw_only=True)
    patience: int = static(default=10, kw_only=True)
    iterations: int = static(default=1, kw_only=True)
    method: str = static(default="extended", kw_only=True)

    _state_type: ClassVar[type[FilterState]] = FilterState
    _track_type: ClassVar[type[Track]] = Track
    _control_name: ClassVar[str] = "control"
    _calls_user_code: ClassVar[bool] = False

    @property
    def _sensors(self) -> dict[str, SensorModel]:
        return vars(self)["sensors"]

    @property
    def _traces(self) -> dict | None:
        """This filter's traces of its user's code, or None if there is no such code."""
        if not any(part._calls_user_code for part in (self, *self._sensors.values())):  # type: ignore[attr-defined]
            return None
        return vars(self).setdefault("_traced", {})

    def __post_init__(self) -> None:
        check_type("sensors", self._sensors, Mapping)
        for name, sensor in self._sensors.items():
            check_type(f"sensors[{name!r}]", sensor, SensorModel)
        self._set(sensors=dict(self._sensors))
        for name in ("patience", "iterations"):
            if not isinstance(count := getattr(self, name), int) or count < 1:
                raise ValueError(f"{name} must be an integer of at least 1, got {count!r}")
        check_option("method", self.method, METHODS)
        if self.gate is not None:
            self._set(gate=checked_std("gate", self.gate, 0))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traced"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{"method": "extended"} | state)  # format 1 had no other

    @abc.abstractmethod
    def _control(self, state: Any, control: Any, timed: bool) -> tuple[Any, int]:
        """The control as arrays, and its number of leading axes. Refuses another filter's state."""

    @abc.abstractmethod
    def _motion(self, state: FilterState, control: Any, dt: Array) -> tuple[Motion, Any]:
        """One row's linearised motion, and the model's new memory."""

    @abc.abstractmethod
    def _process_noise(self) -> dict[str, Any]:
        """The fields that hold the motion's noise densities, as trees of them alone."""

    def _fitted(self) -> tuple[dict[str, Any], dict[str, tuple]]:
        """The noise that can be fitted: the motion's, and by sensor a std and a covariance."""
        return self._process_noise(), {name: x._noise() for name, x in self._sensors.items()}

    def _with_fitted(self, values: tuple[dict[str, Any], dict[str, tuple]]) -> Self:
        process, noises = values
        sensors = {name: self._sensors[name]._with_noise(*x) for name, x in noises.items()}
        return self._replace(sensors=sensors, **process)

    def _start(self, belief: Belief, variances: Array, memory: Any) -> Any:
        gate = GateMemory.start(variances, self._sensors)
        return host.deliver(self._state_type(belief, gate, memory))

    def _about(self, belief: Belief) -> Linearizer:
        return Linearizer(belief, self._state_type._frame, self.method)

    def _predict(self, state: FilterState, row: Rows) -> tuple[Motion, Any]:
        dt = nan_where(negative_or_not_finite(row.dt), row.dt)
        motion, memory = self._motion(state, row.control, dt)
        return (motion if self.gate is None else state._gate.widen(motion)), memory

    def _innovations(self, row: Rows, belief: Belief) -> dict[str, kalman.Innovation]:
        return {
            name: self._sensors[name]._innovation(self._about(belief), reading)
            for name, reading in row.readings.items()
        }

    def _advance(self, state: FilterState, row: Rows) -> tuple[FilterState, RowFit]:
        """One row of one stream."""
        innovations = functools.partial(self._innovations, row)
        motion, memory = self._predict(state, row)
        gate, sigmas = state._gate, None if self.gate is None else jnp.asarray(self.gate)
        limits = None if sigmas is None else gate.limits(sigmas, self.patience)
        prior = kalman.predict(state._belief, motion)
        # A model's effects happen once for each linearisation, so the gate shares the first.
        first = innovations(prior) if self.iterations == 1 or sigmas is not None else {}
        about = innovations if self.iterations > 1 else lambda _: first
        belief, fits = kalman.correct(prior, about, state._frame, limits, self.iterations)
        if sigmas is not None:
            gate = gate.after(fits, first, sigmas, self.patience)
        return type(state)(belief, gate, memory), RowFit(
            {name: jnp.where(fit.present, fit.nis, jnp.nan) for name, fit in fits.items()},
            {
                name: fit.nis > limits[name] if limits else jnp.array(False)
                for name, fit in fits.items()
            },
            sum((fit.log_likelihood for fit in fits.values()), jnp.zeros_like(row.dt)),
        )
