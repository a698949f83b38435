"""Values and first and second derivatives, against mpmath and at the hard points."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import DTYPES, KINDS, assert_close, convert, each_dtype, sweep

import rotjax as rj

ANGLES = [0, *np.geomspace(1e-20, 1, 21), *np.linspace(1.1, 3.1, 30), np.pi - 1e-3, np.pi - 1e-6]
MODES = [jax.jacfwd, jax.jacrev]
KERNELS = {
    "exp": lambda v: rj.exp(v).params,
    "log": lambda q: rj.Quaternion(q).log(),
    "left_jacobian": rj.left_jacobian,
    "left_jacobian_inv": rj.left_jacobian_inv,
}


def vectors(angles):
    axes = np.random.default_rng(0).normal(size=(len(angles), 3))
    return axes * (np.array(angles) / np.linalg.norm(axes, axis=1))[:, None]


@sweep("dtype", DTYPES, quick=[np.float32])
@pytest.mark.parametrize("name", KERNELS)
def test_within_16_epsilons_to_second_order(name, dtype):
    points = vectors(ANGLES if name == "log" else [*ANGLES, 3.16, 3.17, 4.0])
    if name == "log":
        points = Scipy.from_rotvec(points).as_quat(scalar_first=True)
        points = np.concatenate([points, -points[::3]])
    points = points.astype(dtype)
    reference = exact.derivatives(getattr(exact, name), points)
    for first, second in [(jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacrev)]:
        assert exact.epsilons(KERNELS[name], points, reference, first, second).max() < 16


@each_dtype
def test_many_turns_stay_accurate(dtype):
    # About a coordinate axis the angle itself has no rounding, so the result need have none.
    points = np.outer([2 * np.pi, 7, 4 * np.pi, 100, 12345.678], [0, 1, 0]).astype(dtype)
    reference = exact.derivatives(exact.exp, points)
    assert exact.epsilons(KERNELS["exp"], points, reference).max() < 16
    assert np.linalg.norm(rj.exp(np.full(3, 1e15, dtype)).params) < 1.001


@each_dtype
def test_right_jacobians_and_tiny_entries(dtype):
    size = 1e-8 if dtype == np.float64 else 2e-4
    v = np.array([0, 0, size], dtype)
    jacobians = rj.left_jacobian, rj.left_jacobian_inv, rj.right_jacobian, rj.right_jacobian_inv
    entries = [jacobian(v)[1, 0] / size for jacobian in jacobians]
    np.testing.assert_allclose(entries, [0.5, -0.5, -0.5, 0.5], rtol=1e-6)


@each_dtype
@pytest.mark.parametrize("mode", MODES)
def test_exp_then_apply_at_zero(dtype, mode):
    jacobian = jax.jit(mode(lambda v: rj.exp(v) @ [2, -1, 3]))(np.zeros(3, dtype))
    assert jacobian.dtype == dtype
    assert_close(jacobian, [[0, 3, 1], [-3, 0, 2], [-1, -2, 0]], 1)


@sweep("outer", MODES, quick=[jax.jacfwd])
@pytest.mark.parametrize("inner", MODES)
def test_hessians_at_zero(outer, inner):
    def entry_and_squared_angle(v):
        return jnp.stack([rj.exp(v).as_matrix()[0, 0], rj.exp(v).angle() ** 2])

    for dtype in DTYPES:
        hessians = jax.jit(outer(inner(entry_and_squared_angle)))(np.zeros(3, dtype))
        assert_close(hessians, [np.diag([0, -1, -1]), 2 * np.eye(3)], 4)


def test_log_near_and_at_a_half_turn():
    assert_close(
        jax.jit(jax.jacrev(lambda v: rj.exp(v).log()))(np.array([0, 3.1415, 0])), np.eye(3)
    )
    half_turn = np.array([0.0, 0, 1, 0])
    assert_close(rj.Quaternion(half_turn).log(), [0, np.pi, 0])
    one_sided = [[0, np.pi, 0, 0], [-2, 0, 0, 0], [0, 0, 0, np.pi]]
    assert_close(jax.jit(jax.jacrev(KERNELS["log"]))(half_turn), one_sided)


# The identity and its negative, tiny angles, ties between matrix pivots, and near a half turn.
HARD_POINTS = np.array(
    [
        [1, 0, 0, 0],
        [-1, 0, 0, 0],
        [1, 1e-9, 0, -2e-9],
        [0.5, 0.5, 0.5, 0.5],
        [0.5 + 1e-7, 0.5, 0.5, 0.5],
        [0.5 - 1e-7, 0.5, 0.5, 0.5],
        [1e-2, 0.6, -0.8, 0],
        [-1e-2, 0, 0, 1],
    ]
)


@sweep("kind", KINDS, quick=["Quaternion", "MRP"])
def test_a_round_trip_has_the_derivatives_of_the_identity(kind):
    def round_trip(delta, q):
        start = rj.Quaternion(q)
        other = convert(start.retract(delta), kind)
        return start.local(other if kind != "RotationMatrix" else other.from_6d(other.as_6d()))

    jacobian = jax.jacfwd(round_trip)
    both = jax.jit(jax.vmap(lambda *args: (jacobian(*args), jax.jacfwd(jacobian)(*args))))
    first, second = both(np.zeros((len(HARD_POINTS), 3)), HARD_POINTS)
    assert_close(first, np.broadcast_to(np.eye(3), first.shape))
    assert_close(second, 0, 1e4)  # Gibbs vectors of length 100 have large second derivatives


@sweep("dtype", DTYPES, quick=[np.float32])
def test_valid_input_never_trips_debug_nans(dtype):
    def everything(q):
        r = rj.Rotation.from_wxyz(q)
        copies = r.from_matrix(r.as_matrix()), r.from_6d(r.as_6d()), r.exp(r.log())
        values = *r.as_axis_angle(), r.as_euler("ZYX"), r.as_euler("zxz"), r.as_mrp(), r.angle()
        return sum(x.sum() for x in jax.tree.leaves((copies, values)))

    locks = [[0, 0, 1, 0], [0.7071068, 0, 0.7071068, 0]]
    points = np.concatenate([HARD_POINTS, locks]).astype(dtype)
    with jax.debug_nans(True):
        assert np.isfinite(jax.jit(jax.grad(everything))(points)).all()
        for eager in (False, True):
            with jax.disable_jit(eager):
                r = rj.exp(np.array([[0, 0, 0], [0, 0.2, 0]], dtype))
                expected = [[1, 0, 0, 0], [0.995004, 0, 0.099833, 0]]
                np.testing.assert_allclose(r.params, expected, atol=1e-6)
                assert_close(r.log(), [[0, 0, 0], [0, 0.2, 0]])
