"""Two-line elements, checked and propagated by the sgp4 package, which itself refuses little."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from rotjax._numerics.checks import place_of

_J2000 = 2451545.0  # as a Julian date
_COLUMNS = 69
_FRESH = 7  # days; by then drag can have moved a low satellite a degree along its orbit
_PROBES = 1000


def parse(tle: str | Sequence[str]) -> Any:
    """The `Satrec` of two lines, which a name may precede."""
    from sgp4 import api, earth_gravity, io

    given = tle.splitlines() if isinstance(tle, str) else tle
    if not isinstance(given, Sequence) or not all(isinstance(line, str) for line in given):
        raise TypeError(f"tle must be the text of two lines of elements, got {type(tle).__name__}")
    lines = [line.strip() for line in given if line.strip()]
    if len(lines) not in (2, 3):
        raise ValueError(
            f"tle must be one satellite's two lines, or three with its name, got {len(lines)}"
        )
    first, second = lines[-2:]
    for number, line in enumerate((first, second), 1):
        damaged = f"line {number} of the TLE is damaged"
        if not line.startswith(f"{number} "):
            raise ValueError(f"{damaged} or out of place: it must start with '{number} '")
        if len(line) != _COLUMNS:
            raise ValueError(f"{damaged}: it has {len(line)} characters, not {_COLUMNS}")
        if not line.isascii():
            raise ValueError(f"{damaged}: it holds a character that is not ASCII")
        if line[-1] != str(tally := io.compute_checksum(line)):
            raise ValueError(f"{damaged}: its checksum is {line[-1]}, but it adds up to {tally}")
    if first[2:7] != second[2:7]:
        raise ValueError(f"the TLE's lines are of two satellites, {first[2:7]} and {second[2:7]}")
    try:
        io.twoline2rv(first, second, earth_gravity.wgs72)  # the quick parser checks no column
    except (ValueError, ArithmeticError, TypeError) as error:
        raise ValueError("the TLE is damaged: a field is unreadable or out of place") from error
    satellite = api.Satrec.twoline2rv(first, second)
    if satellite.error:
        raise ValueError(f"the TLE describes no orbit: {api.SGP4_ERRORS[satellite.error]}")
    return satellite


def propagate(satellite: Any, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in m and velocities in m/s (N, 3), in TEME, at N days (...) of UTC from J2000."""
    from sgp4.api import SGP4_ERRORS

    def at(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return satellite.sgp4_array(np.full(days.size, _J2000), days.ravel())

    epoch = satellite.jdsatepoch - _J2000 + satellite.jdsatepochF
    age = days - epoch
    codes, position, velocity = at(days)
    codes = codes.reshape(days.shape)
    # Long after a decay SGP4's polynomials rise again and report no error, so look on the way.
    for farthest in (age.min(), age.max()):
        probes = np.linspace(0, farthest, _PROBES)
        found = at(epoch + probes)[0]
        if found.any():
            first = np.flatnonzero(found)[0]
            codes = np.where(age * farthest >= probes[first] * farthest, found[first], codes)

    if (failed := codes != 0).any():
        raise ValueError(
            f"the orbit has decayed, or its elements no longer hold, {age[failed][0]:.1f} days "
            f"from the TLE's epoch{place_of(failed, -1)}; SGP4: {SGP4_ERRORS[codes[failed][0]]}"
        )
    if (stale := np.abs(age) > _FRESH).any():
        warnings.warn(
            f"times lie up to {np.abs(age).max():.1f} days from the TLE's epoch"
            f"{place_of(stale, -1)}; beyond {_FRESH} days the position may be far off, so use "
            "elements of a nearer date",
            stacklevel=3,
        )
    return 1e3 * position, 1e3 * velocity
