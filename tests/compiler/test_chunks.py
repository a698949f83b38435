"""Loops that the host feeds in chunks give what `lax.scan` gives, from one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from support import assert_close, compilations

from rotjax._compiler import chunks, cores, emitters, program, scalar_graph, settings


def leaky_sum(keep, total, row):
    total = keep * total + row["x"] * row["scale"]
    return total, (jnp.sin(total), total[0] > 0)


def by_hand(keep, total, rows, reverse):
    totals = np.zeros(np.broadcast_shapes(rows["x"].shape, total[..., None, :].shape))
    for i in range(totals.shape[-2])[:: -1 if reverse else 1]:
        totals[..., i, :] = total = keep * total + rows["x"][..., i, :] * rows["scale"].item()
    return total, totals


@pytest.mark.parametrize(("batch", "reverse"), [((), False), ((), True), ((2, 3), False)])
def test_any_length_runs_on_one_program(batch, reverse):
    rng, step = np.random.default_rng(0), Partial(leaky_sum, np.float64(0.9))
    start, compiled = rng.normal(size=(*batch, 2)), []
    for length in (5, 0, 1, 7, 8, 9, 16, 27):
        shared = (1,) * len(batch)
        rows = {"x": rng.normal(size=(*shared, length, 2)), "scale": np.full((*shared, 1), 2.0)}
        with compilations() as names:
            final, (sines, signs) = chunks.sweep(step, start, rows, batch, reverse=reverse, chunk=8)
        compiled.append(bool(names))
        total, totals = by_hand(0.9, start, rows, reverse)
        assert_close(final, total)
        assert_close(sines, np.sin(totals))
        np.testing.assert_array_equal(signs, totals[..., 0] > 0)
    assert compiled == [True] + [False] * 7


def test_a_new_length_under_jit_does_not_rebuild_the_graph(monkeypatch):
    built, inline = [], scalar_graph.Graph.inline
    monkeypatch.setattr(scalar_graph.Graph, "inline", lambda *x: built.append(1) or inline(*x))

    def trace(length):
        rows = {"x": np.ones((length, 3)), "scale": np.ones(1)}
        jax.jit(chunks.sweep).lower(Partial(leaky_sum, np.float64(0.9)), np.ones(3), rows)
        return len(built)

    assert trace(10) == trace(11) > 0


def test_a_step_too_long_for_one_kernel_is_split():
    def long_step(x):
        for _ in range(25):
            x = jnp.roll(x, 1) * 0.5 + x[::-1] * 0.25
        return x

    rows = np.random.default_rng(0).normal(size=(3, 30))
    assert_close(chunks.map_rows(long_step, (3,), rows), jax.jit(jax.vmap(long_step))(rows))


def test_this_xla_runs_kernels():
    assert isinstance(emitters.of("cpu", mapped=False), emitters.Kernels)


def test_a_surprise_in_the_graph_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(settings, "_warned", set())
    monkeypatch.setattr(program.Graph, "_equation", lambda *_: {}["renamed"])
    x = np.arange(3.0)
    with pytest.warns(RuntimeWarning, match="renamed.*plain JAX") as caught:
        results = [chunks.map_rows(f, (3,), x) for f in (jnp.sinh, jnp.cosh)]
    assert len(caught) == 1
    assert_close(results, [np.sinh(x), np.cosh(x)])


@pytest.mark.parametrize("streams", [96, 97])
def test_a_large_batch_is_shared_among_cores(streams, monkeypatch):
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(3), raising=False)
    assert len(cores.shares((streams, 2))) == 3
    rng, step = np.random.default_rng(0), Partial(leaky_sum, np.float64(0.9))
    start, compiled = rng.normal(size=(streams, 2, 2)), []
    for length in (5, 0, 5000):
        rows = {"x": rng.normal(size=(streams, 1, length, 2)), "scale": np.full((1, 1, 1), 2.0)}
        with compilations() as names:
            final, (sines, _) = chunks.sweep(step, start, rows, (streams, 2))
        compiled.append(bool(names))
        total, totals = by_hand(0.9, start, rows, False)
        assert_close(final, total)
        assert_close(sines, np.sin(totals))
    assert compiled == [True, False, False]


def test_rows_that_call_the_host_are_not_mapped():
    def double(x):
        return jax.pure_callback(lambda x: 2 * x, x, x)  # which refuses vmap

    assert_close(chunks.map_rows(double, (3,), np.arange(3.0)), [0, 2, 4])
