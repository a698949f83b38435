"""The WGS-84 Earth and its frames: inertial (ECI), Earth-fixed (ECEF) and local (NED, ENU)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rotjax._numerics import small, stamps
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_option,
    float_dtype,
    nan_where,
    raise_if,
    require,
)
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.formats import outgoing, radians
from rotjax.geometry.quaternion import Quaternion

SPIN_RATE = 7.292115e-5  # rad/s
RADIUS = 6378137.0  # m, at the equator
FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = FLATTENING * (2 - FLATTENING)
_CORE = 1e5  # m; within 43 km of the centre a point has several latitudes


class Geodetic(NamedTuple):
    """What `ecef_to_geodetic` returns, in the order that `geodetic_to_ecef` takes."""

    latitude: Array
    longitude: Array
    height: Array
    """Metres above the ellipsoid."""


def earth_frame(time: Values, initial_angle: Values = 0.0) -> Quaternion:
    """The rotation from ECEF to ECI after `time` seconds: a steady turn about z.

    `initial_angle` is the Earth rotation angle at time 0, in radians. Precession, nutation, polar
    motion and changes in the length of the day are left out. `time` may also be timedelta64, or
    datetime64, whose time 0 is the start of 1970.
    """
    dtype = float_dtype(time, initial_angle)
    if not stamps.is_traced(time):
        # Whole turns go before any rounding to float32; two at a time keep the quaternion's sign.
        known = stamps.in_seconds("time", time, np.datetime64("1970-01-01"))
        with np.errstate(invalid="ignore"):
            time = np.fmod(known, 4 * math.pi / SPIN_RATE).astype(dtype)
    seconds, start = broadcast(time=(time, ()), initial_angle=(initial_angle, ()))
    return Quaternion.exp(small.join([0, 0, start + SPIN_RATE * seconds]))


def local_frame(
    latitude: Values, longitude: Values, frame: str = "NED", degrees: bool = False
) -> Quaternion:
    """The rotation from the local `frame`, "NED" or "ENU", to ECEF, at a geodetic position.

    At a pole the axes are the limit along the meridian of `longitude`.
    """
    check_local_frame(frame)
    north, east = broadcast(latitude=(latitude, ()), longitude=(longitude, ()))
    north, east = _latitude(north, degrees), radians(east, degrees)
    quarter = math.pi / 2
    if frame == "NED":
        return Quaternion.from_euler("ZYX", small.join([east, -north - quarter, 0]))
    return Quaternion.from_euler("ZYZ", small.join([east, quarter - north, quarter]))


def geodetic_to_ecef(
    latitude: Values, longitude: Values, height: Values = 0.0, degrees: bool = False
) -> Float[Array, "... 3"]:
    """The ECEF position, in metres, at a `height` in metres above the WGS-84 ellipsoid."""
    north, east, up = broadcast(
        latitude=(latitude, ()), longitude=(longitude, ()), height=(height, ())
    )
    return _to_ecef(_latitude(north, degrees), radians(east, degrees), up)


@jax.jit
def _to_ecef(latitude: Array, longitude: Array, height: Array) -> Array:
    _, across = _curvature_radii(latitude)
    off_axis = (across + height) * jnp.cos(latitude)
    z = (across * (1 - _ECCENTRICITY_SQUARED) + height) * jnp.sin(latitude)
    return small.join([off_axis * jnp.cos(longitude), off_axis * jnp.sin(longitude), z])


def ecef_to_geodetic(position: Values, degrees: bool = False) -> Geodetic:
    """Latitude, longitude and height of ECEF positions (..., 3), 100 km or more from the centre.

    On the polar axis the longitude is 0, and neither angle has a derivative: both are given 0.
    """
    (latitude, longitude, height), bad = _to_geodetic(as_float("position", position, (3,)))
    raise_if(bad, "position must be in metres, and 100 km or more from the Earth's centre")
    return Geodetic(outgoing(latitude, degrees), outgoing(longitude, degrees), height)


@jax.jit
def _to_geodetic(position: Array) -> tuple[tuple[Array, Array, Array], Array]:
    bad = small.norm(position) < _CORE
    x, y, z = small.split(nan_where(bad, position))
    on_axis = x * x + y * y == 0
    x = jnp.where(on_axis, 1, x)
    off_axis = jnp.where(on_axis, 0, jnp.sqrt(x * x + y * y))
    squash, reach = 1 - FLATTENING, _ECCENTRICITY_SQUARED * RADIUS

    # Bowring's iteration, on the normal's direction instead of its tangent, which has poles.
    def improve(_: int, normal: Array) -> Array:
        cos, sin = small.split(small.unit(normal.at[..., 1].multiply(squash)))
        return small.join([off_axis - reach * cos**3, z + reach / squash * sin**3])

    normal = jax.lax.fori_loop(0, 5, improve, small.join([off_axis, z / squash**2]))
    cos, sin = small.split(small.unit(normal))
    height = off_axis * cos + z * sin - RADIUS * jnp.sqrt(1 - _ECCENTRICITY_SQUARED * sin**2)
    return (jnp.arctan2(sin, cos), jnp.arctan2(jnp.where(on_axis, 0, y), x), height), bad


def earth_rate(
    latitude: Values, frame: str = "NED", degrees: bool = False
) -> Float[Array, "... 3"]:
    """The Earth's inertial angular velocity in the local `frame`, always in rad/s."""
    check_local_frame(frame)
    north = _latitude(as_float("latitude", latitude), degrees)
    return _swap_axes(SPIN_RATE * small.join([jnp.cos(north), 0, -jnp.sin(north)]), frame)


def transport_rate(
    latitude: Values, height: Values, velocity: Values, frame: str = "NED", degrees: bool = False
) -> Float[Array, "... 3"]:
    """The angular velocity, always in rad/s, of a moving vehicle's local `frame` relative to ECEF.

    `velocity` (..., 3) is relative to the ground, in m/s. It and the result are along the axes of
    `frame`. The vertical part grows without bound towards a pole, where north swings round.
    """
    check_local_frame(frame)
    north, up, velocity = broadcast(
        latitude=(latitude, ()), height=(height, ()), velocity=(velocity, (3,))
    )
    return _transport_rate(_latitude(north, degrees), up, velocity, frame)


@jax.jit(static_argnums=3)
def _transport_rate(latitude: Array, height: Array, velocity: Array, frame: str) -> Array:
    northward, eastward, _ = small.split(_swap_axes(velocity, frame))
    along, across = _curvature_radii(latitude)
    roll, pitch = eastward / (across + height), -northward / (along + height)
    return _swap_axes(small.join([roll, pitch, -roll * jnp.tan(latitude)]), frame)


def check_local_frame(frame: str) -> None:
    """Refuse anything but the two local frames."""
    check_option("frame", frame, ("NED", "ENU"))


def _swap_axes(vector: Array, frame: str) -> Array:
    """From NED to `frame`, or back."""
    x, y, z = small.split(vector)
    return vector if frame == "NED" else small.join([y, x, -z])


def _curvature_radii(latitude: Array) -> tuple[Array, Array]:
    """Along the meridian and across it."""
    flatness = 1 - _ECCENTRICITY_SQUARED * jnp.sin(latitude) ** 2
    across = RADIUS / jnp.sqrt(flatness)
    return across * (1 - _ECCENTRICITY_SQUARED) / flatness, across


def _latitude(value: Array, degrees: bool) -> Array:
    angle = radians(value, degrees)
    beyond_pole = jnp.abs(angle) > math.pi / 2 + 2e-7  # float32's π/2 passes in either dtype
    return require(angle, beyond_pole, "latitude must lie within ±π/2, or ±90 with degrees=True")
