"""Guess from their numbers what unnamed columns hold. A guess is advised, never taken."""

from collections.abc import Mapping, Sequence

import numpy as np

from rotjax.logs.cells import first_values
from rotjax.logs.columns import Column, Group, columns_of
from rotjax.logs.layout import Table
from rotjax.logs.names import Meaning, is_opaque, sensor_named
from rotjax.logs.quaternions import norms
from rotjax.logs.result import Floats
from rotjax.logs.units import GRAVITY

_LEVELS = np.array([1, GRAVITY, 1000, 2048, 4096, 8192, 16384])  # what gravity usually reads
_MAX_COLUMNS = 60


def guess_time(table: Table) -> Column | None:
    """The first unnamed column that rises as a clock does, and is no mere count of the rows."""
    for column in columns_of(table)[:_MAX_COLUMNS]:
        if is_opaque(column.name) and _clock_steps(column) not in (None, 1):
            return column
    return None


def guess_sensors(
    missing: Sequence[str], known: Mapping[str, Group], tables: Sequence[Table]
) -> dict[str, Group]:
    """Columns for all the `missing` of "gyro" and "accel", or for none."""
    taken = {(column.table, column.index) for group in known.values() for column in group}
    triples = [triple for table in tables[:20] for triple in _triples(table, taken)]
    guess = {}
    for kind in sorted(missing):  # the accelerometer is the easier to tell
        fitting = [t for t in triples if sensor_named(t[0].table.context) in ("", kind)]
        if kind == "gyro":  # a gyro turns both ways
            fitting = [t for t in fitting if _vectors(t).min() < 0 < _vectors(t).max()]
        if not fitting:
            return {}
        guess[kind] = min(fitting, key=_unlike_gravity if kind == "accel" else _unlike_gyro)
        triples.remove(guess[kind])
    return {kind: guess[kind] for kind in missing}


def _triples(table: Table, taken: set[tuple[Table, int]]) -> list[Group]:
    """Each run of unnamed, varying columns, cut into threes."""
    triples: list[Group] = []
    run: list[Column] = []
    for column in columns_of(table)[:_MAX_COLUMNS]:
        free = (table, column.index) not in taken and is_opaque(column.name)
        varying = free and len(np.unique(first_values(column)[0])) > 2
        run = [*run, column] if varying and _clock_steps(column) is None else []
        if len(run) == 3:
            triples.append(tuple(run))
            run = []
    return triples


def _clock_steps(column: Column) -> float | None:
    """The usual step of a column that mostly rises and hardly ever falls."""
    steps = np.diff(first_values(Column(column.table, column.index, Meaning("time")))[0])
    steps = steps[~np.isnan(steps)]
    rising = len(steps) > 2 and np.mean(steps < 0) < 0.02 and np.mean(steps > 0) > 0.5
    return float(np.median(steps)) if rising else None


def _vectors(triple: Group) -> Floats:
    vectors = np.stack([first_values(column)[0] for column in triple], axis=1)
    complete = ~np.isnan(vectors).any(axis=1)
    return vectors[complete] if complete.any() else np.zeros((1, 3))


def _unlike_gravity(triple: Group) -> float:
    lengths = np.log(np.maximum(norms(_vectors(triple)), 1e-9))
    low, middle, high = np.percentile(lengths, [15, 50, 85])
    return float(np.abs(middle - np.log(_LEVELS)).min() + high - low)


def _unlike_gyro(triple: Group) -> float:
    """A gyro swings about zero, unlike a magnetometer or an angle."""
    vectors = _vectors(triple)
    return float(norms(vectors.mean(axis=0)) / (norms(vectors.std(axis=0)) + 1e-9))
