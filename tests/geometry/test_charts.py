"""Euler singularities and the quaternion atlas."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample

import rotjax as rj

each_family = pytest.mark.parametrize("seq", ["ZYX", "yxy"])


@each_family
def test_gimbal_lock_distance_is_the_angle_between_the_outer_hinges(seq):
    rotation, reference = sample(1, (50,))
    first, _, last = ("xyz".index(axis) for axis in (seq.lower() if seq.isupper() else seq[::-1]))
    expected = np.arccos(np.abs(reference.as_matrix()[:, first, last]))
    assert_close(rj.gimbal_lock_distance(rotation, seq, degrees=True), np.degrees(expected))


@each_family
def test_the_second_solution_is_the_same_rotation_by_other_angles(seq):
    rotation, reference = sample(2, (50,))
    angles = np.array(rj.second_euler_solution(rotation, seq))
    assert_close(Scipy.from_euler(seq, angles).as_matrix(), reference.as_matrix())
    assert_close(np.abs(angles - reference.as_euler(seq))[:, ::2], np.pi)
    assert np.abs(angles).max() <= np.pi


def test_four_charts_cover_every_rotation():
    wxyz = np.concatenate([-np.eye(4), np.random.default_rng(3).normal(size=(46, 4))])
    chart, coordinates = rj.to_chart(rj.Quaternion(wxyz))
    np.testing.assert_array_equal(chart, np.abs(wxyz).argmax(-1))
    assert_close(
        coordinates, [np.delete(q, i) / q[i] for q, i in zip(wxyz, np.asarray(chart), strict=True)]
    )
    back = rj.from_chart(chart, coordinates)
    assert_close(back.as_matrix(), Scipy.from_quat(wxyz, scalar_first=True).as_matrix())


def test_a_fifth_chart_is_refused():
    with pytest.raises(ValueError, match="chart must be 0, 1, 2 or 3"):
        rj.from_chart([0, 4], np.zeros(3))
    traced = jax.jit(rj.from_chart)(np.array([0, 4]), np.zeros(3))
    np.testing.assert_array_equal(np.isnan(traced.params).all(-1), [False, True])


def test_wrap_angle_removes_whole_turns():
    angles = np.random.default_rng(0).uniform(-50, 50, 100)
    np.testing.assert_allclose(rj.wrap_angle(angles), np.angle(np.exp(1j * angles)), atol=1e-13)
    assert jax.grad(rj.wrap_angle)(7.0) == 1
