"""A device's own orientation, as a check on our reading of axes, signs and units."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from rotjax.logs.cells import first_values
from rotjax.logs.columns import Column, Group
from rotjax.logs.evidence import interpolate, rms
from rotjax.logs.layout import Table
from rotjax.logs.names import Meaning, words_and_unit
from rotjax.logs.quaternions import Pair, as_rotvec, compose, from_rotvec, inverse, norms, rotate
from rotjax.logs.result import Floats
from rotjax.logs.units import DEG_S, RAD_S, Unit

_COMPONENT = re.compile(r"(?i)(.*)([wxyz0-4])\]?\s*(?:element)?\s*(?:\(\w*\)|\[\W*\])?")
_NOT_THE_ATTITUDE = re.compile(r"(?i)setpoint|desired|target|delta|\bdq|_d\W*$")
_ANGLE_WORDS = {"angle", "euler", "attitude", "orientation", "motion", "imu"}
_MAX_ROWS, _TURN_WINDOW = 30_000, 0.2  # the second in s
_FLIPS = sorted(product((1, -1), repeat=3), key=sum, reverse=True)
_SWAPS = [np.diag(signs)[:, order] for order in permutations(range(3)) for signs in _FLIPS]
# Every way to swap and flip three axes, the likeliest first: none, flips, then a chip turned round.
_AXES = np.array(_SWAPS[:8] + sorted(_SWAPS[8:], key=lambda axes: -round(np.linalg.det(axes))))


def find_orientation(tables: Sequence[Table], gyro: Group) -> Group:
    """A quaternion's four columns, else roll, pitch and yaw. Empty if none is surely the gyro's."""
    device = gyro[0].meaning.qualifiers
    for find in (_quaternions, _euler_angles):
        for table in sorted(tables, key=lambda table: table is not gyro[0].table):
            groups = [] if _NOT_THE_ATTITUDE.search(table.context) else find(table)
            if len(groups) > 1:
                groups = [g for g in groups if all(word in g[0].name.lower() for word in device)]
            if len(groups) == 1:
                return groups[0]
    return ()


def _quaternions(table: Table) -> list[Group]:
    stems: dict[str, dict[str, Column]] = defaultdict(dict)
    for index, name in enumerate(table.names):
        match = _COMPONENT.fullmatch(name[:120])
        if match and not _NOT_THE_ATTITUDE.search(match[1]):
            axis = match[2].lower()
            stems[match[1]][axis] = Column(table, index, Meaning("quaternion", axis))
    groups = []
    for columns in stems.values():
        if (axes := "".join(sorted(columns))) in ("wxyz", "0123", "1234"):
            group = tuple(columns[axis] for axis in axes)
            lengths = norms(np.stack([first_values(column)[0] for column in group], axis=1))
            if np.sum(np.abs(lengths - 1) < 0.02) > 0.9 * np.sum(lengths > 0):
                groups.append(group)
    return groups


def _euler_angles(table: Table) -> list[Group]:
    angles = {}
    for index, name in enumerate(table.names):
        words, unit = words_and_unit(name, "angle")
        for axis, turn in zip("xyz", ("roll", "pitch", "yaw"), strict=True):
            if words - _ANGLE_WORDS == {turn} or words in ({"angle", axis}, {"euler", axis}):
                angles[axis] = Column(table, index, Meaning("angle", axis, unit))
    return [tuple(angles[axis] for axis in "xyz")] if len(angles) == 3 else []


class Comparison(NamedTuple):
    """How the sensors stand to the device's orientation."""

    up: int  # the sign of the specific force along the z of its world; 0 if unknown
    misfits: dict[str, Floats | None]  # the sensors that disagree, and the axes that would agree


class OwnOrientation:
    """The first rows of a device's orientation, in each convention that its columns allow."""

    def __init__(self, columns: Group, time: Floats, values: Floats) -> None:
        usable = np.flatnonzero(norms(values) > 0)
        usable = usable[:: max(int(0.01 * len(time) / max(np.ptp(time), 1e-9)), 1)][:_MAX_ROWS]
        self.time, values = time[usable], values[usable]
        self.readings: list[Pair] = []
        self.exact = len(columns) == 4  # Euler angles have too many conventions to judge axes by
        if len(self.time) < 10:
            return
        if self.exact:
            values = values / norms(values)[:, None]
            for order in (
                [values] if columns[0].meaning.axis == "w" else [values, np.roll(values, 1, 1)]
            ):
                q = order[:, 0] + 1j * order[:, 1], order[:, 2] + 1j * order[:, 3]
                self.readings += [q, inverse(q)]
        elif (unit := columns[0].meaning.unit) or np.abs(values).max() > 7:
            angles = values * unit.scale if unit else np.radians(values)
            roll, pitch, yaw = (from_rotvec(angles * axis) for axis in np.eye(3))
            self.readings = [compose(compose(yaw, pitch), roll)]

    def gyro_units(self, time: Floats, gyro: Floats) -> list[Unit]:
        """The unit in which the gyro turns by the same angles, which no convention changes."""
        if not self.readings:
            return []
        own, measured = map(norms, self._turns(self.readings[0], time, gyro))
        moving = own > np.radians(1)
        ratios = measured[moving] / own[moving]
        fits = {unit: np.abs(ratios * unit.scale - 1) < 0.3 for unit in (RAD_S, DEG_S)}
        return [unit for unit, fit in fits.items() if fit.sum() > max(0.7 * len(fit), 4)]

    def compare(self, series: Mapping[str, tuple[Floats, Floats]], expected_up: int) -> Comparison:
        """Judge the (time, values) of the gyro in rad/s, the accelerometer and the magnetometer."""
        verdicts = []
        for q in self.readings if self.exact else []:
            signs, tilt = self._vector_errors(q, *series["accel"], vertical=True)
            errors = {"gyro": self._gyro_errors(q, *series["gyro"]), "accel": tilt}
            if "mag" in series:
                errors["mag"] = self._vector_errors(q, *series["mag"], vertical=False)[1]
            misfits: dict[str, Floats | None] = {}
            for kind, error in errors.items():
                if error[0] > max(1, 3 * error.min()):
                    fitting = error <= 1.2 * error.min() + 0.02
                    upright = fitting & (signs == expected_up) if kind == "accel" else fitting
                    misfits[kind] = _AXES[np.argmax(upright)]
            # A world whose z is not vertical upsets the accelerometer's test alone.
            if min(errors["gyro"][0], tilt[0]) > 2:
                misfits = {"gyro": None, "accel": None} | misfits
            cost = errors["gyro"].min() + tilt.min() + len(misfits.keys() - {"mag"})
            verdicts.append(
                (
                    cost,
                    Comparison(
                        int(signs[0]) if tilt[0] < 2 and "accel" not in misfits else 0, misfits
                    ),
                )
            )
        if not verdicts:
            return Comparison(0, {})
        least, best = min(verdicts, key=lambda verdict: verdict[0])
        ups = {verdict.up for cost, verdict in verdicts if cost < least + 0.3} - {0}
        return best if len(ups) < 2 else best._replace(up=0)

    def _turns(self, q: Pair, time: Floats, gyro: Floats) -> tuple[Floats, Floats]:
        """Rotation vectors over short windows: the orientation's, and the gyro's sums."""
        stride = max(round(_TURN_WINDOW * len(self.time) / max(np.ptp(self.time), 1e-9)), 1)
        edges = np.flatnonzero((self.time >= time[0]) & (self.time <= time[-1]))[::stride]
        before, after = ((q[0][rows], q[1][rows]) for rows in (edges[:-1], edges[1:]))
        rows = slice(np.searchsorted(time, self.time[-1]) + 2)
        steps = np.diff(time[rows], prepend=time[0])[:, None]
        sums = interpolate(self.time[edges], time[rows], np.nancumsum(gyro[rows] * steps, axis=0))
        unbroken = np.diff(self.time[edges]) < 3 * _TURN_WINDOW
        return as_rotvec(compose(inverse(before), after))[unbroken], np.diff(sums, axis=0)[unbroken]

    def _gyro_errors(self, q: Pair, time: Floats, gyro: Floats) -> Floats:
        """For each of `_AXES`, the misfit of the turns, where 1 is the most that still agrees."""
        own, measured = self._turns(q, time, gyro)
        moving = (norms(own) > np.radians(2)) & (norms(measured) > np.radians(2))
        if moving.sum() < 5:
            return np.zeros(len(_AXES))
        own, measured = own[moving], measured[moving]
        return np.array([rms(measured @ axes.T - own) for axes in _AXES]) / (0.4 * rms(own))

    def _vector_errors(
        self, q: Pair, time: Floats, vectors: Floats, vertical: bool
    ) -> tuple[Floats, Floats]:
        """For each of `_AXES`, the sign of the vectors' z in the world, and how far they stray.

        They should stay along z if `vertical`, else along their own mean. 1 stands for 10°.
        """
        inside = (self.time >= time[0]) & (self.time <= time[-1])
        if inside.sum() < 10:
            return np.zeros(len(_AXES)), np.zeros(len(_AXES))
        q, at = (q[0][inside], q[1][inside]), self.time[inside]
        seen = interpolate(at, time, vectors)
        starts = np.unique(np.floor(at - at[0]), return_index=True)[1]  # a second outlasts shaking
        matrices = np.stack([rotate(q, np.tile(axis, (len(at), 1))) for axis in np.eye(3)], axis=-1)
        sums = np.add.reduceat(matrices[..., None] * seen[:, None, None], starts)
        world = np.einsum("bijk,ajk->abi", sums, _AXES)
        world /= np.maximum(norms(world), 1e-300)[..., None]
        mean = world.mean(axis=1, keepdims=True) * ([0, 0, 1] if vertical else 1)
        cosines = np.sum(world * mean, axis=-1) / np.maximum(norms(mean), 1e-300)
        angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
        return np.sign(mean[:, 0, 2]), angles.mean(axis=1) / 10
