"""The audit finds the faults of naive formulas and none in sound ones."""

import jax
import jax.numpy as jnp
import numpy as np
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


def test_passes_a_sound_function_of_a_rotation():
    report = rj.audit_derivatives(lambda r: r.as_matrix()[0], rj.identity(dtype=np.float32))
    assert report.ok and report.points > 20, report
