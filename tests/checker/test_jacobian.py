"""The checker on a seeded corpus of right and wrong Jacobians, derived by hand in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import DTYPES, KINDS, each_dtype, sample
from textbook import hat, right_inv
from textbook import right as exp_jacobian

import rotjax as rj

V = np.array([0.7, -1.3, 2.1])


def matrix(r):
    return np.asarray(r.as_matrix(), float)


def rates(r, frame="body"):
    return np.asarray(r.rate_matrix(frame), float)


def apply(r, v):
    return r @ v


def corpus(kind, dtype, seed):
    """For each function: f, its arguments, options, the right Jacobian, and wrong ones by code."""
    r, v = sample(seed, (), dtype, kind)[0], V.astype(dtype)
    m, s = matrix(r), rates(r)
    body, world, seen = -m @ hat(v), -hat(m @ v), hat(m.T @ v)
    wrong = [("sign", -body), ("transpose", body.T), ("frame", world), ("scale", 2 * body)]
    wrong += [("rate_matrix", body @ s), ("inverse", -m.T @ hat(v))]
    yield apply, (r, v), {}, body, wrong[seed % 2 :: 2]
    wrong = [("rate_matrix", seen), ("frame", seen @ rates(r, "world")), ("inverse", body @ s)]
    if kind in ("Quaternion", "EulerAngles"):
        wrong.append(("order", (seen @ s)[:, [1, 2, 3, 0] if kind == "Quaternion" else [2, 1, 0]]))
    yield lambda r, v: np.asarray(r.as_dcm()) @ v, (r, v), {"wrt": "params"}, seen @ s, wrong
    if kind == "Quaternion":
        other = sample(seed + 50, (), dtype)[0]
        log = right_inv(Scipy.from_matrix(m).as_rotvec())
        yield apply, (r, v), {"wrt": "world"}, world, [("frame", body)]
        yield apply, (r, v), {"argnum": 1}, m, [("inverse", m.T)]
        yield apply, (r, other), {}, matrix(other).T, [("frame", np.eye(3))]
        yield rj.Quaternion.log, (r,), {}, log, [("scale", np.rad2deg(log))]
        wrong = [("frame", exp_jacobian(-v)), ("rate_matrix", np.eye(3))]
        yield rj.exp, (v,), {}, exp_jacobian(v), wrong


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        pytest.param(seed, kind, marks=[] if kind == "Quaternion" else pytest.mark.slow)
        for seed, kind in enumerate(KINDS)
    ],
)
def test_right_jacobians_pass_and_seeded_mistakes_are_named(seed, kind):
    dtype = DTYPES[seed % 2]  # each pair of a type and a dtype costs seconds of compiling
    for f, args, options, right, mistakes in corpus(kind, dtype, seed):
        report = rj.check_jacobian(f, right.astype(dtype), *args, **options)
        assert report.ok and not report.diagnosis and report.autodiff != "disagrees", report
        for code, wrong in mistakes:
            report = rj.check_jacobian(f, wrong.astype(dtype), *args, **options)
            # Some mistakes are the same matrix: Rᵀ for R, or the left Jacobian for the right.
            assert {code} <= set(report.diagnosis) <= {code, "transpose"}, (code, report)


@each_dtype
def test_zeros_pass_and_near_misses_fail(dtype):
    args = rj.exp(np.array([0, 0, 0.5], dtype)), np.array([1, 0, 0], dtype)
    right = np.array([[0, 0, -0.479426], [0, 0, 0.877583], [0, -1, 0]])
    rj.assert_jacobian(apply, lambda r, v: right, *args)
    for wrong, code in ((-right, "sign"), (2 * right, "scale"), (-hat(apply(*args)), "frame")):
        with pytest.raises(AssertionError, match=f"Likely mistake .{code}"):
            rj.assert_jacobian(apply, wrong, *args)
    assert rj.check_jacobian(apply, -2 * right, *args).diagnosis == ("sign", "scale")
    for entry in (1.01 * right[1, 2], np.nan):
        wrong = right.copy()
        wrong[1, 2] = entry
        report = rj.check_jacobian(apply, wrong, *args)
        assert not report and report.diagnosis == () and "[1, 2]" in str(report)


@each_dtype
@pytest.mark.parametrize("traceable", [True, False])
def test_each_row_is_held_to_its_own_scale(dtype, traceable):
    r, gains = sample(7, (), dtype)[0], np.array([1e-9, 1, 1e9], dtype)
    right = gains[:, None] * (-matrix(r) @ hat(V))

    def f(r):
        turned = r @ V.astype(dtype)
        return gains * (turned if traceable else np.asarray(turned))

    report = rj.check_jacobian(f, right, r)
    assert report.ok and report.autodiff == ("agrees" if traceable else "unavailable")
    for row in range(3):
        wrong = right.copy()
        wrong[row, np.abs(right[row]).argmax()] *= 1.01
        assert not rj.check_jacobian(f, wrong, r).ok


@pytest.mark.parametrize(
    ("f", "slope", "x"),
    [
        (lambda x: np.sin(1e7 * x), lambda x: 1e7 * np.cos(1e7 * x), 3e-8),
        (np.sin, np.cos, 1e4),
        (np.log, lambda x: 1 / x, 1e-5),
        (np.sqrt, lambda x: 0.5 / np.sqrt(x), 7e12),
        (lambda x: (1e6 + np.tanh(x)) - 1e6, lambda x: np.cosh(x) ** -2, 0.3),
        (lambda x: np.exp(-1e6 * (x - 1) ** 2), lambda x: -2e3 / np.e, 1.001),
        (lambda x: np.maximum(x, 0.01), lambda x: 1.0, 0.02),
    ],
)
def test_differences_find_the_scale_of_numpy_code(f, slope, x):
    assert rj.check_jacobian(f, slope, x).ok
    assert not rj.check_jacobian(f, 1.01 * slope(x), x).ok


def test_a_jump_cannot_be_checked():
    report = rj.check_jacobian(np.floor, 1.0, 2.0)
    assert not report.ok and "could not be checked" in str(report)


def test_a_wrong_custom_derivative_is_reported():
    f = jax.custom_jvp(jnp.sin)
    f.defjvp(lambda x, dx: (jnp.sin(x[0]), 1.1 * jnp.cos(x[0]) * dx[0]))
    report = rj.check_jacobian(f, np.cos, 0.3)
    assert report.ok and report.autodiff == "disagrees" and "custom_jvp" in str(report)
    assert not rj.check_jacobian(f, jax.grad(f), 0.3).ok


def test_batches_trees_and_wrong_shapes():
    x = np.array([[1.0, 2, 3], [4, 5, 7]])
    assert rj.check_jacobian(lambda x: np.cross(V, x), np.stack([hat(V)] * 2), x).ok
    tree = {"a": x[0], "b": 2.0}
    assert rj.check_jacobian(lambda t: t["b"] * t["a"], {"a": 2 * np.eye(3), "b": x[0]}, tree).ok
    assert rj.check_jacobian(lambda v: x @ v, x.T, V).diagnosis == ("transpose",)
    with pytest.raises(ValueError, match=r"must have shape \(2, 3\)"):
        rj.check_jacobian(lambda v: x @ v, np.ones((5, 5)), V)
