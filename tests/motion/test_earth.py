"""The Earth's shape and frames against pymap3d."""

import jax
import jax.numpy as jnp
import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, each_dtype

import rotjax as rj

SPIN = 7.292115e-5
_random = np.random.default_rng(1)
LATITUDE = np.r_[90, -90, 0, 90 - 1e-7, _random.uniform(-90, 90, 996)]
LONGITUDE = np.r_[0, 0, _random.uniform(-180, 180, 998)]
HEIGHT = _random.uniform(-1e3, 1e4, 1000)
each_frame = pytest.mark.parametrize("frame", ["NED", "ENU"])


def pymap_position(latitude, longitude, height):
    return np.stack(pymap3d.geodetic2ecef(*np.array([latitude, longitude, height], float)), -1)


def pymap_axes(latitude, longitude, frame):
    """Matrices whose columns are the local axes in ECEF."""
    to_local = pymap3d.ecef2nedv if frame == "NED" else pymap3d.ecef2enuv
    return np.array([to_local(*axis, latitude, longitude) for axis in np.eye(3)]).transpose(2, 0, 1)


@each_dtype
def test_positions_match_pymap3d_both_ways(dtype):
    place = np.array([LATITUDE, LONGITUDE, HEIGHT], dtype)
    expected, metres = pymap_position(*place), 3.0 if dtype == np.float32 else 1e-8
    ours, back = (
        rj.geodetic_to_ecef(*place, degrees=True),
        rj.ecef_to_geodetic(expected.astype(dtype), degrees=True),
    )
    assert {ours.dtype, *(part.dtype for part in back)} == {np.dtype(dtype)}
    np.testing.assert_allclose(ours, expected, rtol=0, atol=metres)
    np.testing.assert_allclose(pymap_position(*back), expected, rtol=0, atol=metres)


@pytest.mark.parametrize("height", [-6.25e6, -1e6, 4e5, 3.6e7, 4e8])
def test_geodetic_coordinates_hold_from_the_core_to_the_moon(height):
    ours = rj.ecef_to_geodetic(pymap_position(LATITUDE, LONGITUDE, 0 * HEIGHT + height), True)
    np.testing.assert_allclose(ours.latitude, LATITUDE, rtol=0, atol=1e-11)
    np.testing.assert_allclose(ours.height, height, rtol=1e-13)


def test_derivatives_at_a_pole_and_beside_it():
    jacobian = jax.jit(jax.jacrev(lambda x: jnp.stack(rj.ecef_to_geodetic(x))))
    pole = 6356752.314245179
    assert_close(jacobian(np.array([0, 0, -pole])), np.diag([0, 0, -1]))
    curvature = pole / 6378137.0**2
    expected = [[-curvature, 0, 0], [0, 1, 0], [curvature, 0, 1]]
    np.testing.assert_allclose(jacobian(np.array([1, 0, pole])), expected, rtol=1e-6, atol=1e-12)


@each_frame
def test_local_frames_and_the_earth_rate_match_pymap3d(frame):
    axes = pymap_axes(LATITUDE, LONGITUDE, frame)
    assert_close(rj.local_frame(LATITUDE, LONGITUDE, frame, degrees=True).as_matrix(), axes)
    assert_close(np.asarray(rj.earth_rate(LATITUDE, frame, degrees=True)) / SPIN, axes[:, 2])


@each_frame
def test_the_transport_rate_is_the_turn_of_pymap3ds_frame(frame):
    latitude, velocity = 0.9 * LATITUDE, np.array([200.0, -150.0, 30.0])
    position = pymap_position(latitude, LONGITUDE, HEIGHT)
    step = pymap_axes(latitude, LONGITUDE, frame) @ velocity
    before, after = (
        Scipy.from_matrix(pymap_axes(*pymap3d.ecef2geodetic(*x.T)[:2], frame))
        for x in (position - step, position + step)
    )
    ours = rj.transport_rate(latitude, HEIGHT, velocity, frame, degrees=True)
    np.testing.assert_allclose(ours, (before.inv() * after).as_rotvec() / 2, rtol=0, atol=1e-10)


def test_the_earth_turns_east_once_in_a_sidereal_day():
    greenwich = rj.earth_frame(np.array([0, 0.25, 1]) * 86164.1, np.pi / 2).apply([1, 0, 0])
    np.testing.assert_allclose(greenwich, [[0, 1, 0], [-1, 0, 0], [0, 1, 0]], atol=1e-6)


def test_wrong_units_and_frames_are_refused():
    with pytest.raises(ValueError, match="degrees=True"):
        rj.geodetic_to_ecef(48.0, 11.0)
    with pytest.raises(ValueError, match="must be in metres"):
        rj.ecef_to_geodetic([6378.0, 0, 0])
    with pytest.raises(ValueError, match="'NED', 'ENU'"):
        rj.local_frame(0, 0, "ned")
    traced = jax.jit(rj.geodetic_to_ecef)(np.array([0.5, 48.0]), 0.0)
    np.testing.assert_array_equal(np.isnan(traced).all(-1), [False, True])
