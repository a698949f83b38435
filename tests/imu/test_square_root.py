"""The block square root beside the textbook formulas."""

import jax
import numpy as np
import pytest

from rotjax.imu import error_state, square_root

STATES, MOVING = 5, 3


@jax.jit
def predict_and_correct(root, transition, noise, variances, row, variance):
    root = square_root.propagate(root, transition, noise, variances)
    return square_root.observe(root, row, variance, MOVING)


@pytest.mark.parametrize("seed", range(5))
def test_steps_follow_the_textbook_filter(seed):
    rng = np.random.default_rng(seed)
    root = np.diag(10 ** rng.uniform(-2, 1, STATES))
    covariance = root @ root
    for _ in range(20):
        transition = np.eye(STATES)
        transition[:MOVING] += rng.normal(0, 0.2, (MOVING, STATES))
        noise, variances = rng.normal(size=(MOVING, 2)), np.array([0, rng.uniform()])
        row, variance = rng.normal(size=STATES), 10 ** rng.uniform(-3, 3)
        root, gain = predict_and_correct(root, transition[:MOVING], noise, variances, row, variance)

        covariance = transition @ covariance @ transition.T
        covariance[:MOVING, :MOVING] += noise * variances @ noise.T
        expected = covariance @ row / (row @ covariance @ row + variance)
        covariance = covariance - np.outer(expected, row @ covariance)
        np.testing.assert_allclose(gain, expected, rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-7, atol=1e-12)
    again = square_root.from_factor(square_root.to_factor(root))
    np.testing.assert_allclose(again.T @ again, covariance, rtol=1e-7, atol=1e-12)


def test_smoothing_around_the_constants_gives_the_textbook_step():
    rng = np.random.default_rng(0)
    roots = np.tril(rng.normal(size=(2, STATES, STATES))) + 2 * np.eye(STATES)
    (now, later), factors = roots.mT @ roots, jax.vmap(square_root.to_factor)(roots)
    transition = np.eye(STATES)
    transition[:MOVING] += rng.normal(0, 0.3, (MOVING, STATES))
    noise, variances = np.eye(STATES, 2), np.array([0.5, 2])
    step = factors[0], transition[:MOVING], noise[:MOVING], variances, factors[1]
    factor, gain = jax.jit(error_state._smoothed)(*step)

    predicted = transition @ now @ transition.T + noise * variances @ noise.T
    expected = now @ transition.T @ np.linalg.inv(predicted)
    root = square_root.from_factor(factor)
    np.testing.assert_allclose(gain, expected[:MOVING], atol=1e-10)
    np.testing.assert_allclose(root.T @ root, now + expected @ (later - predicted) @ expected.T)
