"""A GNSS receiver's velocity, as east, north and up."""

import re
from collections.abc import Sequence

import numpy as np

from rotjax.logs.columns import Column, Group, describe
from rotjax.logs.conventions import Convention
from rotjax.logs.layout import Table
from rotjax.logs.names import Meaning, words_and_unit
from rotjax.logs.result import Floats
from rotjax.logs.units import UNITS

_RECEIVER = re.compile(r"(?i)gps|gnss|location|latitude|(?<![a-z])lat(?![a-z])")
_FILLER = {"gps", "gnss", "location", "ground", "over", "horizontal", "velocity", "vel", "v"}
_COMPONENTS = {
    "east": {"east", "e", "ve", "vele"},
    "north": {"north", "n", "vn", "veln"},
    "up": {"up", "u", "vu", "velu"},
    "down": {"down", "d", "vd", "veld", "vz"},
    "speed": {"speed", "spd", "sog", "groundspeed"},
    "course": {"course", "bearing", "cog", "crs", "gcrs", "direction", "track"},
}
_METRIC = {"velocity": UNITS["velocity"]["ms"], "angle": UNITS["angle"]["deg"]}


def find_velocity(tables: Sequence[Table], convention: Convention, notes: list[str]) -> Group:
    """East and north, or speed and course; and up or down if it is there. Empty if none is."""
    for table in sorted(tables, key=lambda table: not _RECEIVER.search(table.context)):
        if not any(map(_RECEIVER.search, [table.context, *table.names])):
            continue  # a velocity from elsewhere may be the accelerometer's own integral
        found = {c.meaning.axis: c for c in reversed(_components(table, convention))}
        for pair in (("east", "north"), ("speed", "course")):
            if all(axis in found for axis in pair):
                vertical = [axis for axis in ("up", "down") if axis in found][:1]
                group = tuple(found[axis] for axis in (*pair, *vertical))
                if all(column.meaning.unit for column in group):
                    return group
                notes.append(f"ignored {describe(group)}: the unit is not stated")
    return ()


def _components(table: Table, convention: Convention) -> list[Column]:
    columns = []
    for index, name in enumerate(table.names):
        for axis, names in _COMPONENTS.items():
            kind = "angle" if axis == "course" else "velocity"
            words, unit = words_and_unit(name, kind)
            rest = "".join(sorted(words - _FILLER, key=name.lower().find))
            alone = axis == "speed" and not rest and "velocity" in words
            if alone or (rest in names and (len(rest) > 1 or words & _FILLER)):
                unit = unit or (_METRIC[kind] if convention.metric else None)
                columns.append(Column(table, index, Meaning(kind, axis, unit)))
    return columns


def as_east_north_up(group: Group, values: Floats, held: bool) -> Floats:
    """(N, 3) m/s from the group's columns. `held` rows repeat a fix until the next one."""
    scales = [column.meaning.unit.scale for column in group if column.meaning.unit]
    first, second, *vertical = (values * scales).T
    if group[0].meaning.axis == "speed":
        # Phones write a negative number for "unknown", and no course while they stand.
        course = np.where(second >= 0, second, np.where(first == 0, 0, np.nan))
        speed = np.where(first >= 0, first, np.nan)
        first, second = speed * np.sin(course), speed * np.cos(course)
    sign = -1 if group[-1].meaning.axis == "down" else 1
    velocity = np.stack([first, second, sign * vertical[0] if vertical else first * np.nan], axis=1)
    if held:
        velocity[1:][(values[1:] == values[:-1]).all(axis=1)] = np.nan
    return velocity
