"""Whatever f looks at, the tangent calculus gives f's own value and derivative, or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close

import rotjax as rj
from rotjax.calculus.stand_in import call_with_stand_ins, with_stand_ins

V, W = np.array([0.7, -1.3, 2.1]), np.array([0.2, 0.9, -0.4])
SECOND_SOLUTION = rj.EulerAngles([7.0, 2.0, -0.3], "ZYX")
LOCKED = rj.EulerAngles([0.3, 0.0, 0.2], "ZXZ")
UNUSUAL = {
    "second solution": SECOND_SOLUTION,
    "gibbs": rj.Gibbs([0.3, -2.0, 0.5]),
    "shadow": rj.MRP([1.0, -2.0, 0.5]),
    "beyond a half turn": rj.RotationVector([3.0, -2.0, 1.5]),
    "half turn": rj.MRP([0.0, -0.6, 0.8]),
    "long quaternion": rj.Quaternion([-2.0, 1.0, 0.5, 0.3]),
}


def height(r):
    return (W * (r @ V)).sum()


def rebuilt(r, leaf):
    return jax.tree.unflatten(jax.tree.structure(r), [leaf])


def leaf(r):
    return jax.tree.leaves(r)[0]


def twice(r):
    return jax.tree.map(lambda *x: jnp.stack(x), r, r)


with_own_rule = jax.custom_jvp(height)
with_own_rule.defjvp(lambda primals, tangents: (height(*primals), tangents[0].params.sum()))

USES = {
    "map": lambda r: height(jax.tree.map(lambda x: x / 2, r)),
    "reverse": lambda r: height(jax.tree.map(lambda x: x[::-1], r)),
    "transpose": lambda r: height(jax.tree.map(lambda x: x.T, r.broadcast_to((3,)))[0]),
    "gather": lambda r: height(jax.tree.map(lambda x: x[np.array([1, 0, 2])], r)),
    "ravel": lambda r: (ravel_pytree(r)[0] ** 2).sum(),
    "return": leaf,
    "rebuild": lambda r: height(rebuilt(r, r.params)),
    "jit": jax.jit(lambda r: leaf(r).sum()),
    "carry": lambda r: lax.scan(lambda x, _: (leaf(r), x.sum()), V, length=2)[1],
    "steps": lambda r: lax.scan(lambda x, row: (x + row, None), 0.0, leaf(r))[0],
    "while": lambda r: lax.while_loop(lambda x: x[0] > 9, lambda x: leaf(r), V).sum(),
    "cond": lambda r: lax.cond(height(r) > 0, lambda: leaf(r), lambda: V).sum(),
    "mix": lambda r: height(lax.cond(height(r) > 0, lambda: r, lambda: LOCKED)),
    "inner grad": lambda r: leaf(jax.grad(height)(r)),
    "custom rule": with_own_rule,
}
PASSES_ON = {
    "jit": jax.jit(height),
    "vmap": lambda r: jax.vmap(lambda x: height(x[0]), 1)(twice(r)[None])[0],
    "scan": lambda r: height(lax.scan(lambda x, y: (y, x), r.inv(), twice(r))[0]),
    "while": lambda r: height(lax.while_loop(lambda x: height(x) > 9, lambda x: x.inv(), r)),
    "cond": lambda r: lax.cond(height(r) > 9, height, jax.checkpoint(height), r),
    "index": lambda r: height(jax.tree.map(lambda x: x[np.array([1, 0])][0], twice(r))),
    "stack": jax.jit(lambda r: height(rj.stack([LOCKED, r])[1])),
    "set": jax.jit(lambda r: height(LOCKED[None].at[0].set(rj.where(True, r, LOCKED))[0])),
    "mean": jax.jit(lambda r: height(rj.mean(twice(r)))),
    "pose": lambda r: jax.jit(lambda pose: height(pose.rotation))(rj.Pose(r, V)),
}


def gets_a_stand_in(f):
    calls = []

    def watched(r):
        calls.append(jax.tree.structure(r) != jax.tree.structure(LOCKED))
        return f(r)

    jax.eval_shape(lambda r: call_with_stand_ins(watched, with_stand_ins(r)), LOCKED)
    return calls[-1]


@pytest.mark.parametrize("name", [*USES, *(f"{name} only" for name in PASSES_ON)])
def test_only_functions_that_pass_leaves_on_get_stand_ins(name):
    f = USES.get(name) or PASSES_ON[name.removesuffix(" only")]
    assert gets_a_stand_in(f) == (name not in USES)


@pytest.mark.parametrize("name", UNUSUAL)
def test_f_sees_the_parameters_as_given(name):
    r = UNUSUAL[name]

    def by_attribute(x):
        assert type(x) is type(r)
        return x.params

    def both(r):
        squares = rj.value_and_grad(lambda x: (leaf(x) ** 2).sum())(r)
        return rj.jacobian(lambda x: (by_attribute(x), x), has_aux=True)(r), squares

    (jacobian, seen), (value, gradient) = jax.jit(both)(r)
    params, expected = np.asarray(r.params), np.linalg.pinv(jax.jit(lambda: r.rate_matrix())())
    assert jax.tree.structure(seen) == jax.tree.structure(r)
    np.testing.assert_array_equal(seen.params, params)
    assert_close(jacobian, expected)
    assert_close(value, params @ params)
    assert_close(gradient, 2 * params @ expected)


def angles_after(delta):
    """SECOND_SOLUTION's angles after a body turn, by SciPy."""
    turned = Scipy.from_euler("ZYX", np.array(SECOND_SOLUTION.params)) * Scipy.from_rotvec(delta)
    yaw, pitch, roll = turned.as_euler("ZYX")
    return np.array([yaw + 3 * np.pi, np.pi - pitch, roll - np.pi])


def test_mapping_over_the_leaves_against_differences():
    def reference(delta):
        return W @ Scipy.from_euler("ZYX", angles_after(delta) / 2).apply(V)

    value, gradient = jax.jit(rj.value_and_grad(USES["map"]))(SECOND_SOLUTION)
    assert_close(value, reference(np.zeros(3)))
    differences = [(reference(h) - reference(-h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("read", [leaf, lambda r: lax.map(lambda x: x.params, r[None])[0]])
def test_second_derivatives_of_the_parameters(read):
    steps = 1e-4 * np.eye(3)
    differences = [
        [
            angles_after(a + b) - angles_after(a - b) - angles_after(b - a) + angles_after(-a - b)
            for a in steps
        ]
        for b in steps
    ]
    hessian = jax.jit(rj.hessian(read))(SECOND_SOLUTION)
    np.testing.assert_allclose(hessian, np.transpose(differences) / 4e-8, atol=1e-5)


@pytest.mark.slow
def test_passing_on_is_exact_at_gimbal_lock():
    def every_way(r):
        return [f(r) for name, f in PASSES_ON.items() if name in ("vmap", "cond", "stack", "set")]

    gradients = np.array(jax.jit(rj.jacobian(every_way))(LOCKED))
    back = Scipy.from_euler("ZXZ", np.array(LOCKED.params)).inv().apply(W)
    assert_close(gradients, np.broadcast_to(np.cross(V, back), gradients.shape))
    outer = np.outer(V, back)
    hessian = jax.jit(rj.hessian(lambda r: lax.map(lambda x: height(x.inv().inv()), r[None])[0]))(
        LOCKED
    )
    assert_close(hessian, (outer + outer.T) / 2 - np.trace(outer) * np.eye(3))


@pytest.mark.slow
def test_eager_calls_at_gimbal_lock_may_branch_but_not_use_the_angles():
    gradient = rj.grad(lambda r: height(r.inv().inv()) if r.angle() < 1 else 0.0)(LOCKED)
    assert_close(gradient, np.cross(V, np.asarray(LOCKED.as_dcm()) @ W))
    for f in USES["map"], lambda r: r.params[0]:
        with pytest.raises(ValueError, match="gimbal lock"):
            rj.grad(f)(LOCKED)


def test_traced_angles_at_gimbal_lock_have_no_finite_derivative():
    assert not np.isfinite(jax.jit(rj.grad(lambda r: leaf(r)[0]))(LOCKED)).any()


@pytest.mark.slow
def test_least_squares_keeps_to_the_branch_of_its_start():
    starts = [UNUSUAL[name] for name in ("second solution", "shadow", "beyond a half turn")]
    targets = [np.asarray(r.params) + 0.2 for r in starts]
    fit = rj.least_squares(lambda rs: jnp.stack(jax.tree.leaves(rs)) - np.stack(targets), starts)
    assert fit.converged
    np.testing.assert_allclose([r.params for r in fit.value], targets, atol=1e-9)
