"""Each block of a Jacobian gets its own verdict and its own cause."""

import pickle

import jacobian_mistakes as corpus
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import textbook as tb

import rotjax as rj


def check(model, changes=None):
    return rj.check_jacobian(model.f, model.claim(changes), *model.args, **model.options)


def in_dtype(model, dtype):
    def cast(x):
        return x.astype(dtype) if isinstance(x, np.ndarray) else x

    def f(*args):
        return jax.tree.map(cast, model.f(*args))

    return model._replace(f=f, args=jax.tree.map(cast, model.args))


def changes_of(model, *names):
    return {
        k: v for name, _, changes in model.mistakes if name in names for k, v in changes.items()
    }


@pytest.mark.slow
def test_the_corpus_is_named_rightly():
    unnamed, total = [], 0
    for build in corpus.MODELS:
        model = build(np.random.default_rng(1))
        assert check(model).ok
        for name, code, changes in model.mistakes:
            report, true = check(model, changes), model.claim()
            for block in report.blocks:
                place = block.rows, block.columns
                assert block.ok == np.allclose(report.claimed[place], true[place], 0, 1e-12), name
                # The inverse of a rotation is its transpose, so both codes are true of it.
                synonyms = {"transpose": {"inverse"}}.get(code, set())
                assert set(block.diagnosis) <= {code, *synonyms}, (name, report)
            if not all(block.ok or code in block.diagnosis for block in report.blocks):
                unnamed.append(name)
            total += 1
    print(f"{total - len(unnamed)} of {total} named; not {unnamed}")
    assert total >= 40 and len(unnamed) <= 0.1 * total


def test_three_mistakes_in_one_matrix():
    model = corpus.transition(np.random.default_rng(0))
    names = "sign of the force term", "no dt on the velocity", "identity for the Jacobian"
    report = check(model, changes_of(model, *names))
    bad = {(b.result, b.argument): b for b in report.blocks if not b.ok}
    assert len(report.blocks) == 25 and {key: b.diagnosis for key, b in bad.items()} == {
        ("position", "velocity"): ("factor",),
        ("velocity", "attitude"): ("sign",),
        ("attitude", "gyro_bias"): ("identity",),
    }
    state, gyro, _, dt = model.args
    assert bad["position", "velocity"].factor == pytest.approx(1 / dt)
    neglected = np.linalg.norm(tb.right((gyro - state.gyro_bias) * dt) - tb.I3, 2)
    assert f"neglected term is {neglected:.2g}" in str(report) and "dt is missing" in str(report)

    again = pickle.loads(pickle.dumps(report))
    assert again.blocks == report.blocks and str(again) == str(report)
    figure = again.plot()
    labels = [text.get_text().split()[0] for text in figure.axes[2].texts]
    plt.close(figure)
    assert labels == [block.label for block in report.blocks]


@pytest.mark.parametrize("size", [1e-3, 1])
def test_noise_gets_no_name(size):
    rng = np.random.default_rng(2)
    model = corpus.preintegration(rng)
    noisy = {
        (i, j): -block + size * rng.normal(size=(3, 3))
        for i, row in enumerate(model.blocks)
        for j, block in enumerate(row[:3])
    }
    report = check(model, noisy)
    assert sum(not block.ok for block in report.blocks) == 9 and report.diagnosis == ()


@pytest.mark.slow
def test_errors_that_only_look_like_mistakes_get_no_name():
    """In float32, whose looser match leaves chance the most room."""
    rng, wrong = np.random.default_rng(3), 0
    spoilers = (
        lambda block, v: block @ tb.exp(v),
        lambda block, v: block + np.abs(block).max() * tb.hat(v)[: len(block)],
        lambda block, v: block + np.abs(block).max() * np.outer(rng.normal(size=len(block)), v),
    )
    for build in (corpus.transition, corpus.preintegration, corpus.reprojection):
        model = in_dtype(build(rng), np.float32)
        for spoil in spoilers:
            changes = {
                (i, j): spoil(block, rng.normal(size=3) * 10 ** rng.uniform(-2, 0))
                for i, row in enumerate(model.blocks)
                for j, block in enumerate(row)
            }
            report = check(model, changes)
            assert not report.diagnosis, report
            wrong += sum(block.verdict == "wrong" for block in report.blocks)
    print(f"{wrong} wrong blocks")
    assert wrong > 50


@pytest.mark.slow
def test_a_float32_transition_far_from_the_origin():
    model = in_dtype(corpus.transition(np.random.default_rng(6)), np.float32)
    assert check(model).ok
    state, *others = model.args
    far = model._replace(args=(state._replace(position=np.float32([300, -200, 100])), *others))
    report = check(far)
    assert report.ok and "checked to 10%: ∂position/∂attitude" in str(report), report


def test_a_flat_state_divides_into_vectors_and_a_quaternion():
    state = np.array([1, 2, 3, 0.5, 0.5, -0.5, 0.5, 4, 5, 6])
    report = rj.check_jacobian(lambda x: np.asarray(x)[:3], np.eye(3, 10), state)
    assert [block.argument for block in report.blocks] == ["x[0:3]", "x[3:7]", "x[7:10]"]


def test_a_claim_in_the_written_order_of_a_dict():
    state = {"speed": 2.0, "angle": 0.3}
    claim = [[np.sin(0.3), 2 * np.cos(0.3)]]
    report = rj.check_jacobian(lambda x: x["speed"] * np.sin(x["angle"]), claim, state)
    assert report.diagnosis == ("order",) and "sorts its keys" in str(report)
