"""A gyro's scale and misalignment are recovered within their stated error."""

import pickle

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from scipy.stats import chi2
from tumbling import BIAS_STD, ROWS, filter_of, nees, tumble

import rotjax as rj

STAR, STD = 1e-4, 0.01
MEKF = filter_of(rj.AttitudeSensor(STAR))
BOTH = {"scale_std": STD, "misalignment_std": STD}


def job(data):
    noise = Scipy.from_rotvec(np.random.default_rng(1).normal(0, STAR, data.gyro.shape))
    stars = rj.Rotation.from_scipy(Scipy.from_matrix(data.matrices[:, 1:]) * noise)
    state = MEKF.init(rj.Rotation.from_scipy(data.attitude(0)), 1e-3, BIAS_STD, **BOTH)
    return state, data.gyro, {"s": stars}, 1.0


def assert_consistent(data, state):
    error = data.error(state, row=ROWS)
    low, high = chi2.interval(0.999, error.size)
    assert low < nees(error, state.covariance).sum() < high


def stds_of(state):
    return np.sqrt(np.diagonal(state.covariance, axis1=-2, axis2=-1))


def test_a_tumble_shows_all_nine_numbers():
    data = tumble(20, gain_std=STD)
    final = MEKF.run(*job(data)).final
    assert_consistent(data, final)
    assert stds_of(final)[:, 6:].max() < STD / 10
    again = pickle.loads(pickle.dumps(final))
    assert jax.tree.structure(again) == jax.tree.structure(final)


def test_a_steady_spin_teaches_nothing_false():
    """The gyro's noise looks like a rate that the tracker misses, as if the scale were off."""
    data = tumble(20, wobble=0, gain_std=STD)
    final = MEKF.run(*job(data)).final
    assert_consistent(data, final)
    assert abs(np.mean(final.mean.scale - np.diagonal(data.gain_error, 0, 1, 2))) < STD / 2


def test_a_covariance_brings_in_the_states_that_its_size_implies():
    covariance = np.diag(np.arange(1.0, 13)) + 0.1
    state = MEKF.init(rj.exp([0.3, -1.0, 0.5]), covariance=covariance, misalignment=np.ones(6) / 8)
    np.testing.assert_allclose(state.covariance, covariance, atol=1e-12)
    assert state.mean.scale is None and state.mean.misalignment.tolist() == [0.125] * 6
    with pytest.raises(ValueError, match=r"covariance must have shape \(..., 15, 15\)"):
        MEKF.init(rj.identity(), covariance=covariance, scale=np.zeros(3))
    with pytest.raises(TypeError, match="scale_std, or covariance"):
        MEKF.init(rj.identity(), 0.1, 0.1, scale=np.zeros(3))
    with pytest.raises(ValueError, match=r"misalignment_std must have shape \(..., 6\)"):
        MEKF.init(rj.identity(), 0.1, 0.1, misalignment_std=np.ones(3))
