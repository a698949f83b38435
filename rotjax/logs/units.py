"""The units a log may state, however they are spelled."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from rotjax.logs.errors import Problem

GRAVITY = 9.80665


class Unit(NamedTuple):
    name: str
    scale: float  # to s, rad/s, m/s², T, m/s or rad


def _spellings(*rows: tuple[str, float, str]) -> dict[str, Unit]:
    return {key: Unit(name, scale) for name, scale, keys in rows for key in keys.split()}


_DEGREE = math.pi / 180
_ACCELERATION = _spellings(
    ("m/s^2", 1.0, "ms2 mss mps2 mpss msq mssq"),
    ("g", GRAVITY, "g gs gn"),
    ("mg", GRAVITY / 1000, "mg millig"),
    ("cm/s^2", 0.01, "cms2"),
    ("mm/s^2", 0.001, "mms2"),
    ("ft/s^2", 0.3048, "fts2"),
)
# Keys are spelled as `squash` leaves them.
UNITS = {
    "time": _spellings(
        ("s", 1.0, "s"),
        ("ms", 1e-3, "ms millis"),
        ("us", 1e-6, "us micros"),
        ("ns", 1e-9, "ns nanos"),
        ("min", 60.0, "min minutes"),
    ),
    "gyro": _spellings(
        ("rad/s", 1.0, "rads rad radps"),
        ("deg/s", _DEGREE, "degs deg dps degps"),
        ("mrad/s", 1e-3, "mrads"),
        ("mdeg/s", _DEGREE / 1000, "mdegs mdeg mdps"),
        ("deg/h", _DEGREE / 3600, "degh deghr dph"),
        ("rpm", math.tau / 60, "rpm"),
    ),
    "accel": _ACCELERATION,
    "gravity": _ACCELERATION,
    "mag": _spellings(
        ("T", 1.0, "t tesla"),
        ("mT", 1e-3, "mt"),
        ("uT", 1e-6, "ut microt microtesla microteslas"),
        ("nT", 1e-9, "nt"),
        ("gauss", 1e-4, "g ga gauss"),
        ("mgauss", 1e-7, "mg mga mgauss milligauss"),
        ("a.u.", 1.0, "au"),
    ),
    "velocity": _spellings(
        ("m/s", 1.0, "ms mps"),
        ("cm/s", 0.01, "cms"),
        ("mm/s", 0.001, "mms"),
        ("km/h", 1 / 3.6, "kmh kmhr kph kmph"),
        ("mph", 0.44704, "mph"),
        ("knots", 1852 / 3600, "kn kt kts knots"),
    ),
    "angle": _spellings(("rad", 1.0, "rad rads"), ("deg", _DEGREE, "deg degs")),
}
RAD_S, DEG_S = UNITS["gyro"]["rads"], UNITS["gyro"]["degs"]
_LONG_FORMS = {
    "deg": r"degrees?",
    "rad": r"radians?",
    "s": r"sec(ond)?s?",
    "m": r"met(er|re)s?",
    "2": r"squared",
    "": r"per|[\W_]",
}


def fold(text: str) -> str:
    """Write the symbols in a name or unit in ASCII, keeping letter case."""
    text = unicodedata.normalize("NFKC", re.sub("[°º˚]", " deg ", text))
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))  # no accents
    text = unicodedata.normalize("NFC", plain)
    text = re.sub("[μΜ]", "u", text)  # the second is what upper-casing makes of µ
    return re.sub(r"(?i)(?<=s)\^?[-−]1", "", text)


@lru_cache(maxsize=8192)
def squash(text: str) -> str:
    """One key for all spellings of a unit: "m s^-2" and "M/S²" both give "ms2"."""
    key = fold(text).lower()
    for short, long in _LONG_FORMS.items():
        key = re.sub(long, short, key)
    return key


def find_unit(kind: str, text: str) -> Unit | None:
    return UNITS.get(kind, {}).get(squash(text))


def option_unit(kind: str, text: str | None) -> Unit | None:
    """The unit given as an option, with an optional factor for raw counts: "0.061 deg/s"."""
    if text is None:
        return None
    factor = re.match(r"\s*\d*\.?\d+(e[-+]?\d+)?", str(text))
    unit = find_unit(kind, str(text)[factor.end() if factor else 0 :])
    if unit is None or (factor and not 0 < float(factor[0]) < math.inf):
        names = ", ".join(dict.fromkeys(known.name for known in UNITS[kind].values()))
        raise Problem(f"unknown {kind} unit {text!r}: give {names}, or a multiple of one")
    return Unit(text, float(factor[0]) * unit.scale) if factor else unit
