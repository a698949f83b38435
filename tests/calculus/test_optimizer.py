"""Ordinary optax loops, with `on_manifold` as the only change."""

import equinox as eqx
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


START, TARGET = sample(2)[0], sample(3)[1].as_matrix()


def distance(r):
    return ((r.as_matrix() - TARGET) ** 2).sum()


def train(optimizer, loss, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda x: jax.lax.scan(step, (x, optimizer.init(x)), length=steps)[0])(params)


def test_frozen_rotations_keep_their_parameters_exactly():
    frozen = [rj.EulerAngles([7.0, 2.0, 0.3], "ZYX"), rj.Quaternion([2.0, 1, 0, 0])]
    optimizer = rj.on_manifold(optax.set_to_zero())
    after, _ = train(optimizer, lambda rs: sum(r.params.sum() for r in rs), frozen, 2)
    for old, new in zip(frozen, after, strict=True):
        np.testing.assert_array_equal(new.params, old.params)


@pytest.mark.slow
def test_steps_keep_to_the_branch_of_the_parameters():
    start = rj.EulerAngles([7.0, 2.0, 0.3], "ZYX")
    goal = np.array([7.2, 2.1, 0.5])
    optimizer = rj.on_manifold(optax.sgd(0.02))
    after, _ = train(optimizer, lambda r: ((r.params - goal) ** 2).sum(), start, 1000)
    np.testing.assert_allclose(after.params, goal, atol=1e-6)


@pytest.mark.parametrize("way", ["partition", "no gradient", "labels outside"])
def test_rotations_without_a_leaf_are_skipped(way):
    params = {"free": rj.RotationMatrix(np.eye(3)), "held": rj.Pose(START, np.zeros(3))}
    optimizer, gradient = rj.on_manifold(optax.sgd(0.1)), jax.tree.map(np.zeros_like, params)
    gradient["free"] = rj.RotationMatrix(np.outer([0.0, 1, 0], [1, 0, 0]))
    known = params
    if way == "labels outside":
        parts = {"free": optimizer, "held": optax.set_to_zero()}
        optimizer = optax.multi_transform(parts, {"free": "free", "held": "held"})
    else:
        known, gradient = (eqx.filter(x, {"free": True, "held": False}) for x in (params, gradient))
    given = known if way == "partition" else params
    updates, _ = jax.jit(optimizer.update)(gradient, optimizer.init(known), given)
    after = eqx.apply_updates(params, updates)
    assert_close(after["free"].params, Scipy.from_rotvec([0, 0, -0.1]).as_matrix())
    np.testing.assert_array_equal(after["held"].rotation.params, START.params)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adafactor(0.02),
        pytest.param(optax.lamb(optax.linear_schedule(0.05, 0, 200)), marks=pytest.mark.slow),
        pytest.param(
            optax.chain(optax.adaptive_grad_clip(0.2), optax.sgd(0.1)), marks=pytest.mark.slow
        ),
    ],
)
def test_optimisers_that_read_the_size_get_there(optimizer):
    after, _ = train(rj.on_manifold(optimizer), distance, START, 200)
    np.testing.assert_allclose(
        Scipy.from_quat(np.array(after.as_xyzw())).as_matrix(), TARGET, atol=0.05
    )


@pytest.mark.parametrize(
    ("optimizer", "width"),
    [
        (optax.adamw(0.1), 3),
        (optax.lbfgs(), 3),
        (optax.lars(0.1), 4),
        (optax.MultiSteps(optax.fromage(0.1), 2), 4),
        (optax.lamb(optax.linear_schedule(0, 0.1, 10)), 4),
    ],
)
def test_only_such_optimisers_see_a_fourth_entry(optimizer, width):
    with jax.numpy_dtype_promotion("standard"):
        state = jax.eval_shape(rj.on_manifold(optimizer).init, START)
    assert state.travelled[0].shape == (width,)


@pytest.mark.slow
def test_weight_decay_leaves_an_unmoved_rotation_where_it_started():
    optimizer = rj.on_manifold(optax.lamb(0.1, weight_decay=0.5))
    after, _ = train(optimizer, lambda r: 0.0, START, 5)
    np.testing.assert_array_equal(after.params, START.params)
