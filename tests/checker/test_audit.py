"""The audit finds the faults of naive formulas and none in sound ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import each_dtype

import rotjax as rj


def test_finds_nan_at_zero():
    report = rj.audit_derivatives(lambda v: jnp.cos(jnp.linalg.norm(v)), np.ones(3))
    assert not report.ok and "NaN or infinite at: identity" in str(report)
    assert all(not np.any(finding.point) for finding in report.findings)


def test_finds_finite_but_wrong_second_derivative():
    def sinc(v):
        small = (v * v).sum() < 1e-6
        angle = jnp.sqrt(jnp.where(small, 1, (v * v).sum()))
        return jnp.where(small, 1, jnp.sin(angle) / angle)

    # This rule gives the right gradient, but hides it from a second differentiation.
    patched = jax.custom_jvp(sinc)
    patched.defjvp(lambda v, dv: (sinc(*v), jax.lax.stop_gradient(jax.grad(sinc)(*v)) @ dv[0]))
    findings = rj.audit_derivatives(patched, np.ones(3)).findings
    assert {(f.quantity, f.problem) for f in findings} == {("second derivative", "wrong")}


@each_dtype
def test_kinks_and_jumps_are_no_faults(dtype):
    def f(x):
        return jnp.abs(x), jnp.floor(x), jnp.sin(x).prod()

    report = rj.audit_derivatives(f, np.ones(3, dtype))
    assert report.ok, report


@pytest.mark.slow
def test_passes_a_sound_function_of_a_rotation():
    report = rj.audit_derivatives(lambda r: r.as_matrix()[0], rj.identity(dtype=np.float32))
    assert report.ok and report.points > 20, report


def switched(inside, outside, width):
    """`inside` below an angle, and `outside`, safely guarded, above it."""

    def f(v):
        small = v @ v <= width**2
        return jnp.where(small, inside(v), outside(jnp.where(small, 1, v)))

    return f


def half_sinc(v):
    angle = jnp.sqrt(v @ v)
    return jnp.sin(angle / 2) / angle


def vector_part(v):
    return half_sinc(v) * v


BRANCHES = {
    "value": (lambda v: 1 - v @ v / 48, half_sinc),
    "reverse-mode derivative": (lambda v: v, vector_part),
    "second derivative": (lambda v: 0.5 - v @ v / 24, half_sinc),
}


@pytest.mark.parametrize(
    ("quantity", "width", "dtype"),
    [
        ("value", 1e-8, np.float32),
        ("reverse-mode derivative", 0, np.float32),
        ("reverse-mode derivative", 1e-10, np.float64),
        ("second derivative", 1e-4, np.float32),
        ("second derivative", 0.1, np.float64),
    ],
)
def test_finds_a_branch_that_disagrees_however_narrow(quantity, width, dtype):
    report = rj.audit_derivatives(switched(*BRANCHES[quantity], width), np.ones(3, dtype))
    assert ("identity (zero)", quantity, "wrong") in [f[:3] for f in report.findings], report
    assert "identity (zero)" in report.branches and "surroundings" in str(report)


@each_dtype
def test_sound_series_and_robust_losses_pass(dtype):
    series = switched(lambda v: 0.5 - v @ v / 48 + (v @ v) ** 2 / 3840, half_sinc, 0.1)

    def f(v):
        huber = jnp.where(jnp.abs(v) < 0.01, v**2 / 2, 0.01 * (jnp.abs(v) - 0.005))
        return series(v), huber, v @ v / (v @ v + 1e-5), jnp.log1p(v @ v / 1e-4)

    report = rj.audit_derivatives(f, np.ones(3, dtype))
    assert report.ok, report


def test_numpy_code_is_sent_to_the_sweep():
    with pytest.raises(TypeError, match="sweep=True"):
        rj.audit_derivatives(lambda v: np.asarray(v).sum(), np.ones(3))
