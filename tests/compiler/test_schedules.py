"""Every platform's form of a loop gives what `lax.scan` gives, and so do its derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_close

from rotjax._compiler import schedules, unroll
from rotjax._compiler.batching import over_batch


def step(when, state, row):
    """With a flag, a counter, a leaf that never changes, and work that is due now and then."""
    x, clock, count, gain = state
    x, clock = jnp.sin(gain * x + row["x"] * row["scale"]), clock + row["dt"]
    if when:
        x, clock = when(clock > 1, lambda pair: (pair[0][::-1] * 2, 0 * clock), (x, clock))
    return (x, clock, count + 1, gain), {"x": x, "positive": x[0] > 0, "count": count}


def cond(condition, function, state):
    return lax.cond(condition, function, lambda state: state, state)


def plain_scan(step, state, rows, reverse):
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(rows["x"]), *x.shape[1:])), rows)
    return lax.scan(step, state, rows, reverse=reverse)


def arguments(batch, length=9):
    rng, shared = np.random.default_rng(0), (1,) * len(batch)
    partly = batch[:1] + shared[1:]
    state = rng.normal(size=(*partly, 2)), np.zeros(shared), np.zeros(shared, np.int32)
    rows = {
        "x": rng.normal(size=(*batch, length, 2)),
        "dt": rng.uniform(0, 0.7, (*batch, length)),
        "scale": rng.normal(size=(*partly, 1)),
    }
    return (*state, np.full(shared, 0.9)), rows


def both(batch, events, reverse):
    """The loop as ours, and as JAX's."""
    return [
        functools.partial(
            over_batch,
            functools.partial(scan, functools.partial(step, events and when), reverse=reverse),
            batch,
        )
        for scan, when in [(unroll.scan, unroll.when), (plain_scan, cond)]
    ]


def assert_same(ours, plain):
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
        assert_close(np.asarray(x, float), np.asarray(y, float))


@pytest.fixture(params=["cpu", "cuda", "tpu"])
def platform(request, monkeypatch):
    """Run another platform's form of each loop here."""
    run = schedules.run
    monkeypatch.setattr(schedules, "run", lambda _, *args: run(request.param, *args))


@pytest.mark.parametrize(
    ("batch", "events", "reverse", "length"),
    [
        ((), True, False, 9),
        ((2, 70), False, True, 9),  # two tiles, which overlap
        ((5,), True, False, 9),
        ((2, 3), True, True, 9),
        ((3,), True, False, 1),
        ((3,), False, False, 0),
    ],
)
def test_values(platform, batch, events, reverse, length):
    assert_same(*(jax.jit(f)(*arguments(batch, length)) for f in both(batch, events, reverse)))


def test_first_and_second_derivatives(platform):
    (x, *others), rows = arguments((2, 3))

    def derivatives(loop):
        def total(x, rows):
            final, outputs = loop((x, *others), rows)
            return (outputs["x"] ** 2).sum() + final[0].sum()

        return jax.jvp(jax.value_and_grad(total, (0, 1)), (x, rows), (x, rows))

    assert_same(*(jax.jit(derivatives, static_argnums=0)(f) for f in both((2, 3), True, False)))


def test_state_that_no_tangent_reaches_gets_none():
    def total(gain):
        def step(state, _):
            x, age = state
            return (gain * x + jnp.sqrt(age), age + 1), None  # the root's slope at 0 is infinite

        return unroll.scan(step, (jnp.ones(()), jnp.zeros(())), np.zeros(2))[0][0]

    assert_close(jax.jvp(total, (3.0,), (1.0,)), (10.0, 6.0))


def test_a_program_takes_its_form_from_the_target_and_not_the_host(monkeypatch):
    asked, run = [], schedules.run
    monkeypatch.setattr(schedules, "run", lambda *args: asked.append(args[0]) or run(*args))
    loop = jax.jit(both((5,), False, False)[0])
    for target in ("cuda", "cpu"):
        jax.export.export(loop, platforms=[target])(*arguments((5,)))
    assert asked == ["cuda", "cpu"]
