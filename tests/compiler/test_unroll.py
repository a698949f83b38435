"""Unrolled functions give what the plain ones give."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_close

from rotjax._compiler import unroll

TABLE = np.random.default_rng(0).normal(size=2000)
FUNCTIONS = {
    "rearrange": lambda a, b: (
        jnp.roll(a, 1, 1)[::-1, ::2].T,
        jnp.tile(b, 2),
        jnp.unstack(a, axis=1),
        jnp.split(b, [1]),
        lax.pad(a, 7.0, [(1, -1, 1), (-1, 2, 0)]),
        lax.reshape(a, (12,), (1, 0)),
    ),
    "products": lambda a, b: (
        a @ b,
        jnp.einsum("bij,bkj->bik", a.reshape(2, 3, 2), a.reshape(2, 3, 2)),
        jnp.triu(a.T @ a) @ jnp.eye(4),
    ),
    "reductions": lambda a, b: (a.sum(0), a.max(1), b.prod(), jnp.cumsum(a, 1), (a > 0).any(1)),
    "elementwise": lambda a, b: (
        jnp.arctan2(a[0], b) * jnp.round(3 * b) - jnp.clip(b, 0, 0.5) ** 3,
        jnp.where(jnp.arange(4) % 2 == 1, 0 - b, jnp.sqrt(jnp.arange(4.0))),
        (10 * b).astype(int) & 1,
    ),
    "no rule": lambda a, b: (
        jnp.linalg.solve(a @ a.T, b[:3]),
        jnp.sort(b).at[1].set(2.0),
        jax.nn.softplus(b),
        jnp.asarray(TABLE)[jnp.argmax(b)],
    ),
    "autodiff": lambda a, b: jax.jacfwd(lambda x: jnp.tanh(a @ x) / x[0])(b),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_call_matches_plain_evaluation(name):
    rng = np.random.default_rng(1)
    args = rng.normal(size=(5, 3, 4)), rng.normal(size=(5, 4))
    plain = FUNCTIONS[name]
    both = jax.jit(jax.vmap(lambda *args: (unroll.call(plain, *args), plain(*args))))
    ours, expected = map(jax.tree.leaves, both(*args))
    for x, y in zip(ours, expected, strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
        assert_close(np.asarray(x, float), y)


def test_known_zeros_cost_nothing():
    lowered = jax.jit(lambda x: unroll.call(lambda x: 2 * jnp.eye(6) @ x, x)).lower(np.ones(6))
    assert len(re.findall(r"stablehlo.multiply .*f64", lowered.as_text())) == 6


@pytest.mark.parametrize("sort", [False, True])
def test_loops_and_their_gradients_match_lax(sort):
    def total(x, rows, scan, when, repeat):
        def step(state, row):
            state = when(row[0][0] > 0, lambda s: jnp.sin(s * row[1]), state + row[0])
            state = repeat(3, lambda s: jnp.cos(jnp.sort(s) if sort else s) * x, state)
            return state, state[:2]

        final, outputs = scan(step, x, rows, reverse=True)
        return final.sum() + (outputs * jnp.arange(7.0)[:, None]).sum()

    x, rows = np.array([0.3, -0.2, 0.9]), np.random.default_rng(2).normal(size=(7, 3))
    differentiate = jax.jit(jax.value_and_grad(total, (0, 1)), static_argnums=(2, 3, 4))
    value, (by_x, (by_rows, by_fixed)) = differentiate(
        x, (rows, x[None]), unroll.scan, unroll.when, unroll.repeat
    )
    plain, (plain_x, (plain_rows, plain_fixed)) = differentiate(
        x,
        (rows, np.tile(x, (7, 1))),
        lax.scan,
        lambda condition, f, s: lax.cond(condition, f, lambda s: s, s),
        lambda count, f, s: lax.fori_loop(0, count, lambda _, s: f(s), s),
    )
    assert_close(value, plain)
    assert_close(by_x, plain_x)
    assert_close(by_rows, plain_rows)
    assert_close(by_fixed[0], plain_fixed.sum(0))
