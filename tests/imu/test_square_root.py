"""The block square root beside the textbook formulas."""

import jax
import numpy as np
import pytest

from rotjax.imu import square_root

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
