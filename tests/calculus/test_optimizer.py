"""Ordinary optax loops, with `on_manifold` as the only change."""

import jax
import numpy as np
import optax
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import KINDS, assert_close, convert, sample

import rotjax as rj


def one_step(optimizer, loss, params):
    optimizer = rj.on_manifold(optimizer)
    updates, _ = optimizer.update(jax.grad(loss)(params), optimizer.init(params), params)
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), optax.adam(0.1)])
def test_one_step_turns_by_the_rate(optimizer):
    def loss(r):
        return r.angle_to(rj.Quaternion([np.cos(0.5), 0, 0, np.sin(0.5)])) ** 2 / 2

    run = jax.jit(lambda r: (rj.grad(loss)(r), one_step(optimizer, loss, r)))
    gradient, r = run(rj.identity())
    assert_close(gradient, [0, 0, -1])
    np.testing.assert_allclose(r.params, [np.cos(0.05), 0, 0, np.sin(0.05)], atol=1e-8)


def test_every_representation_takes_the_same_step():
    start, reference = sample(0, (), np.float32)
    params = {kind: convert(start, kind) for kind in KINDS}
    params["shadow"] = params["MRP"].shadow()
    params["locked"] = rj.EulerAngles(np.zeros(3, np.float32), "ZXZ")

    def loss(params):
        return sum(r.as_matrix()[2, 1] for r in params.values())

    stepped = jax.jit(lambda x: one_step(optax.sgd(0.1), loss, x))(params)
    assert_close(stepped.pop("locked").as_matrix(), Scipy.from_rotvec([-0.1, 0, 0]).as_matrix())
    step = Scipy.from_rotvec(-0.1 * np.cross([0, 1, 0], reference.as_matrix()[2]))
    for r in stepped.values():
        assert r.dtype == np.float32
        assert_close(r.as_matrix(), (reference * step).as_matrix())


def test_lbfgs_with_its_stored_gradient():
    target = sample(1)[1].as_matrix()

    def loss(pose, offset):
        return ((pose.rotation.params - target) ** 2).sum() + (
            (pose.translation - offset) ** 2
        ).sum()

    optimizer = rj.on_manifold(optax.lbfgs())

    def step(carry, _):
        pose, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(pose, 2.0, state=state)
        updates, state = optimizer.update(
            grad, state, pose, value=value, grad=grad, value_fn=loss, offset=2.0
        )
        return (optax.apply_updates(pose, updates), state), None

    start = rj.Pose(rj.RotationMatrix(np.eye(3)), np.zeros(3))
    (pose, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=15)
    np.testing.assert_allclose(pose.rotation.params, target, atol=1e-7)
    np.testing.assert_allclose(pose.translation, 2, atol=1e-7)


def test_misuse_is_explained():
    r, optimizer = rj.identity(), rj.on_manifold(optax.sgd(0.1))
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(r, optimizer.init(r))
    with pytest.raises(TypeError, match=r"output of jax\.grad"):
        optimizer.update(np.zeros(3), optimizer.init(r), r)
