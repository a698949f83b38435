"""Where a satellite is and what its sensors should see, from two-line elements. On the host."""

import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rotjax._compiler import chunks, host
from rotjax._numerics import stamps
from rotjax._numerics.checks import float_dtype, place_of, raise_if
from rotjax.geometry.quaternion import Quaternion
from rotjax.motion import tle as elements
from rotjax.motion.earth import FLATTENING, RADIUS
from rotjax.motion.orbit import nadir_frame

_J2000 = np.datetime64("2000-01-01T12:00:00")
_DAY = np.timedelta64(86400, "s")
# Since 2017. Each leap second that this misses moves the Sun by 0.04″, so no table is needed.
_TT_MINUS_UTC = 69.184 / 86400  # days
_SUN_RADIUS = 4.65e-3  # rad
_DENSE_AIR = 20e3  # m; a ray that grazes the Earth below this loses most of its light
_FIELD_ROWS = 4096  # ppigrf holds several kilobytes for each position


class OrbitEnvironment(NamedTuple):
    """What `orbit_environment` returns. Vectors are NumPy float64, along the axes of the GCRS.

    Attributes:
        position: From the Earth's centre (..., 3), in metres.
        velocity: Inertial (..., 3), in m/s.
        orbit_frame: From the orbit frame (x along track, z to nadir) to the GCRS (...).
        sun: The unit vector (..., 3) from the satellite to where it sees the Sun, also in eclipse.
        sunlit: Where (...) the Sun's whole disc is clear of the Earth and its lowest 20 km of air,
            so that a sun sensor can be trusted.
        magnetic_field: The International Geomagnetic Reference Field (..., 3), in tesla.
        sun_elevation: The angle (...) of the Sun's centre above the Earth's edge, in radians.
            Where it is negative, the satellite is in geometric eclipse.
    """

    position: np.ndarray
    velocity: np.ndarray
    orbit_frame: Quaternion
    sun: np.ndarray
    sunlit: np.ndarray
    magnetic_field: np.ndarray
    sun_elevation: np.ndarray


def orbit_environment(tle: str | Sequence[str], times: ArrayLike) -> OrbitEnvironment:
    """A satellite's orbit, Sun, eclipses and magnetic field in the GCRS, the inertial J2000 axes.

    It needs the `space` extra, downloads nothing, and runs on the host, so call it outside `jit`.
    Damaged elements and a decayed orbit raise ValueError. Times more than a week from the
    elements' epoch, or beyond the years of the field model, give a warning.

    Args:
        tle: The two lines of elements, as one text or a sequence. A name may stand before them.
        times: datetime64 in UTC, of any shape (...) and in any order.
    """
    if missing := [name for name in ("sgp4", "erfa", "ppigrf") if find_spec(name) is None]:
        raise ImportError(
            f"orbit_environment needs the space extra (no {', '.join(missing)}): "
            "in rotjax's checkout, run pip install '.[space]'"
        )
    import erfa

    dates = _dates(times)
    days = (dates - _J2000) / _DAY
    position, velocity = elements.propagate(elements.parse(tle), days)
    days = days.ravel()

    # SGP4's axes, the true equator and mean equinox, are a sidereal angle from the Earth's.
    to_earth = erfa.rz(erfa.gmst82(erfa.DJ00, days), np.eye(3))
    field = erfa.trxp(to_earth, _magnetic_field(erfa.rxp(to_earth, position), dates))
    to_gcrs, sun, earth_velocity = _sky(days)
    towards_sun = erfa.pn(sun - position)[1]
    sunlit = _above_limb(position, towards_sun, _DENSE_AIR) > _SUN_RADIUS
    sun_elevation = _above_limb(position, towards_sun, 0)
    apparent_sun = erfa.pn(towards_sun + (earth_velocity + velocity) / erfa.CMPS)[1]

    def inertial(vectors: np.ndarray) -> np.ndarray:
        return erfa.rxp(to_gcrs, vectors).reshape(*dates.shape, 3)

    position, velocity = inertial(position), inertial(velocity)
    motion = (x.astype(float_dtype()) for x in (position, velocity))
    return OrbitEnvironment(
        position=position,
        velocity=velocity,
        orbit_frame=Quaternion(host.deliver(chunks.map_rows(_frame, dates.shape, *motion))),
        sun=inertial(apparent_sun),
        sunlit=sunlit.reshape(dates.shape),
        magnetic_field=inertial(field),
        sun_elevation=sun_elevation.reshape(dates.shape),
    )


def _frame(position: Any, velocity: Any) -> Any:
    return nadir_frame(position, velocity)[0]


def _dates(times: Any) -> np.ndarray:
    if host.is_traced(times):
        raise TypeError("times is traced; call orbit_environment before jit, on the host")
    dates = np.asarray(times)
    dates = stamps.on_host("times", dates) if dates.dtype == object else dates
    if dates.dtype.kind != "M":
        raise TypeError(
            f"times must be datetime64 in UTC, got {dates.dtype}; Unix seconds t become "
            "(t * 1e6).astype('datetime64[us]')"
        )
    if not dates.size:
        raise ValueError("times must have at least one row")
    raise_if(np.isnat(dates), "times must not hold NaT", time_axis=-1)
    return dates.astype("datetime64[us]")


def _sky(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix from SGP4's axes to the GCRS, and along the former the Sun's place and our speed.

    Their series are slow to sum and change slowly, so they are summed on the hour.
    """
    import erfa

    hours = np.unique(np.floor(days * 24))
    knots = np.union1d(hours, hours + 1) / 24
    date = erfa.DJ00, knots + _TT_MINUS_UTC
    equinoxes = erfa.gst06a(erfa.DJ00, knots, *date) - erfa.gmst82(erfa.DJ00, knots)
    from_gcrs = erfa.rz(equinoxes, erfa.pnm06a(*date))
    heliocentric, barycentric = erfa.epv00(*date)
    sun = erfa.rxp(from_gcrs, -heliocentric["p"] * erfa.DAU)
    velocity = erfa.rxp(from_gcrs, barycentric["v"] * erfa.DAU / erfa.DAYSEC)

    def between(values: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda column: np.interp(days, knots, column), 0, values)

    return between(erfa.tr(from_gcrs)), between(sun), between(velocity)


def _above_limb(position: np.ndarray, direction: np.ndarray, height: float) -> np.ndarray:
    """The angles of rays (N, 3) above the ellipsoid's edge, raised by a height in metres."""
    import erfa

    start, ray = (x / [1, 1, 1 - FLATTENING] for x in (position, direction))  # now it is a sphere
    return erfa.sepp(-start, ray) - np.arcsin(np.minimum((RADIUS + height) / erfa.pm(start), 1))


def _magnetic_field(position: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """The field (N, 3) in tesla, at Earth-fixed positions in metres and along the same axes."""
    import erfa
    import ppigrf

    epochs = ppigrf.ppigrf.read_shc()[0].index.to_numpy().astype(dates.dtype)
    if (outside := (dates < epochs[0]) | (dates > epochs[-1])).any():
        first, last = epochs[[0, -1]].astype("datetime64[D]")
        warnings.warn(
            f"the field model covers {first} to {last}, so magnetic_field is extrapolated"
            f"{place_of(outside, -1)}; a newer ppigrf may reach further",
            stacklevel=3,
        )
    longitude, latitude, radius = erfa.p2s(position)
    colatitude = np.clip(90 - np.degrees(latitude), 1e-9, 180 - 1e-9)  # ppigrf divides by its sine
    spherical = np.stack([radius / 1e3, colatitude, np.degrees(longitude)])

    # ppigrf pairs every date with every position. The model is linear in time between its
    # epochs, so the two around a date give its field exactly.
    dates, local = dates.ravel(), np.empty_like(position)
    spans = np.searchsorted(epochs[1:-1], dates)
    for span in np.unique(spans):
        ends, within = epochs[span : span + 2], np.flatnonzero(spans == span)
        for rows in np.split(within, range(_FIELD_ROWS, len(within), _FIELD_ROWS)):
            early, late = np.stack(ppigrf.igrf_gc(*spherical[:, rows], ends.tolist()), axis=-1)
            share = (dates[rows] - ends[0]) / (ends[1] - ends[0])
            local[rows] = early + share[:, None] * (late - early)
    up, east = erfa.s2c(longitude, latitude), erfa.s2c(longitude + np.pi / 2, 0)
    return 1e-9 * np.einsum("nk,kni->ni", local, [up, np.cross(east, up), east])
