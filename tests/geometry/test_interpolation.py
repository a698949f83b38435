"""Interpolation against SciPy and against a known smooth motion."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import RigidTransform, Slerp
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, each_dtype, sample

import rotjax as rj

TIMES = np.array([0.0, 0.5, 2.0, 2.25, 3.0, 4.0])
NEW_TIMES = np.linspace(0, 4, 17)


def as_pose(transform):
    wxyz = transform.rotation.as_quat(scalar_first=True)
    return rj.Pose(rj.Quaternion(wxyz), transform.translation)


def test_slerp_matches_scipy():
    track, reference = sample(1, (6,))
    between = rj.slerp(track[0], track[1], NEW_TIMES / 4)
    assert_close(between.as_matrix(), Slerp([0, 4], reference[:2])(NEW_TIMES).as_matrix())


@jax.disable_jit()
def test_slerp_has_a_gradient_between_equal_rotations():
    gradient = jax.grad(lambda b: rj.slerp(rj.identity(), b, 0.25).params[1])(rj.identity())
    assert_close(gradient.params, [0, 0.25, 0, 0])


def test_poses_move_along_a_screw():
    screw = np.array([0.3, -1.0, 0.5, 1.0, 2.0, -0.5])
    end = as_pose(RigidTransform.from_exp_coords(screw))
    ours = rj.slerp(rj.Pose.identity(), end, 0.3).as_matrix()
    assert_close(ours, RigidTransform.from_exp_coords(0.3 * screw).as_matrix())


@pytest.mark.parametrize("poses", [False, True])
def test_the_spline_meets_its_rows_with_continuous_velocity(poses):
    track, reference = sample(2, (6,))
    translation = poses * np.random.default_rng(2).normal(size=(6, 3))
    knots = RigidTransform.from_components(translation, reference)
    h = 1e-7
    around = np.r_[(TIMES[1:-1] + np.array([[-h], [0], [h]])).ravel(), 0, 4, 4, 4, 4]
    ours = rj.resample(as_pose(knots) if poses else track, TIMES, around, "spline")
    rotation, translation = (ours.rotation, ours.translation) if poses else (ours, np.zeros(3))
    matrices = RigidTransform.from_components(
        np.array(translation), rotation.as_scipy()
    ).as_matrix()
    assert_close(matrices[[12, 4, 5, 6, 7, 13]], knots.as_matrix())
    before, after = np.diff(matrices[:12].reshape(3, 4, 4, 4), axis=0) / h
    assert np.abs(before).max() > 1
    np.testing.assert_allclose(before, after, atol=1e-4)


def test_the_spline_converges_at_third_order():
    def motion(t):
        return Scipy.from_euler("ZXZ", np.stack([t, np.sin(t), t * t / 4], -1))

    def error(scale):
        track = rj.Quaternion(motion(1 + scale * TIMES).as_quat(scalar_first=True))
        ours = rj.resample(track, TIMES, NEW_TIMES, "spline").as_scipy()
        return (ours.inv() * motion(1 + scale * NEW_TIMES)).magnitude().max()

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(3, abs=0.1)


@each_dtype
def test_resampling_at_unix_timestamps_matches_scipy(dtype):
    track, reference = sample(1, (6,), dtype)
    with jax.enable_x64(dtype == np.float64):
        ours = rj.resample(track, TIMES + 1.7e9, NEW_TIMES + 1.7e9).as_matrix()
    assert_close(ours, Slerp(TIMES, reference)(NEW_TIMES).as_matrix())


def test_bad_times_are_refused():
    track, _ = sample(1, (6,))
    with pytest.raises(ValueError, match="new_times must lie between"):
        rj.resample(track, TIMES, NEW_TIMES + 0.1)
    with pytest.raises(ValueError, match="increase strictly"):
        rj.resample(track, TIMES[[0, 1, 1, 3, 4, 5]], NEW_TIMES)
    with pytest.raises(ValueError, match="one entry for each"):
        rj.resample(track, TIMES[:5], NEW_TIMES)
    with pytest.raises(ValueError, match="time axis"):
        rj.resample(track[0], TIMES, NEW_TIMES)
    traced = jax.jit(rj.resample)(track, TIMES, NEW_TIMES + 0.1)
    np.testing.assert_array_equal(np.isnan(traced.params).any(-1), NEW_TIMES + 0.1 > 4)


def test_sign_flips_go_even_across_a_gap():
    half = np.linspace(0, 9, 40)
    smooth = np.stack([np.cos(half), 0 * half, np.sin(half), 0 * half], -1)
    smooth[7:9] = np.nan
    signs = np.random.default_rng(3).choice([-1.0, 1.0], (8, 40, 1))
    ours = rj.remove_sign_flips(rj.Quaternion(signs * smooth))
    np.testing.assert_array_equal(ours.params, signs[:, :1] * smooth)


@pytest.mark.parametrize("method", ["slerp", "spline"])
@pytest.mark.parametrize("gap", range(6))
def test_a_nan_row_costs_only_the_pieces_that_touch_it(method, gap):
    axis = np.array([0.1, -0.2, 0.3])
    wxyz = Scipy.from_rotvec(np.outer(TIMES, axis)).as_quat(scalar_first=True)
    wxyz[gap] = np.nan
    ours = np.array(rj.resample(rj.Quaternion(wxyz), TIMES, NEW_TIMES, method).params)
    before, after = np.r_[-1, TIMES, 5][[gap, gap + 2]]
    lost = (before < NEW_TIMES) & (after > NEW_TIMES)
    np.testing.assert_array_equal(np.isnan(ours).any(-1), lost)
    expected = Scipy.from_rotvec(np.outer(NEW_TIMES, axis)).as_quat(scalar_first=True)
    assert_close(ours[~lost], expected[~lost])


@pytest.mark.slow
def test_gradients_step_over_a_nan_row():
    wxyz = Scipy.from_rotvec(np.outer(TIMES, [0, 0, 0.3])).as_quat(scalar_first=True)
    wxyz[3] = np.nan

    def yaws(wxyz, new_times):
        return rj.resample(rj.Quaternion(wxyz), TIMES, new_times, "spline").log()[:, 2].sum()

    by_rows, by_time = jax.jit(jax.grad(yaws, (0, 1)))(wxyz, np.array([1.0, 2.0, 3.0]))
    assert np.isfinite(by_rows).all()
    assert_close(by_time, [0.3] * 3)


@pytest.mark.parametrize("kind", ["float64", "int64", "datetime64", "datetime"])
def test_stamps_stay_exact_through_a_long_recording(kind):
    track, reference = sample(1, (6,), np.float32)
    # Microseconds: a month's pause, then rows 1/64 s apart.
    rows = np.r_[0, 2_592_000_000_000 + 31_250 * np.arange(5)]
    new = rows[1] + 15_625 * (np.arange(17) % 9)

    def stamps(counts):
        dates = np.datetime64("2026-01-01", "us") + counts.astype("m8[us]")
        ns = dates.astype("M8[ns]").astype(np.int64)
        kinds = {"float64": 1.8e9 + counts / 1e6, "int64": ns, "datetime": dates.tolist()}
        return kinds.get(kind, dates)

    with jax.enable_x64(False):
        ours = rj.resample(track, stamps(rows), stamps(new)).as_matrix()
    assert_close(ours, Slerp(rows, reference)(new).as_matrix())


def test_dates_do_not_mix_with_numbers():
    with pytest.raises(TypeError, match="of one kind"):
        rj.resample(sample(1, (6,))[0], np.arange(6).astype("M8[s]"), [1.0])
