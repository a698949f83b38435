"""Settle the accelerometer's sign, and speak up where a sensor's axes seem misread."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rotjax.logs.columns import describe, reference
from rotjax.logs.errors import Problem
from rotjax.logs.evidence import Motion
from rotjax.logs.options import SENSORS, Options, as_flags, for_shell
from rotjax.logs.orientation import Comparison, OwnOrientation
from rotjax.logs.result import Floats
from rotjax.logs.sensors import Found
from rotjax.logs.streams import Stream


def settle_axes(
    streams: Mapping[str, Stream],
    times: Mapping[str, Floats],
    found: Found,
    options: Options,
    notes: list[str],
) -> str:
    """Give the accelerometer its sign, and return the note on which way is up. All is in SI."""
    series = {kind: (times[kind], stream.values) for kind, stream in streams.items()}
    comparison, expected = Comparison(0, {}), -1 if found.convention.z_down else 1
    if own := streams.get("orientation"):
        comparison = OwnOrientation(own.columns, *series["orientation"]).compare(series, expected)
        for kind, axes in comparison.misfits.items():
            cause = f"{streams[kind].subject} disagree with {describe(own.columns)}"
            _report(kind, axes, cause, streams, series, found, options, notes)
    accel = streams["accel"]
    reason = _why_inverted(streams, found, comparison.up * expected)
    if reason and not options.invert_accel:
        notes.append(f"the accelerometer was inverted: {reason}")
    sign = -1 if reason or options.invert_accel else 1
    accel.values *= sign
    if comparison.up * sign == -expected:
        world = "up" if found.convention.z_down else "down"
        notes.append(
            "warning: by the file's own orientation the accelerometer is upside down, unless z "
            f"points {world} in that orientation's world"
            + ("; otherwise use --invert-accel" if sign > 0 else "")
        )
    first = accel.values[np.argmax(~np.isnan(accel.values[:, 0]))]
    axis = np.argmax(np.abs(first))
    note = f"up: nearest {'+' if first[axis] > 0 else '-'}{'xyz'[axis]} at the start"
    # No motion shows the sign, so the user is told what follows from it.
    unchecked = sign > 0 and not (comparison.up or found.convention.z_down)
    return f"{note} (if that axis pointed down, use --invert-accel)" if unchecked else note


def _why_inverted(streams: Mapping[str, Stream], found: Found, agreement: int) -> str:
    """Why the accelerometer has Apple's sign, or "". `agreement` is with the own orientation."""
    accel, convention = streams["accel"], found.convention
    if agreement > 0 or all(column.sign < 0 for column in accel.columns):
        return ""
    in_g = accel.unit is not None and accel.unit.name == "g"
    if convention.inverted or (convention.inverted_in_g and in_g):
        return "Apple's devices read -1 g upwards, and the layout is theirs"
    # An autopilot's world with z down looks the same, but autopilots store no gravity apart.
    if agreement < 0 and "gravity" in streams and not convention.z_down:
        return "the file's own orientation shows that it reads -1 g upwards, as Apple's do"
    return ""


def _report(
    kind: str,
    axes: Floats | None,
    cause: str,
    streams: Mapping[str, Stream],
    series: Mapping[str, tuple[Floats, Floats]],
    found: Found,
    options: Options,
    notes: list[str],
) -> None:
    """Warn, or stop if the accelerometer too shows that `axes` are the gyro's."""
    if axes is None or kind in options.columns:
        notes.append(f"warning: {cause}")
        return
    picked = [(streams[kind].columns[np.abs(row).argmax()], int(row.sum())) for row in axes]
    fix = {kind: reference([replace(column, sign=sign) for column, sign in picked], found.tables)}
    if kind == "gyro":
        (time, gyro), accel = series["gyro"], series["accel"]
        as_read, mapped = (Motion.sample(time, g, *accel) for g in (gyro, gyro @ axes.T))
        if mapped.confirms(1) and mapped.wander(1)[-1] < 0.5 * as_read.wander(1)[-1]:
            raise Problem(f"{cause}, and with the {SENSORS['accel']}", columns=fix)
    flags = for_shell(as_flags({"columns": fix}))
    notes.append(f"warning: {cause}; they would agree with {flags}")
