"""Conventions, the textbooks' matrices, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kstest
from support import assert_close, each_dtype, sample

import rotjax as rj

AXIS, ANGLE = np.array([2.0, -1, 2]) / 3, 0.7


def test_the_textbook_euler_matrices():
    angles = np.array([0.3, 1.1, -0.8])
    (s1, s2, s3), (c1, c2, c3) = np.sin(angles), np.cos(angles)
    one_two_three = rj.EulerAngles(angles, "XYZ")
    dcm = [
        [c2 * c3, c1 * s3 + s1 * s2 * c3, s1 * s3 - c1 * s2 * c3],
        [-c2 * s3, c1 * c3 - s1 * s2 * s3, s1 * c3 + c1 * s2 * s3],
        [s2, -s1 * c2, c1 * c2],
    ]
    assert_close(one_two_three.as_dcm(), dcm)
    assert_close(one_two_three.rate_matrix(), [[c2 * c3, s3, 0], [-c2 * s3, c3, 0], [s2, 0, 1]])
    three_one_three = rj.EulerAngles(angles, "ZXZ")
    dcm = [
        [c3 * c1 - s3 * c2 * s1, s1 * c3 + c2 * s3 * c1, s2 * s3],
        [-c1 * s3 - c3 * c2 * s1, -s1 * s3 + c3 * c2 * c1, s2 * c3],
        [s1 * s2, -s2 * c1, c2],
    ]
    assert_close(three_one_three.as_dcm(), dcm)
    assert_close(
        three_one_three.rate_matrix("world"), [[0, c1, s1 * s2], [0, s1, -c1 * s2], [1, 0, c2]]
    )


def test_axis_angle_matrix_and_its_derivative():
    def dcm(angle):
        return rj.Rotation.from_axis_angle(AXIS, angle).as_dcm()

    cross, c, s = np.asarray(rj.hat(AXIS)), np.cos(ANGLE), np.sin(ANGLE)
    expected = c * np.eye(3) + (1 - c) * np.outer(AXIS, AXIS) - s * cross
    assert_close(dcm(ANGLE), expected)
    assert_close(jax.jit(jax.jacfwd(dcm))(ANGLE), -cross @ expected)
    assert_close(rj.vee(cross + np.ones((3, 3))), AXIS)
    gibbs = np.tan(ANGLE / 2)
    cayley = np.linalg.solve(np.eye(3) + gibbs * cross, np.eye(3) - gibbs * cross)
    assert_close(rj.Gibbs(gibbs * AXIS).as_dcm(), cayley)


def test_product_matrices():
    (p, _), (q, _) = sample(1), sample(2)
    assert_close(rj.hamilton_matrix_wxyz(p.params) @ q.params, (p @ q).params)
    assert_close(rj.hamilton_matrix_wxyz(q.params, "right") @ p.params, (p @ q).params)
    xyzw = np.asarray(q.as_xyzw())
    vector, w = xyzw[:3], xyzw[3]
    for side, sign in [("left", -1), ("right", 1)]:
        block = w * np.eye(3) + sign * np.cross(np.eye(3), vector)
        assert_close(
            rj.jpl_matrix_xyzw(xyzw, side), np.block([[block, vector[:, None]], [-vector, w]])
        )
    jpl_rotation = rj.jpl_matrix_xyzw(xyzw, "right").T @ rj.jpl_matrix_xyzw(xyzw)
    assert_close(jpl_rotation[:3, :3], rj.Rotation.from_xyzw(xyzw).as_dcm())
    assert_close((rj.Quaternion([0, 1, 0, 0]) @ rj.Quaternion([0, 0, 1, 0])).params, [0, 0, 0, 1])


def test_component_orders_and_the_tangent_scale():
    for r in (rj.Rotation.from_wxyz([0.8, 0, 0, 0.6]), rj.Rotation.from_xyzw([0, 0, 0.6, 0.8])):
        assert type(r) is rj.Quaternion
        assert_close(r @ [1, 0, 0], [0.28, 0.96, 0])
        assert_close(r.inv() @ [1, 0, 0], [0.28, -0.96, 0])
        assert_close(r.as_xyzw(), [0, 0, 0.6, 0.8])
    assert_close(rj.identity().retract([0, 0, 0.2]).params, [np.cos(0.1), 0, 0, np.sin(0.1)])
    joined = rj.stack([rj.exp([0, 0, 0.2]), rj.exp([0.4, 0, 0])])
    assert_close(joined.log(), [[0, 0, 0.2], [0.4, 0, 0]])


@each_dtype
def test_a_quaternion_of_any_length_is_a_rotation_in_its_own_dtype(dtype):
    cycle = [[0, 0, 1], [1, 0, 0], [0, 1, 0]]
    for r in (rj.Quaternion(np.full(4, 3, dtype)), rj.Rotation.from_wxyz(np.full(4, 1e-30, dtype))):
        assert r.as_matrix().dtype == (r @ [1, 0, 0]).dtype == dtype
        assert_close(r.as_matrix(), cycle)
        assert_close(r @ [1, 0, 0], [0, 1, 0])
    assert rj.Quaternion([1, 0, 0, 0]).dtype == np.float64


def test_a_half_turn_from_its_matrix():
    r = rj.Rotation.from_matrix([[-0.28, -0.96, 0], [-0.96, 0.28, 0], [0, 0, -1]])
    sign = np.sign(r.params[1])
    assert_close(sign * r.params, [0, 0.6, -0.8, 0])
    assert_close(sign * r.log(), [0.6 * np.pi, -0.8 * np.pi, 0])


@pytest.mark.parametrize("angle", [5e-5, 3.1414])
def test_float32_distance_keeps_its_digits(angle):
    turned = rj.exp(np.float32([0, 0, angle]))
    assert rj.identity(dtype=np.float32).angle_to(turned) == pytest.approx(angle, rel=3e-7)


@pytest.mark.parametrize("kind", [rj.Quaternion, rj.RotationMatrix])
def test_float32_rotates_at_full_precision(kind):
    r, far = kind.exp(np.float32([0, 0, 0.3])), np.float32([7000, 0, 0])
    np.testing.assert_allclose(r @ far, [6687.355, 2068.641, 0], atol=2e-3)
    assert "dot_general" not in str(jax.make_jaxpr(lambda r: r @ r @ far)(r))


def test_the_mrp_shadow_is_the_same_rotation():
    p, reference = sample(3, (5,), kind="MRP")
    assert (np.linalg.norm(p.shadow().params, axis=1) > 1).all()
    assert_close(p.shadow().as_matrix(), reference.as_matrix())
    assert_close(p.shadow().as_mrp(), p.params)


def test_random_rotations_are_uniform():
    angles = np.asarray(rj.random(jax.random.key(0), 4000).angle())
    assert kstest(angles, lambda x: (x - np.sin(x)) / np.pi).pvalue > 0.01


WRONG_VALUES = [
    (rj.Rotation.from_wxyz, [1, 0, 0, 0], [0, 0, 0, 0], "non-zero length"),
    (rj.Rotation.from_xyzw, [1, 0, 0, 0], [np.inf, 0, 0, 0], "finite"),
    (rj.Rotation.from_matrix, np.eye(3), np.diag([1, -1, 1]), "mirrors"),
    (rj.Rotation.from_matrix, np.eye(3), [[1, 1, 0], [0, 1, 0], [0, 0, 1]], "shears"),
    (rj.Rotation.from_dcm, np.eye(3), 1.01 * np.eye(3), "scales"),
    (rj.Rotation.from_6d, [1, 0, 0, 0, 1, 0], [1, 2, 3, 2, 4, 6], "parallel"),
    (lambda axis: rj.Rotation.from_axis_angle(axis, 1), AXIS, [0, 0, 0], "non-zero"),
    (rj.Gibbs.from_wxyz, [1, 0, 0, 0], [0, 1, 0, 0], "half turn"),
    (lambda p: rj.MRP(p).shadow(), AXIS, [0, 0, 0], "no MRP shadow"),
]


@pytest.mark.parametrize(("make", "right", "wrong", "cause"), WRONG_VALUES)
def test_a_wrong_value_raises_or_is_nan_under_jit(make, right, wrong, cause):
    both = np.array([right, wrong], float)
    with pytest.raises(ValueError, match=rf"{cause}.*index \(1,\)"):
        make(both)
    assert np.isnan(jax.jit(make)(both).params).any(axis=1).tolist() == [False, True]


ONE = rj.identity()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rj.Quaternion(np.ones(8)), ValueError, r"wxyz must .* \(..., 4\), got \(8,\)"),
        (lambda: rj.exp(jnp.ones(3, jnp.bfloat16)), TypeError, "vector must hold float32"),
        (lambda: rj.exp("abc"), TypeError, "vector must hold"),
        (lambda: rj.exp(ONE), TypeError, "Quaternion is not an array"),
        (lambda: ONE.as_euler("XYz"), ValueError, "seq must be three letters"),
        (lambda: ONE.as_euler("XXY"), ValueError, "twice in a row"),
        (lambda: ONE.to(rj.EulerAngles), TypeError, "pass seq="),
        (lambda: ONE.retract([0, 0, 1], "left"), ValueError, "frame must be one of 'body'"),
        (lambda: ONE.local([1, 0, 0, 0]), TypeError, "other must be of type Rotation"),
        (lambda: rj.identity(2) @ np.ones((3, 3)), ValueError, r"rotation \(2,\), vector \(3,\)"),
        (lambda: rj.stack([ONE, ONE.to(rj.MRP)]), TypeError, "share one type"),
        (lambda: np.eye(3) @ ONE, TypeError, "unsupported operand"),
    ],
)
def test_a_wrong_shape_type_or_option_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
