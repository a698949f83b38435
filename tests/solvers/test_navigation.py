"""Gyrocompassing, star rates and tracked points, on readings made with SciPy."""

import jax
import numpy as np
import pytest
from support import assert_close, sample

import rotjax as rj

SPIN, OMEGA = 7.292115e-5, np.array([0.3, -0.2, 0.5])


@pytest.mark.parametrize(("frame", "dtype"), [("NED", np.float64), ("ENU", np.float32)])
def test_gyrocompass_finds_attitude_and_latitude(frame, dtype):
    _, attitude = sample(1, (20,))
    latitude = np.linspace(-1.4, 1.4, 20)
    north, up = ([1, 0, 0], [0, 0, -1]) if frame == "NED" else ([0, 1, 0], [0, 0, 1])
    spin = SPIN * (np.outer(np.cos(latitude), north) + np.outer(np.sin(latitude), up))
    gyro, accel = (attitude.inv().apply(v).astype(dtype) for v in (spin, 9.8 * np.array(up)))
    fit = rj.gyrocompass(gyro, accel, frame, degrees=True)
    assert fit.latitude.dtype == dtype
    assert_close(fit.attitude.as_matrix(), attitude.as_matrix())
    assert_close(fit.latitude, np.degrees(latitude))


def test_gyrocompass_refuses_a_pole_and_a_gyro_that_cannot_see_the_earth():
    up = np.tile([0, 0, -9.8], (20, 1))
    with pytest.raises(ValueError, match="at a pole"):
        rj.gyrocompass([0, 0, -SPIN], up)
    with pytest.raises(ValueError, match="bias or noise hides the spin"):
        rj.gyrocompass([1e-3, 0, 0], up)


def test_star_rates_give_the_least_squares_rate():
    random = np.random.default_rng(2)
    stars, noise = random.normal(size=(2, 5, 3))
    drift, root = np.cross(stars, OMEGA) + 0.1 * noise, random.uniform(1, 2, (5, 1))
    design = np.cross(np.eye(3), (root * stars)[:, None]).reshape(15, 3)
    expected = np.linalg.lstsq(design, (root * drift).ravel())[0]
    fit = rj.rate_from_stars(stars, drift, root[:, 0] ** 2)
    assert_close(fit.omega, expected)


def test_two_stars_suffice_with_the_rate_in_their_plane_and_missing_rows_are_skipped():
    stars = np.array([[1, 0, 0], [0.6, 0.8, 0], *[[np.nan] * 3] * 3])
    drift = np.cross(stars, [0.3, 0.4, 0])
    assert_close(rj.rate_from_stars(stars, drift).omega, [0.3, 0.4, 0])
    gradient = jax.jit(jax.grad(lambda v: rj.rate_from_stars(v, drift).omega.sum()))(stars)
    assert np.isfinite(gradient).all() and not np.any(np.asarray(gradient)[2:])


def test_one_line_of_sight_is_not_observable():
    stars = np.outer([1, -1, 2, 1, 1], [0.36, 0.48, 0.8])
    fit = rj.rate_from_stars(stars, np.cross(stars, OMEGA))
    assert not fit.observable and np.isnan(fit.omega).all()
    with pytest.raises(ValueError, match="weights must be zero or positive"):
        rj.rate_from_stars(stars, stars, -1)


def test_tracked_points_give_pose_and_twist():
    _, attitude = sample(3)
    body, sliding = np.random.default_rng(4).normal(size=(2, 5, 3))
    origin, velocity = np.array([5.0, -2.0, 1.0]), np.array([1.0, 2.0, -3.0])

    def world(t):
        turned = attitude * attitude.from_rotvec(OMEGA * t)
        return turned.apply(body + sliding * t) + origin + attitude.apply(velocity) * t

    seen = (world(1e-5) - world(-1e-5)) / 2e-5
    seen[4] = np.nan
    fit = rj.motion_from_points(body, world(0), seen, sliding)
    assert fit.observable
    assert_close(fit.pose.rotation.as_matrix(), attitude.as_matrix())
    assert_close(fit.pose.translation, origin)
    np.testing.assert_allclose(fit.twist, np.r_[velocity, OMEGA], atol=1e-8)
    line = np.outer(np.arange(5.0), OMEGA)
    fit = rj.motion_from_points(line, line, seen, sliding)
    assert not fit.observable and np.isnan(fit.twist).all()
