"""A filter's arguments: checked, in one dtype, and with the same leading axes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from rotjax._compiler import host
from rotjax._compiler.batching import pad_leading
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    cast,
    check_type,
    common_batch,
    float_dtype,
    is_infinite,
    negative_or_not_finite,
    refuse,
)
from rotjax._numerics.stamps import as_duration
from rotjax.filters.base import Filter, Rows
from rotjax.filters.gaps import is_float
from rotjax.filters.noise import check_semi_definite
from rotjax.filters.readings import Parsed, as_reading
from rotjax.filters.results import FilterState
from rotjax.filters.sensor_model import SensorModel


class Job(NamedTuple):
    """A filter's work. Leaves of the state start with the batch axes; of the rows, also time."""

    model: Filter
    state: FilterState
    rows: Rows
    batch: tuple[int, ...]


class _Part:
    """A tree whose leaves have `rank` leading axes, under the name that errors give it."""

    def __init__(self, name: str, tree: Any, rank: int) -> None:
        shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
        if any(len(shape) < rank for shape in shapes):
            raise ValueError(
                f"{name} needs {rank} leading axes (batch and time), got shapes {shapes}"
            )
        each = {f"{name} leaf {i}": shape[:rank] for i, shape in enumerate(shapes)}
        self.name, self.tree, self.rank = name, tree, rank
        self.leading = common_batch(**each) if each else ()


def prepare(
    model: Filter, state: FilterState, control: Any, readings: Any, dt: Values, timed: bool
) -> Job:
    """The job for a filter's arguments. Those that are not `timed` become one row."""
    control, rank = model._control(state, control, timed)
    check_type("readings", readings, Mapping)
    if unknown := readings.keys() - model._sensors.keys():
        known = sorted(model._sensors)
        raise ValueError(f"readings has {sorted(unknown)}, but the sensors are {known}")
    dtype = float_dtype(state._belief.factor, *jax.tree.leaves(control))
    dt = as_float_anywhere("dt", as_duration(dt), (), dtype)
    parts = Rows(
        _Part(model._control_name, control, rank),
        _Part("dt", dt, dt.ndim),
        {
            name: _parse(f"readings[{name!r}]", model._sensors[name], reading, rank, dtype)
            for name, reading in sorted(readings.items())
        },
    )
    leading = _common_axes(parts, state, timed)
    batch = leading[:-1] if timed else leading

    traces = model._traces
    state = state._replace(_gate=state._gate.including(model._sensors))
    rows = jax.tree.map(lambda part: part.tree, parts)
    if host.drives(batch, (model, state, rows)):
        state, rows = host.fetch((state, rows))
    model, state, rows = jax.tree.map(lambda leaf: cast(leaf, dtype), (model, state, rows))
    model._set(_traced=traces)

    def padded(part: _Part, tree: Any) -> Any:
        return pad_leading(tree, part.rank, len(leading))

    rows = jax.tree.map(padded, parts, rows)
    _check_values(model, rows, len(batch) if timed else None)
    state = pad_leading(state, len(state.shape), len(batch))
    return Job(model, state, rows if timed else with_time_axis(rows, len(batch)), batch)


def with_time_axis(tree: Any, rank: int) -> Any:
    """A tree with an axis of one row after its `rank` batch axes."""
    return jax.tree.map(lambda leaf: leaf[(slice(None),) * rank + (None,)], tree)


def _parse(name: str, sensor: SensorModel, given: Any, rank: int, dtype: Any) -> Parsed:
    reading = as_reading(given)
    found = sensor._parse(name, reading.value, rank, dtype)
    parts = [_Part(f"{name}[{i}]", *part) for i, part in enumerate(found)]
    if reading.std is not None:
        std = as_float_anywhere(f"the std of {name}", reading.std, (), dtype)
        return Parsed(parts, std=_std_part(f"the std of {name}", std, parts[0]))
    if reading.covariance is not None:
        label = f"the covariance of {name}"
        covariance = as_float_anywhere(label, reading.covariance, (-1, -1), dtype)
        return Parsed(parts, covariance=_Part(label, covariance, covariance.ndim - 2))
    if all(noise is None for noise in sensor._noise()):
        raise ValueError(f"{name} has no noise: give its Sensor a std, or pass a Reading with one")
    return Parsed(parts)


def _std_part(name: str, std: Any, measured: _Part) -> _Part:
    """Shapes alone could not tell rows from entries, so a std's first axes are always rows."""
    part = _Part(name, std, min(std.ndim, measured.rank))
    pairs = zip(part.leading[::-1], measured.leading[::-1], strict=False)
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"{name} {std.shape} must start with the reading's leading axes {measured.leading}, "
            "or axes of length 1 in their place; a std for each entry has one axis more"
        )
    return part


def _common_axes(parts: Rows, state: FilterState, timed: bool) -> tuple[int, ...]:
    shapes = {part.name: part.leading for part in jax.tree.leaves(parts)}
    leading = common_batch(state=state.shape + (1,) * timed, **shapes)
    own_rows = parts.control.leading[-1:]
    if timed and own_rows not in ((), leading[-1:]):
        raise ValueError(
            f"{parts.control.name} has {own_rows[0]} rows, not {leading[-1]}: {shapes}"
        )
    return leading


def _check_values(model: Filter, rows: Rows, time_axis: int | None) -> None:
    refuse(rows.dt, negative_or_not_finite, "dt must be finite and not negative", time_axis)
    for leaf in filter(is_float, jax.tree.leaves(rows.control)):
        message = f"{model._control_name} must not be infinite; NaN marks a missing reading"
        refuse(leaf, is_infinite, message, time_axis)
    for key, (parts, std, covariance) in rows.readings.items():
        name = f"readings[{key!r}]"
        model._sensors[key]._check(name, time_axis, *parts)
        if std is not None:
            refuse(std, lambda x: x < 0, f"the std of {name} must not be negative", time_axis)
        if covariance is not None:
            check_semi_definite(f"the covariance of {name}", covariance, time_axis)
