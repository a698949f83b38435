"""The orbit frame and a satellite's small offsets from it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample

import rotjax as rj


def test_the_axes_follow_nadir_and_the_orbit_normal():
    position, velocity = np.random.default_rng(1).normal(size=(2, 20, 3)) * [[[7e6]], [[7e3]]]
    y, z = (
        v / np.linalg.norm(v, axis=-1, keepdims=True)
        for v in (np.cross(velocity, position), -position)
    )
    ours = rj.orbit_frame(position, velocity).as_matrix()
    assert_close(ours, np.stack([np.cross(y, z), y, z], -1))


def test_a_radial_fall_has_no_orbit_frame():
    with pytest.raises(ValueError, match="neither zero nor parallel"):
        rj.orbit_frame(np.ones((20, 3)), -np.ones((20, 3)))


def test_horizon_angles_are_roll_and_pitch():
    frame, reference = sample(2, (20,))
    attitude = reference * Scipy.from_euler("ZYX", [2.0, -0.4, 0.7])
    assert_close(rj.horizon_angles(rj.Rotation.from_scipy(attitude), frame), [[0.7, -0.4]] * 20)


def test_gyros_couple_roll_and_yaw_at_the_orbit_rate():
    n = 1.1e-3
    roll, _, yaw = offset = np.array([2e-5, -1e-5, 3e-5])
    drift = np.array([1e-8, 2e-8, -3e-8])

    t = np.linspace(-1, 1, 20)
    position = np.stack([np.cos(n * t), np.sin(n * t), 0 * t], -1)
    frame = rj.orbit_frame(position, np.cross([0, 0, 1], position)).as_scipy()
    attitude = frame * Scipy.from_euler("xyz", offset + np.outer(t, drift))
    gyro = (attitude[9].inv() * attitude[10]).as_rotvec() / (t[10] - t[9])
    np.testing.assert_allclose(gyro + n * np.array([yaw, 1, -roll]), drift, atol=1e-11)
