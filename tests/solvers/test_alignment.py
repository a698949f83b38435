"""Wahba's problem, TRIAD and point alignment, against SciPy and Monte Carlo."""

import json

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, each_dtype, sample

import rotjax as rj

TRIALS = 2000
TRUTH = sample(0)[1]


def errors(truth, attitude):
    return (truth.inv() * attitude.as_scipy()).as_rotvec()


def observe(reference, std, truth=TRUTH):
    """Noisy trials, padded with missing rows to one shape."""
    reference = reference / np.linalg.norm(reference, axis=-1, keepdims=True)
    noise = np.random.default_rng(1).normal(size=(TRIALS, *reference.shape))
    return truth.inv().apply(reference) + noise * np.asarray(std)[:, None], reference


def padded(body, reference, std, dtype=np.float64):
    """Three rows, the spare ones missing, so that every case shares one compilation."""
    spare = 3 - len(std)
    body = np.pad(body, ((0, 0), (0, spare), (0, 0)), constant_values=np.nan)
    arrays = body, np.pad(reference, ((0, spare), (0, 0))), np.pad(std, (0, spare), "edge")
    return [array.astype(dtype) for array in arrays]


def assert_covariance_holds(fit, truth=TRUTH):
    whitener = np.linalg.inv(np.linalg.cholesky(np.asarray(fit.covariance[0], float)))
    np.testing.assert_allclose(
        np.cov(whitener @ errors(truth, fit.attitude).T), np.eye(3), atol=0.12
    )


def test_the_twelve_cases(data_dir):
    data = json.loads((data_dir / "wahba" / "cases.json").read_text())
    truth = Scipy.from_matrix(data["A_true"]).inv()
    for case in data["cases"]:
        std = np.array(case["sigma_rad"])
        body, reference = observe(np.array(case["reference_vectors"], float), std, truth)
        fit = rj.wahba(*padded(body, reference, std))
        theirs = [Scipy.align_vectors(reference, rows, std**-2)[0] for rows in body[:10]]
        assert np.abs(errors(Scipy.concatenate(theirs), fit.attitude[:10])).max() < 2e-6
        spread = np.sqrt(np.trace(fit.covariance[0]))
        assert fit.observable.all()
        assert spread == pytest.approx(case["computed_sqrt_trace_P_rad"], rel=1e-3)
        if spread < 1e-3:
            assert_covariance_holds(fit, truth)


@each_dtype
@pytest.mark.parametrize("size", [1, 1e-15, 1e15])
def test_weights_far_apart_and_vectors_close_together(dtype, size):
    truth = sample(2, (TRIALS,))[1]
    for second, std in (([0.96, 0.28, 0], [1e-6, 1e-2]), ([1, 0.01, 0], [1e-2, 1e-2])):
        reference = TRUTH.apply([[1, 0, 0], second])
        body = reference @ truth.as_matrix()
        fit = rj.wahba(*padded(size * body, size * reference, size * np.array(std), dtype))
        assert fit.observable.all() and fit.covariance.dtype == dtype
        rounding = np.finfo(dtype).eps / second[1]
        leak = (rounding * std[1] / std[0]) ** 2  # the strong pair's rounding against the weak one
        assert np.abs(errors(truth, fit.attitude)).max() < 16 * rounding + 2 * leak


@each_dtype
def test_collinear_too_few_and_bad_rows(dtype):
    body, reference, std = padded(*observe(np.eye(3), np.zeros(3)), np.ones(3), dtype)
    body[:100] = body[:100, :1] * np.array([1, -2.3, 0.7], dtype)[:, None]
    body[100, 1:], body[101], body[102] = np.nan, np.nan, 0
    fit = rj.wahba(body, reference, std)
    assert not fit.observable[:103].any() and fit.observable[103:].all()
    assert np.isfinite(fit.attitude.params).all() and np.isinf(fit.covariance[:103]).all()
    with pytest.raises(ValueError, match="std positive"):
        rj.wahba(body, reference, 0 * std)
    with pytest.raises(ValueError, match="must have shapes"):
        rj.wahba(body, reference[:2])


def test_float32_gradient_with_weights_far_apart_and_a_missing_row():
    reference = TRUTH.apply([[1, 0, 0], [0.6, 0.8, 0]])
    body, std = sample(3)[1].apply(reference), np.array([1e-4, 1])
    arrays = padded(body[None], reference, std, np.float32)
    gradient = jax.jit(jax.grad(lambda *a: rj.wahba(*a).attitude.as_matrix()[0, 0, 1]))(*arrays)

    def entry(body):  # a weight 1e8 times the other is as good as infinite
        return Scipy.align_vectors(reference, body, [np.inf, 1])[0].as_matrix()[0, 1]

    moves = 1e-6 * np.eye(6).reshape(6, 2, 3)
    expected = [(entry(body + move) - entry(body - move)) / 2e-6 for move in moves]
    assert_close(gradient.ravel(), [*expected, 0, 0, 0])


def test_triad():
    std = np.array([1e-3, 2e-3])
    body, reference = observe(np.array([[1, 0, 0], [0.8, 0.6, 0]]), std)
    fit = rj.triad(body, reference, std)
    theirs, _ = Scipy.align_vectors(reference, body[0], [np.inf, 1])
    assert_close(errors(theirs, fit.attitude)[0], 0)
    assert_covariance_holds(fit)
    assert not rj.triad(body, reference[[0, 0]], std).observable.any()


def test_a_gps_base_is_calibrated_from_earth_centred_points():
    rng = np.random.default_rng(4)
    local, weights = 30 * rng.normal(size=(2, 12, 3)), rng.uniform(0, 2, 12)
    local[1] = local[1, :1] * rng.normal(size=(12, 1))
    base = np.array([1.2e6, -4.3e6, 4.5e6])
    earth = local @ TRUTH.as_matrix().T + base
    earth[:, 0], earth[:, 1], weights[1] = np.nan, 0, 0
    fit = rj.align_points(local, earth, weights)
    assert fit.observable.tolist() == [True, False]
    assert np.abs(errors(TRUTH, fit.rotation)[0]).max() < 1e-10
    np.testing.assert_allclose(fit.translation[0], base, rtol=0, atol=1e-8)
