"""A CPU gets other forms of the basic operations for hundreds, and for thousands, of rotations."""

import jax
import numpy as np
import pytest
from support import assert_close, sample

import rotjax as rj

each_size = pytest.mark.parametrize("shape", [(20, 15), (9000,)])


@each_size
def test_values_are_scipy_s(shape):
    ours, theirs = sample(0, shape, np.float32)
    matrices = np.float32(theirs.as_matrix())
    assert_close(ours.as_matrix(), matrices)
    assert_close(rj.exp(np.float32(theirs.as_rotvec())).as_matrix(), matrices)
    assert_close(rj.Rotation.from_matrix(matrices).as_matrix(), matrices)


@each_size
def test_first_and_second_derivatives_follow_the_closed_form(shape):
    """Along its own axis, a rotation vector φ turns a point p at the rate φ × p."""
    _, rotations = sample(1, shape)
    rotvec, point = rotations.as_rotvec(), np.array([0.3, -1.0, 2.0])

    def gradient(scale):
        return jax.grad(lambda x: rj.exp(x[..., None] * rotvec).apply(point).sum())(scale)

    first, second = jax.jit(lambda x: jax.jvp(gradient, (x,), (x,)))(np.ones(shape))
    velocity = np.cross(rotvec, rotations.as_matrix() @ point)
    assert_close(first, velocity.sum(-1))
    assert_close(second, np.cross(rotvec, velocity).sum(-1))
