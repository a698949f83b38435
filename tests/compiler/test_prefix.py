"""Associative scans against plain loops."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rotjax._compiler import prefix


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_a_scan_keeps_the_order_of_its_elements(count):
    matrices = np.random.default_rng(0).normal(size=(count, 2, 2))
    found = jax.jit(lambda x: prefix.scan(jnp.matmul, x))(matrices)
    np.testing.assert_allclose(found, list(itertools.accumulate(matrices, np.matmul)))


def test_a_recurrence_has_the_first_and_second_derivatives_of_its_loop():
    def step(x, gain):
        return jnp.sin(gain * x[..., ::-1]) + gain

    def by_loop(gain):
        return jax.lax.scan(lambda x, _: (step(x, gain), x), gain * np.array([1.0, 2]), length=4)[1]

    def by_scan(gain):
        known = jax.lax.stop_gradient(by_loop(gain))

        def recur(offsets):
            return jnp.vstack([gain * np.array([1.0, 2]), step(known + offsets, gain)[:-1]]) - known

        return known + prefix.zero_of_recurrence(recur, known)

    def derivatives(function):
        first = jax.grad(lambda gain: (function(gain) ** 2).sum())
        return jax.jit(lambda gain: jax.jvp(first, (gain,), (1.0,)))(0.7)

    np.testing.assert_allclose(derivatives(by_scan), derivatives(by_loop))
