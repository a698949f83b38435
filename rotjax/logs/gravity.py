"""Make specific force of an accelerometer's readings: with gravity in them, and in m/s²."""

import numpy as np

from rotjax.logs.errors import Problem
from rotjax.logs.evidence import Motion, interpolate, typical_norm
from rotjax.logs.quaternions import norms
from rotjax.logs.result import Floats
from rotjax.logs.streams import Stream
from rotjax.logs.units import GRAVITY, UNITS, Unit

_USUAL_UNITS = [UNITS["accel"][key] for key in ("ms2", "g", "mg")]
_TOLERANCE = 0.25  # of gravity: the offset of a cheap sensor that was never calibrated
_MAX_LASTING = 8  # g: a larger lasting reading is a wrong label sooner than a centrifuge


def is_scaled(accel: Stream) -> bool:
    """Whether the values are in a physical unit, and not a sensor's raw counts."""
    stated = accel.unit and accel.basis == "stated"
    return bool(stated or _unit_reading_gravity(typical_norm(accel.values), 0.6))


def add_gravity(
    accel: Stream, time: Floats, gravity: Stream, gravity_time: Floats, notes: list[str]
) -> None:
    """Add gravity that was stored apart, unless the acceleration holds it already."""
    level = typical_norm(gravity.values)
    unit = _settle(gravity, level, np.array([]), steady=True)
    up = interpolate(time, gravity_time, gravity.values) * unit.scale / (accel.unit or unit).scale
    # This holds in m/s² or g, and with either sign.
    along = np.einsum("ti,ti->t", accel.values, up) / typical_norm(up)
    if abs(np.nanmean(along)) > 0.5 * typical_norm(accel.values) > 0.04 * typical_norm(up):
        notes.append("the acceleration holds gravity already, so none was added")
        return
    accel.values += up
    if not accel.unit:
        accel.unit, accel.basis = unit, "as gravity's"
    notes.append("gravity was stored apart, and was added to the acceleration")


def settle_accel_unit(accel: Stream, time: Floats, gyro_time: Floats, gyro: Floats) -> Unit:
    """The unit of an accelerometer, provided that it then reads gravity. `gyro` is in rad/s."""
    norm = typical_norm(accel.values)
    motion = Motion.sample(gyro_time, gyro, time, accel.values)
    # Gravity's norm dwells at one level, and motion's does not.
    dwells = np.nanmedian(np.abs(norms(accel.values) - norm)) < 0.05 * norm
    level = norm if dwells else motion.lasting_norm()
    return _settle(accel, level, motion.plateaus(), steady=level > 0.25 * norm)


def _settle(stream: Stream, level: float, plateaus: Floats, steady: bool) -> Unit:
    """`level` is the lasting part of the readings, and `plateaus` are the norms they rest at."""
    fitting = _unit_reading_gravity(level, _TOLERANCE) if steady else None
    if stream.unit:
        in_g, rests = (values * stream.unit.scale / GRAVITY for values in (level, plateaus))
        if stream.basis == "given":
            believed = in_g > 0.3 or np.any(rests > 0.8)
        else:  # a rocket shows 1 g only on its pad
            most = 2 if fitting else _MAX_LASTING
            believed = 0.5 < in_g < most or np.any(np.abs(rests - 1) < 0.1)
        if believed:
            return stream.unit
    elif fitting:
        stream.unit, stream.basis = fitting, f"inferred: gravity reads {level:.4g}"
        return fitting
    unit = stream.unit.name if stream.unit else "in no stated unit"
    cause = f"{stream.subject} have a lasting part of {level:.3g} {unit}, which is not gravity"
    if fitting:
        raise Problem(cause, f"it is gravity in {fitting.name}", accel_unit=fitting.name)
    if not stream.unit and (start := _unit_reading_gravity(next(iter(plateaus), 0), 0.1)):
        raise Problem(cause, "the log first rests at 1 g in that unit", accel_unit=start.name)
    if not stream.unit and steady and (near := _unit_reading_gravity(level, 0.5)):
        doubt = "it holds if the sensor clips or is far off, and not if gravity was removed"
        raise Problem(cause, doubt, accel_unit=near.name)
    if steady and level > 2 * GRAVITY:
        binary = 2.0 ** round(np.log2(level))
        count = 1 / (binary if abs(level / binary - 1) < _TOLERANCE else level)
        raise Problem(cause, "it takes them as raw counts", accel_unit=f"{count:.6g} g")
    raise Problem(
        f"{cause}. It seems that gravity was removed, and attitude needs the total acceleration or "
        "the gravity as well"
    )


def _unit_reading_gravity(level: float, tolerance: float) -> Unit | None:
    fitting = (unit for unit in _USUAL_UNITS if abs(level * unit.scale / GRAVITY - 1) < tolerance)
    return next(fitting, None)
