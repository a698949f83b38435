"""Stored data keeps opening: pickles and checkpoints that format 1 wrote."""

import functools
import pickle
import pickletools
import subprocess
import sys

import jax
import numpy as np
import pytest
import stored_objects as stored
from support import assert_close

import rotjax as rj

PICKLE = stored.FOLDER / "objects.pickle"


@functools.cache
def opened():
    return pickle.loads(PICKLE.read_bytes())


def from_leaves(name, like):
    """A checkpoint, restored as users do: into the structure of an object made today."""
    with np.load(stored.FOLDER / "leaves.npz") as file:
        leaves = [file[key] for key in sorted(file) if key.startswith(f"{name}/")]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def assert_ends_as_in_format_1(name, track):
    attitude = track.attitude if hasattr(track, "attitude") else track.mean[0]
    with np.load(stored.FOLDER / "expected.npz") as file:
        np.testing.assert_allclose(attitude.params[-1], file[f"{name}/attitude"], atol=1e-10)
        np.testing.assert_allclose(track.covariance[-1], file[f"{name}/covariance"], atol=1e-12)


def test_rotations_and_poses():
    for name, fresh in stored.rotations().items():
        for old in opened()[name], from_leaves(name, fresh):
            assert jax.tree.structure(old) == jax.tree.structure(fresh)
            assert_close(old.as_matrix(), fresh.as_matrix())


@pytest.mark.parametrize("name", ["AttitudeTrack", "Track", "ImuTrack"])
def test_tracks(name):
    assert type(opened()[name]) is getattr(rj, name)
    assert_ends_as_in_format_1(name, opened()[name])


@pytest.mark.parametrize(
    ("state", "model", "go_on"),
    [
        ("AttitudeState", "AttitudeFilter", stored.continue_attitude),
        ("FilterState", "KalmanFilter", stored.continue_spinner),
    ],
)
def test_filters_go_on(state, model, go_on):
    fresh = stored.filters()
    assert_ends_as_in_format_1(state, go_on(opened()[model], opened()[state]))
    checkpoint = from_leaves(state, fresh[f"first {state}"])
    assert_ends_as_in_format_1(state, go_on(fresh[model], checkpoint))


def test_the_imu_goes_on_with_its_attitude_bias_and_uncertainty():
    fresh = rj.estimate_attitude(*stored.imu_rows(0), dt=stored.DT)
    old, nothing = opened()["ImuTrack"], np.full((1, 3), np.nan)
    checkpoint = from_leaves("ImuState", fresh.final)
    assert jax.tree.structure(opened()["ImuState"]) == jax.tree.structure(fresh.final)
    for state in opened()["ImuState"], old.final, checkpoint:
        assert state.shape == ()
        now = rj.estimate_attitude(nothing, nothing, nothing, dt=0, state=state)
        assert now.attitude[0].angle_to(old.attitude[-1]) < 1e-9 and now.rest[0]
        np.testing.assert_allclose(now.bias[0], old.bias[-1], atol=1e-6)
        ours, theirs = now.covariance[0], old.covariance[-1]
        np.testing.assert_allclose(ours[3:, 3:], theirs[3:, 3:], rtol=1e-9)
        # Today's filter allows for 5 mrad of unseen error, where format 1 allowed for 3.
        np.testing.assert_allclose(ours[:3, :3] - theirs[:3, :3], 16e-6 * np.eye(3), atol=2e-6)

        with np.load(stored.FOLDER / "expected.npz") as file:
            expected = rj.Quaternion(file["ImuState/attitude"])
        assert stored.continue_imu(state).attitude[-1].angle_to(expected, degrees=True) < 0.1


def test_a_batch_of_old_imu_leaves_migrates_under_jit():
    like = opened()["ImuState"]
    pair = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), from_leaves("ImuState", like))
    assert pair.shape == (2,)
    expected = np.concatenate(jax.tree.leaves(like))
    np.testing.assert_allclose(jax.jit(rj.ImuState._vector)(pair), [expected] * 2, atol=1e-12)


def test_an_old_imu_track_has_no_clipped_rows_and_its_leaves_fit_todays_tree():
    old = opened()["ImuTrack"]
    fresh = rj.estimate_attitude(*stored.imu_rows(0), dt=stored.DT)
    leaves = jax.tree.leaves(old._replace(final=from_leaves("ImuState", fresh.final)))
    for track in old, jax.tree.unflatten(jax.tree.structure(fresh), leaves):
        assert_ends_as_in_format_1("ImuTrack", track)
        assert track.clipped.shape == (100,) and not track.clipped.any()


def test_results():
    old, turn = opened(), stored.rotations()["Quaternion"][0]
    for found in (
        old["wahba"].attitude,
        old["align_points"].pose.rotation,
        old["motion_from_points"].pose.rotation,
        old["least_squares"].value,
        old["average_rotations"].value[1],
        old["Synchronized"].readings["star"][1],
    ):
        assert found.angle_to(turn) < 1e-7
    assert old["least_squares"].converged and old["least_squares"].covariance().shape == (3, 3)
    assert old["average_rotations"].message == "Converged."
    assert old["SolverStatus"] is rj.SolverStatus.STEP_LIMIT
    assert_close(old["gyrocompass"].latitude, np.pi / 4)
    assert_close(old["rate_from_stars"].omega, stored.SUN)
    assert old["NoiseFit"].converged and old["NoiseFit"].filter.patience == 4
    assert not old["check_jacobian"] and old["check_jacobian"].expected.shape == (3, 3)
    assert "NaN" in str(old["audit_derivatives"]) and str(old["SensorLog"]) == "a note"
    assert old["SensorLog"].velocity is None
    assert old["functions"] == (
        rj.wahba,
        rj.estimate_attitude,
        rj.check_jacobian,
        rj.horizon_angles,
    )


def test_a_pickle_opens_in_a_process_that_has_imported_nothing():
    script = f"import pickle; pickle.load(open({str(PICKLE)!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=stored.FOLDER.parent)


def test_new_pickles_name_no_file_of_the_library():
    public = [getattr(rj, name) for name in rj.__all__]
    blob = pickle.dumps((opened(), public))
    words = {word for _, word, _ in pickletools.genops(blob) if isinstance(word, str)}
    assert {word for word in words if word.startswith("rotjax")} == {"rotjax", "rotjax._stored"}
    again, same_public = pickle.loads(blob)
    assert same_public == public
    assert all(type(again[name]) is type(value) for name, value in opened().items())
