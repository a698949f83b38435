"""Settle the units of the gyro and its clock where a log leaves them open, and check the others."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from rotjax.logs.clock import NOMINAL_RATE, typical_step
from rotjax.logs.conventions import Convention
from rotjax.logs.errors import Problem
from rotjax.logs.evidence import Motion, typical_norm
from rotjax.logs.gravity import is_scaled
from rotjax.logs.gyro_clues import COUNTS, clues, count_step
from rotjax.logs.orientation import OwnOrientation
from rotjax.logs.stamps import MILLISECOND, USUAL_UNITS
from rotjax.logs.streams import Stream
from rotjax.logs.units import DEG_S, RAD_S, Unit

_RATES = np.array([10, 20, 25, 30, 40, 50, 60, 100, 120, 200, 250, 400, 500, 800, 1000, 2000])
_BY_MOTION = "its turning matches the other sensors'"


class _Witnesses:
    """The other streams, as they bear on the gyro for each unit that its clock may have."""

    def __init__(self, streams: Mapping[str, Stream]) -> None:
        self.streams, self.gyro = streams, streams["gyro"]
        self.kinds = [kind for kind in ("gravity", "accel", "mag") if kind in streams]
        self.motion: Callable[[str, Unit], Motion] = cache(self._sample)

    def _series(self, kind: str, tick: Unit) -> tuple[np.ndarray, np.ndarray]:
        return self.streams[kind].seconds(self.gyro.clock, tick), self.streams[kind].values

    def _sample(self, kind: str, tick: Unit) -> Motion:
        return Motion.sample(*self._series("gyro", tick), *self._series(kind, tick))

    def confirm(self, scale: float, tick: Unit) -> bool:
        return any(self.motion(kind, tick).confirms(scale) for kind in self.kinds)

    def best_scale(self, tick: Unit) -> float | None:
        return next(filter(None, (self.motion(k, tick).best_scale() for k in self.kinds)), None)

    def proofs(self, tick: Unit) -> dict[Unit, str]:
        """The units in which the gyro turns as the other sensors or the device's estimate do."""
        found = {unit: _BY_MOTION for unit in (RAD_S, DEG_S) if self.confirm(unit.scale, tick)}
        if not found and (own := self.streams.get("orientation")):
            turns = OwnOrientation(own.columns, *self._series("orientation", tick))
            for unit in turns.gyro_units(*self._series("gyro", tick)):
                found[unit] = "its turning matches the file's own orientation"
        return found


def settle_gyro_and_clock(streams: Mapping[str, Stream], convention: Convention) -> Unit:
    """Give the gyro its unit, and return that of its clock."""
    witnesses, gyro = _Witnesses(streams), streams["gyro"]
    clock, tick = gyro.clock, _settle_tick(witnesses)
    if not gyro.unit:
        gyro.unit, gyro.basis = _infer_gyro(witnesses, tick, convention)
    trusted = gyro.basis == "given" and not clock.inferred
    if trusted or _BY_MOTION in gyro.basis or witnesses.confirm(gyro.unit.scale, tick):
        return tick
    if gyro.basis == "stated":
        _check_stated(witnesses, gyro.unit, tick)
    for factor in (1e-3, 0.1, 10, 1e3) if clock.inferred else ():
        if witnesses.confirm(gyro.unit.scale * factor, tick):
            raise Problem(
                f"{gyro.table.where}: the unit of time is not stated, and the motion rules out "
                f"{tick.name}",
                time_unit=_time_unit(tick.scale * factor),
            )
    return tick


def _settle_tick(witnesses: _Witnesses) -> Unit:
    gyro, clock = witnesses.gyro, witnesses.gyro.clock
    if len(clock.units) == 1:
        return clock.units[0]
    scales = [unit.scale for unit in ([gyro.unit] if gyro.unit else (RAD_S, DEG_S))]
    shown = [tick for tick in clock.units if any(witnesses.confirm(s, tick) for s in scales)]
    if len(shown) == 1:
        return shown[0]
    rate = _rate_shown(witnesses, scales)
    where, step, columns = gyro.table.where, typical_step(gyro.ticks), clock.timing.columns
    doubt = f"the motion suggests {rate:g} Hz" if rate else "nothing in the file shows the rate"
    if not clock.counts:
        usual = min(USUAL_UNITS, key=lambda unit: abs(np.log(step * unit.scale * 30)))
        scale = 1 / (rate * step) if rate else next(iter(clock.units), usual).scale
        cause = f"{where}: time moves in steps of {step:g}, in no stated unit"
        raise Problem(cause, doubt, time_unit=_time_unit(scale))
    if rate == 1000 and columns and columns[0].meaning.kind == "time":
        clock.units, clock.basis, clock.counts = [MILLISECOND], "inferred from the motion", False
        return MILLISECOND
    cause = f"{columns[0]} counts samples" if columns else "no time column"
    cause = clock.timing.fault or f"{where}: {cause}"
    raise Problem(f"{cause}, and no rate is stated", doubt, rate=rate or NOMINAL_RATE)


def _rate_shown(witnesses: _Witnesses, scales: list[float]) -> int | None:
    """The rate at which the gyro's turns, in one of `scales`, add up to what the others saw."""
    tick = witnesses.gyro.clock.nominal_unit
    if not (fitted := witnesses.best_scale(tick)):
        return None
    ratio = min((scale / fitted for scale in scales), key=lambda ratio: abs(np.log(ratio)))
    return round(_snapped(NOMINAL_RATE * ratio, _RATES)) or None


def _infer_gyro(witnesses: _Witnesses, tick: Unit, convention: Convention) -> tuple[Unit, str]:
    """Proofs come before clues, and clues before a format's convention."""
    gyro, accel = witnesses.gyro, witnesses.streams["accel"]
    found = witnesses.proofs(tick)
    if not found and is_scaled(accel):  # beside raw counts, the gyro is in counts too
        found = clues(gyro.values, witnesses.motion("accel", tick))
    if len(found) == 1:
        unit, reason = found.popitem()
        against = convention.gyro_unit not in (None, unit)
        return unit, f"inferred: {reason}" + f", though {convention.name} has another" * against
    rows = gyro.values[~np.isnan(gyro.values[:, 0])][:50_000]
    counts = count_step(rows) > 0.99 and rows.any()
    usual = None if found or counts else convention.gyro_unit
    if usual and not witnesses.motion("accel", tick).tumbles(usual.scale):
        return usual, f"inferred: the convention of {convention.name}"
    cause = f"{gyro.table.where}: the gyro's unit is not stated in "
    cause += f"{', '.join(map(str, gyro.columns))}, and nothing shows it to be rad/s or deg/s"
    if fitted := witnesses.best_scale(tick):
        raise Problem(cause, "the motion suggests that scale", gyro_unit=_gyro_unit(fitted))
    if counts:
        doubt = "the values are raw counts, and the sensor's data sheet gives the scale"
        raise Problem(cause, doubt, gyro_unit="0.00763 deg/s")
    large = np.abs(rows).max() > 10 or typical_norm(np.diff(rows, axis=0)) > 0.15
    likely, other = (DEG_S, RAD_S) if large else (RAD_S, DEG_S)
    raise Problem(cause, f"it may as well be {other.name}", gyro_unit=likely.name)


def _check_stated(witnesses: _Witnesses, unit: Unit, tick: Unit) -> None:
    """A stated unit is believed unless the readings prove another."""
    proven = [other.name for other in witnesses.proofs(tick)]
    if not proven and witnesses.motion("accel", tick).tumbles(unit.scale):
        fitted = None if witnesses.gyro.clock.inferred else witnesses.best_scale(tick)
        proven = [_gyro_unit(fitted)] if fitted and fitted < unit.scale / 5 else []
    if proven and unit.name not in proven:
        cause = f"{witnesses.gyro.subject} say {unit.name}, but the motion shows {proven[0]}"
        raise Problem(cause, gyro_unit=proven[0])


def _snapped(value: float, usual: np.ndarray) -> float:
    """The nearest usual value if it is within 8%, else two digits of `value`."""
    nearest = usual[np.abs(np.log(usual / value)).argmin()]
    return float(nearest if abs(nearest / value - 1) < 0.08 else f"{value:.2g}")


def _gyro_unit(scale: float) -> str:
    for unit in (RAD_S, DEG_S):
        if 0.7 < scale / unit.scale < 1.4:
            return unit.name
    return f"{_snapped(scale / DEG_S.scale, np.append(COUNTS, 0.001)):.3g} deg/s"


def _time_unit(scale: float) -> str:
    scale = _snapped(scale, 10.0 ** np.arange(-9, 1))
    unit = min(USUAL_UNITS, key=lambda unit: abs(np.log(scale / unit.scale)))
    return f"{scale / unit.scale:.3g} {unit.name}".removeprefix("1 ")
