"""Training a rotation inside an equinox module and a flax NNX module."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from support import sample

import rotjax as rj

TARGET = sample(0)[1].as_matrix()


def misfit(rotation, gain):
    return ((rotation.params - TARGET) ** 2).sum() + (gain - 2) ** 2


def assert_trained(rotation, gain):
    matrix = np.asarray(rotation.params)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(matrix, TARGET, atol=1e-3)
    np.testing.assert_allclose(gain, 2, atol=1e-3)


@pytest.fixture
def nnx():
    return pytest.importorskip("flax.nnx")


def test_equinox():
    class Model(eqx.Module):
        mount: rj.Rotation
        gain: jax.Array
        loss: object

    model = Model(rj.RotationMatrix(np.eye(3)), jax.numpy.ones((), float), misfit)
    optimizer = rj.on_manifold(optax.adam(0.1))
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(model, state):
        gradient = eqx.filter_grad(lambda m: m.loss(m.mount, m.gain))(model)
        updates, state = optimizer.update(gradient, state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(200):
        model, state = step(model, state)
    assert_trained(model.mount, model.gain)


def test_nnx_optimizer(nnx):
    class Model(nnx.Module):
        def __init__(self):
            self.mount = nnx.Param(rj.Pose(rj.RotationMatrix(np.eye(3)), np.zeros(3)))
            self.gain = nnx.Param(jax.numpy.ones((), float))

    model = Model()
    optimizer = nnx.Optimizer(model, rj.on_manifold(optax.adam(0.1)), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        gradient = nnx.grad(lambda m: misfit(m.mount.get_value().rotation, m.gain[...]))(model)
        optimizer.update(model, gradient)

    for _ in range(200):
        step(model, optimizer)
    assert_trained(model.mount.get_value().rotation, model.gain[...])


@pytest.mark.parametrize("way", ["parameters alone", "variable inside"])
def test_nnx_models_that_hide_their_rotation_get_a_warning(nnx, way):
    class Model(nnx.Module):
        def __init__(self):
            r = rj.Quaternion([1.0, 0, 0, 0])
            if way == "parameters alone":
                self.mount = nnx.Param(r.params)
            else:
                self.mount, self.other = nnx.data(jax.tree.map(nnx.Param, r)), nnx.Param(r)

    with pytest.warns(UserWarning, match="leave the manifold"):
        nnx.Optimizer(Model(), rj.on_manifold(optax.sgd(0.1)), wrt=nnx.Param)
