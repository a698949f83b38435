"""Settle the units that a log leaves open, and check those it states, or stop."""

from collections.abc import Mapping
from functools import cache

from rotjax.logs.clock import TIME_OPTIONS, unknown_time_unit
from rotjax.logs.errors import LogError
from rotjax.logs.evidence import Motion, has_steady_norm, typical_norm
from rotjax.logs.result import Floats
from rotjax.logs.streams import Stream
from rotjax.logs.units import GRAVITY, UNITS, Unit

_GYRO_UNITS = [UNITS["gyro"][key] for key in ("rads", "degs")]
_ACCEL_UNITS = [UNITS["accel"][key] for key in ("ms2", "g", "mg")]


def settle_gyro_and_clock(streams: Mapping[str, Stream]) -> tuple[Unit, Unit]:
    """The units of the gyro and of its clock. The motion decides between several."""
    gyro = streams["gyro"]
    clock = gyro.clock

    @cache
    def motion(kind: str, tick: Unit) -> Motion:
        time, other = gyro.seconds(clock, tick), streams[kind]
        return Motion.sample(time, gyro.values, other.seconds(clock, tick), other.values)

    def confirmed(unit: Unit, tick: Unit, factor: float = 1) -> bool:
        witnesses = (kind for kind in ("gravity", "accel", "mag") if kind in streams)
        return any(motion(kind, tick).confirms(unit.scale * factor) for kind in witnesses)

    units = [gyro.unit] if gyro.unit else _GYRO_UNITS
    pairs = [(unit, tick) for unit in units for tick in clock.units]
    several = len(pairs) > 1
    if several:
        pairs = [pair for pair in pairs if confirmed(*pair)]
    if len(pairs) != 1:
        if gyro.unit or not clock.units:
            raise unknown_time_unit(gyro.where, clock)
        raise LogError(
            f"{gyro.where}: the gyro's unit is not stated in {gyro.names}, and the motion shows "
            "neither rad/s nor deg/s",
            "--gyro-unit rad/s or --gyro-unit deg/s",
        )
    unit, tick = pairs[0]
    if not gyro.unit:
        gyro.unit, gyro.basis = unit, "inferred: its turning matches the other sensors'"
    if several or (gyro.basis == "given" and not clock.inferred) or confirmed(unit, tick):
        return unit, tick
    for other in _GYRO_UNITS if gyro.basis == "stated" else []:
        if other != unit and confirmed(other, tick):
            raise LogError(
                f"{gyro.where}: {gyro.names} say {unit.name}, but the motion shows {other.name}",
                "--gyro-unit",
            )
    if clock.inferred and any(confirmed(unit, tick, factor) for factor in (1e-3, 0.1, 10, 1e3)):
        raise LogError(
            f"{gyro.where}: the unit of time is not stated, and the motion rules out {tick.name}",
            TIME_OPTIONS,
        )
    return unit, tick


def settle_gravity_unit(stream: Stream, time: Floats, gyro_time: Floats, gyro: Floats) -> Unit:
    """The unit of an accelerometer, provided that it then reads gravity. `gyro` is in rad/s."""
    norm = typical_norm(stream.values)
    if has_steady_norm(stream.values):
        level = norm
    else:
        level = Motion.sample(gyro_time, gyro, time, stream.values).lasting_norm()
    if stream.unit:
        in_g = level * stream.unit.scale / GRAVITY
        if 0.5 < in_g < 2 or (stream.basis == "given" and in_g > 0.3):
            return stream.unit
    elif level > 0.5 * norm:
        for unit in _ACCEL_UNITS:
            if 0.85 < level * unit.scale / GRAVITY < 1.15:
                stream.unit, stream.basis = unit, f"inferred: gravity reads {level:.4g}"
                return unit
    raise LogError(
        f"{stream.where}: the lasting part of {stream.names} is {level:.3g} "
        f"{stream.unit.name if stream.unit else 'in no stated unit'}, which is not gravity. If "
        "gravity was removed, pass the gravity or the total acceleration too (--columns "
        "gravity=X,Y,Z); otherwise the unit is in doubt",
        "--accel-unit",
    )
