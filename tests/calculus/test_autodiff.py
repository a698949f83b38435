"""Tangent derivatives against formulas derived by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, each_dtype, each_kind, sample

import rotjax as rj

V, W = np.array([0.7, -1.3, 2.1]), np.array([0.2, 0.9, -0.4])


def height(r):
    return (W.astype(r.dtype) * (r @ V.astype(r.dtype))).sum()


def gradient_of_height(r):
    return np.cross(V, np.asarray(r.as_dcm(), float) @ W)


@each_kind
def test_gradient_is_the_same_in_every_representation(kind):
    r, _ = sample(0, (), np.float32, kind)
    gradient = jax.jit(rj.grad(height))(r)
    assert gradient.dtype == np.float32
    assert_close(gradient, gradient_of_height(r))


@pytest.mark.parametrize(
    "r",
    [
        rj.EulerAngles([0.9, np.pi / 2, 0.4], "ZYX"),
        rj.EulerAngles([0.0, 0, 0], "zxz"),
        rj.Gibbs([1e12, 2e12, 0]),
        rj.RotationVector([0, 0, 2 * np.pi]),
    ],
)
def test_singular_parameters_cost_nothing(r):
    with jax.debug_nans():
        gradient = jax.jit(rj.grad(jax.jit(lambda r: height(r[None].inv()[0].inv()))))(r)
    assert_close(gradient, gradient_of_height(r))


def test_functions_may_read_parameters_and_mix_in_their_own_rotations():
    r, _ = sample(1, (), kind="EulerAngles")

    def f(x):
        assert isinstance(x, rj.EulerAngles) and x.seq == "ZYX"
        return (x.params, rj.stack([x, r]).params[0]), x

    (direct, stacked), aux = jax.jit(rj.jacobian(f, has_aux=True))(r)
    assert type(aux) is rj.EulerAngles
    for jacobian in (direct, stacked):
        assert_close(jacobian, np.linalg.inv(r.rate_matrix()))


def test_hessian_of_a_tree():
    r, _ = sample(2)
    hessian = jax.jit(rj.hessian(lambda x, gain: gain * height(x["r"]), (0, 1)))({"r": r}, 2.0)
    outer = np.outer(V, np.asarray(r.as_dcm()) @ W)
    assert_close(hessian[0]["r"][0]["r"], outer + outer.T - 2 * np.trace(outer) * np.eye(3))
    assert_close(hessian[0]["r"][1], gradient_of_height(r))


@pytest.mark.parametrize(("frame", "dtype"), [("body", np.float32), ("world", np.float64)])
def test_closed_forms_match_autodiff(frame, dtype):
    a, b, v = sample(3, (), dtype)[0], sample(4, (), dtype)[0], V.astype(dtype)

    def operations(a, b, v):
        return a @ v, a.inv(), a @ b, a.log(), a.local(b, frame)

    jacobians = jax.jit(rj.jacobian(operations, (0, 1, 2), frame=frame))
    apply, inverse, compose, log, local = jacobians(a, b, v)
    closed = jax.jit(
        lambda: [
            rj.apply_jacobians(a, v, frame),
            rj.inverse_jacobian(a, frame),
            rj.compose_jacobians(a, b, frame),
            rj.log_jacobian(a, frame),
            rj.local_jacobians(a, b, frame),
        ]
    )()
    traced = [apply[::2], inverse[0], compose[:2], log[0], local[:2]]
    for ours, theirs in zip(jax.tree.leaves(closed), jax.tree.leaves(traced), strict=True):
        assert ours.dtype == theirs.dtype == dtype
        assert_close(ours, theirs)


def test_jacobian_of_a_rotation_output_can_be_differentiated():
    def entry(angle):  # −sin(angle), from −R
        half = angle / 2
        r = rj.Quaternion(jnp.stack([jnp.cos(half), 0 * half, 0 * half, jnp.sin(half)]))
        return rj.jacobian(rj.Quaternion.inv)(r)[1, 0]

    assert_close(jax.jit(jax.grad(entry))(0.3), -np.cos(0.3))


@each_dtype
def test_local_undoes_retract_on_a_mixed_tree(dtype):
    r = sample(5, (2,), dtype)[0]
    tree = {"pose": rj.Pose(r, V.astype(dtype)), "gain": np.ones(2, dtype)}
    delta = {"pose": np.full((2, 6), 0.3, dtype), "gain": np.array([1, -2], dtype)}
    back = jax.jit(lambda: rj.local(tree, rj.retract(tree, delta, "world"), "world"))()
    for name in tree:
        assert back[name].dtype == dtype
        assert_close(back[name], delta[name])


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="frame must be"):
        rj.grad(height, frame="left")
    with pytest.raises(TypeError, match="argument 2"):
        rj.grad(height, 2)(rj.identity())
