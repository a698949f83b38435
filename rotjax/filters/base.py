"""Runs the Kalman core over rows and batches, for any motion model and any sensors."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._compiler import unroll
from rotjax._compiler.batching import over_batch, pad_leading
from rotjax._numerics import ud
from rotjax._numerics.checks import (
    Values,
    as_float,
    cast,
    check_type,
    common_batch,
    float_dtype,
    nan_where,
    negative_or_not_finite,
    raise_if,
)
from rotjax._numerics.record import Record, static
from rotjax.filters import kalman
from rotjax.filters.gate import GateMemory
from rotjax.filters.kalman import Belief, Motion
from rotjax.filters.noise import checked_std
from rotjax.filters.results import FilterState, Track
from rotjax.filters.sensors import SensorModel


class _Rows(NamedTuple):
    control: Any
    dt: Any
    readings: dict[str, list[Any]]


class Filter(Record, abc.ABC):
    """The options and the machinery that `KalmanFilter` and `AttitudeFilter` share."""

    gate: Values | None = dataclasses.field(default=None, kw_only=True)
    patience: int = static(default=10, kw_only=True)
    iterations: int = static(default=1, kw_only=True)

    _state_type: ClassVar[type[FilterState]] = FilterState
    _track_type: ClassVar[type[Track]] = Track
    _control_name: ClassVar[str] = "control"

    @property
    def _sensors(self) -> dict[str, SensorModel]:
        return vars(self)["sensors"]

    def __post_init__(self) -> None:
        check_type("sensors", self._sensors, Mapping)
        for name, sensor in self._sensors.items():
            check_type(f"sensors[{name!r}]", sensor, SensorModel)
        self._set(sensors=dict(self._sensors))
        for name in ("patience", "iterations"):
            if not isinstance(count := getattr(self, name), int) or count < 1:
                raise ValueError(f"{name} must be an integer of at least 1, got {count!r}")
        if self.gate is not None:
            self._set(gate=checked_std("gate", self.gate, 0))

    @abc.abstractmethod
    def _motion(self, mean: Any, memory: Any, control: Any, dt: Array) -> tuple[Motion, Any]:
        """One row's linearised motion, and the model's new memory."""

    def _start(self, mean: Any, variances: Array, factor: Array, memory: Any) -> Any:
        gate = GateMemory.start(variances, self._sensors)
        return self._state_type(Belief(mean, factor), gate, memory)

    def _process(
        self, mode: str, state: Any, control: Any, rank: int, readings: Any, dt: Values
    ) -> Any:
        """Check and then "step", "run" or "smooth". The control has `rank` leading axes."""
        check_type("readings", readings, Mapping)
        if unknown := readings.keys() - self._sensors.keys():
            known = sorted(self._sensors)
            raise ValueError(f"readings has {sorted(unknown)}, but the sensors are {known}")
        dtype = float_dtype(state._belief.factor, *jax.tree.leaves(control))
        parsed = {
            name: self._sensors[name]._parse(f"readings[{name!r}]", reading, rank, dtype)
            for name, reading in sorted(readings.items())
        }
        dt = dt if isinstance(dt, float) else as_float("dt", dt, (), dtype)
        rows = _Rows(control, dt, {name: [x for x, _ in parts] for name, parts in parsed.items()})
        ranks = (rank, *(tuple(n for _, n in parts) for parts in parsed.values()))
        arguments = jax.tree.map(lambda leaf: cast(leaf, dtype), (self, state, rows))
        result, faults = _compiled(*arguments, mode=mode, ranks=ranks)
        for message, found in faults.items():
            raise_if(found, message)
        return result

    def _predict(self, state: FilterState, row: _Rows) -> tuple[Motion, Any]:
        dt = nan_where(negative_or_not_finite(row.dt), row.dt)
        motion, memory = self._motion(state.mean, state._memory, row.control, dt)
        return (motion if self.gate is None else state._gate.widen(motion)), memory

    def _advance(self, state: FilterState, row: _Rows) -> tuple[FilterState, tuple]:
        """One row: the new state, and by sensor the NIS and rejection, and the log-likelihood."""

        def innovations(mean: Any) -> dict[str, kalman.Innovation]:
            return {
                name: self._sensors[name]._innovation(mean, state._frame, *parts)
                for name, parts in row.readings.items()
            }

        motion, memory = self._predict(state, row)
        gate, sigmas = state._gate, None if self.gate is None else jnp.asarray(self.gate)
        limits = None if sigmas is None else gate.limits(sigmas, self.patience)
        prior = kalman.predict(state._belief, motion)
        belief, fits = kalman.correct(prior, innovations, state._frame, limits, self.iterations)
        if sigmas is not None:
            gate = gate.after(fits, innovations(prior.mean), sigmas, self.patience)
        nis = {name: jnp.where(fit.present, fit.nis, jnp.nan) for name, fit in fits.items()}
        rejected = {name: fit.nis > limits[name] if limits else False for name, fit in fits.items()}
        log_likelihood = sum((fit.log_likelihood for fit in fits.values()), jnp.zeros_like(row.dt))
        return type(state)(belief, gate, memory), (nis, rejected, log_likelihood)

    def _stream(self, state: FilterState, rows: _Rows, mode: str) -> Any:
        """One stream of a batch."""
        if mode == "step":
            return unroll.call(self._advance, state, rows)[0]

        def forward(before: FilterState, row: _Rows) -> tuple[FilterState, tuple]:
            after, fit = self._advance(before, row)
            return after, (before if mode == "smooth" else _packed(after._belief), fit)

        def backward(later: Belief, step: tuple[FilterState, _Rows]) -> tuple[Belief, Belief]:
            before, row = step
            motion, _ = self._predict(before, row)
            return kalman.smooth(before._belief, motion, later, state._frame), _packed(later)

        final, (kept, (nis, rejected, log_likelihoods)) = unroll.scan(forward, state, rows)
        if mode == "smooth":
            steps = (kept, rows._replace(readings={}))
            _, kept = unroll.scan(backward, final._belief, steps, reverse=True)
        return self._track_type(kept, nis, rejected, log_likelihoods.sum(), final)


def _packed(belief: Belief) -> Belief:
    return belief._replace(factor=ud.pack(belief.factor))


def _leading(name: str, tree: Any, rank: int) -> tuple[int, ...]:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
    if any(len(shape) < rank for shape in shapes):
        raise ValueError(f"{name} needs {rank} leading axes (batch and time), got shapes {shapes}")
    leading = {f"{name} leaf {i}": shape[:rank] for i, shape in enumerate(shapes)}
    return common_batch(**leading) if leading else ()


@functools.partial(jax.jit, static_argnames=("mode", "ranks"))
def _compiled(
    model: Filter, state: FilterState, rows: _Rows, mode: str, ranks: tuple
) -> tuple[Any, dict[str, Array]]:
    """Broadcast the arguments and map the filter over them. Also finds wrong values, by cause."""
    state = state._replace(_gate=state._gate.including(model._sensors))
    faults = {"dt must be finite and not negative": negative_or_not_finite(rows.dt)}
    for leaf in jax.tree.leaves(rows.control):
        message = f"{model._control_name} must not be infinite; NaN marks a missing reading"
        faults[message] = faults.get(message, False) | jnp.isinf(leaf).any()
    parts = {model._control_name: (rows.control, ranks[0]), "dt": (rows.dt, rows.dt.ndim)}
    for (name, reading), reading_ranks in zip(rows.readings.items(), ranks[1:], strict=True):
        for cause, found in model._sensors[name]._faults(*reading).items():
            faults[f"in readings[{name!r}], {cause}"] = found
        for i, part in enumerate(zip(reading, reading_ranks, strict=True)):
            parts[f"readings[{name!r}][{i}]"] = part

    time = () if mode == "step" else (1,)
    shapes = {name: _leading(name, *part) for name, part in parts.items()}
    leading = common_batch(state=(*state.shape, *time), **shapes)
    batch = leading[: len(leading) - len(time)]
    own_rows = shapes[model._control_name][-1:]
    if time and own_rows not in ((), leading[-1:]):
        raise ValueError(
            f"{model._control_name} has {own_rows[0]} rows, not {leading[-1]}: {shapes}"
        )

    padded = [jax.tree.leaves(pad_leading(*part, len(leading))) for part in parts.values()]
    rows = jax.tree.unflatten(jax.tree.structure(rows), itertools.chain(*padded))
    state = pad_leading(state, len(state.shape), len(batch))
    result = over_batch(functools.partial(model._stream, mode=mode), batch, state, rows)
    return result, {message: found.any() for message, found in faults.items()}
