"""Other people's rotations and poses, with Jacobians derived in NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
import textbook as tb
from scipy.spatial.transform import RigidTransform
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

TURN, POINT, SHIFT = np.array([[0.3, -0.5, 0.8], [1.0, 2.0, -0.5], [4.0, -1.0, 2.0]])
R, SCIPY = tb.exp(TURN), Scipy.from_rotvec(TURN)
WXYZ, POSE = SCIPY.as_quat(scalar_first=True), tb.rigid(R, SHIFT)
BODY, WORLD = -R @ tb.hat(POINT), -tb.hat(R @ POINT)
TO_MATRIX = {
    "wxyz": (WXYZ, lambda q: Scipy.from_quat(q, scalar_first=True).as_matrix()),
    "xyzw": (-SCIPY.as_quat(), lambda q: Scipy.from_quat(q).as_matrix()),
    "matrix": (R, lambda m: m),
    "dcm": (R.T, lambda c: c.T),
}


@pytest.mark.parametrize(
    "form", ["wxyz", "xyzw", "matrix", pytest.param("dcm", marks=pytest.mark.slow)]
)
def test_declared_arrays_as_argument_and_result(form):
    value, to_matrix = TO_MATRIX[form]
    with jax.enable_x64(False):  # NumPy users get float64 whatever JAX is set to
        for wrt, claim in (("body", BODY), ("world", WORLD)):
            report = rj.check_jacobian(
                lambda x: to_matrix(np.asarray(x)) @ POINT, claim, value, arg_as=form, wrt=wrt
            )
            assert report.ok and report.max_error < 1e-10, report
        rj.assert_jacobian(
            lambda x: tb.exp(POINT) @ to_matrix(np.asarray(x)),
            tb.I3,
            value,
            arg_as=form,
            result_as="matrix",
        )


@pytest.mark.slow
def test_pose_matrices_and_the_order_of_their_tangent():
    def moved(pose):
        return np.asarray(pose)[:3] @ [*POINT, 1]

    rj.assert_jacobian(moved, np.hstack([R, BODY]), POSE, arg_as="pose")
    rj.assert_jacobian(moved, np.hstack([BODY, R]), POSE, arg_as="pose", rotation_first=True)
    report = rj.check_jacobian(moved, np.hstack([BODY, R]), POSE, arg_as="pose")
    assert report.diagnosis == ("order",) and "rotation_first=True" in str(report)
    report = rj.check_jacobian(moved, np.hstack([-BODY, R]), POSE, arg_as="pose")
    assert report.diagnosis == ("sign", "order")


def test_scipy_objects_and_several_arguments():
    rj.assert_jacobian(Scipy.apply, (BODY, R), SCIPY, POINT, argnum=(0, 1))
    rj.assert_jacobian(Scipy.apply, np.hstack([R, BODY]), SCIPY, POINT, argnum=(1, 0))
    rj.assert_jacobian(Scipy.from_rotvec, tb.right, TURN)
    pose = RigidTransform.from_matrix(POSE)
    rj.assert_jacobian(lambda t: t.apply(POINT), np.hstack([R, BODY]), pose)
    with pytest.raises(ValueError, match="keeps to itself"):
        rj.check_jacobian(Scipy.apply, BODY, SCIPY, POINT, wrt="params")


@pytest.mark.slow
def test_jaxlie_objects():
    jaxlie = pytest.importorskip("jaxlie")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        rotation = jaxlie.SO3(jax.numpy.asarray(WXYZ))
        report = rj.check_jacobian(jax.jit(lambda r: r.log()), tb.right_inv(TURN), rotation)
        assert report.ok and report.autodiff == "agrees"
        pose = jaxlie.SE3.from_rotation_and_translation(rotation, SHIFT)
        rj.assert_jacobian(jax.jit(lambda t: t @ POINT), np.hstack([R, BODY]), pose)
        planar = jaxlie.SO2.from_radians(0.0)
        rj.assert_jacobian(jax.jit(lambda r: r @ POINT[:2]), [-POINT[1], POINT[0]], planar)
        # A claim about the four numbers inside is read as one.
        rj.assert_jacobian(lambda r: 2 * r.wxyz, 2 * np.eye(4), rotation)


def test_a_manifold_of_ones_own():
    positive = rj.Manifold(lambda x, d: x * np.exp(d), lambda x, y: np.log(y / x), 2)
    x = np.array([2.0, 5.0])
    rj.assert_jacobian(lambda x: x**3, 3 * np.eye(2), x, arg_as=positive, result_as=positive)
    rj.assert_jacobian(
        lambda x, k: k * x, (np.diag(3 * x), x), x, 3.0, argnum=(0, 1), arg_as=(positive, None)
    )
    assert rj.check_jacobian(lambda x: x, np.eye(2), x, arg_as=positive).verdict == "wrong"


def test_a_dataclass_with_an_object_that_has_its_own_steps():
    @dataclasses.dataclass
    class Heading:
        angle: float

        def retract(self, delta):
            return Heading(self.angle + 2 * float(delta[0]))

        def localCoordinates(self, other):
            return np.array([other.angle - self.angle]) / 2

    @dataclasses.dataclass
    class Car:
        heading: Heading
        speed: float

    claim = [[6 * np.cos(0.4), -np.sin(0.4)]]
    report = rj.check_jacobian(
        lambda c: c.speed * np.sin(c.heading.angle), claim, Car(Heading(0.4), 3)
    )
    assert [(b.argument, b.label) for b in report.blocks] == [
        ("heading", "right"),
        ("speed", "sign"),
    ]


@pytest.mark.parametrize("form", ["xyzw", "matrix", "dcm"])
def test_an_undeclared_array_is_told_what_to_declare(form):
    value, to_matrix = TO_MATRIX[form]
    try:
        text = str(rj.check_jacobian(lambda x: to_matrix(np.asarray(x)) @ POINT, BODY, value))
    except ValueError as error:
        text = str(error)
    assert f"With arg_as={form!r} the claim is right" in text


def test_an_undeclared_result_is_told_too():
    with pytest.raises(ValueError, match="With result_as='matrix' the claim is right"):
        rj.check_jacobian(tb.exp, tb.right, TURN)


@pytest.mark.slow
def test_mixed_forms_flat_states_and_the_order_of_a_pose_are_told_too():
    with pytest.raises(ValueError, match=r"m as 'matrix' or 'dcm' in arg_as; q as 'wxyz' or"):
        rj.check_jacobian(lambda m, q: m @ q[1:], np.ones((3, 6)), R, WXYZ, argnum=(0, 1))
    with pytest.raises(ValueError, match="x, which holds a quaternion, as a Manifold"):
        rj.check_jacobian(lambda x: x[:3], np.ones((3, 6)), np.r_[SHIFT, WXYZ])
    with pytest.raises(ValueError, match="arg_as='pose', rotation_first=True the claim is right"):
        rj.check_jacobian(lambda t: np.asarray(t)[:3] @ [*POINT, 1], np.hstack([BODY, R]), POSE)


def test_a_quaternion_declared_in_the_wrong_order():
    value, to_matrix = TO_MATRIX["xyzw"]
    report = rj.check_jacobian(lambda q: to_matrix(q) @ POINT, BODY, value, arg_as="wxyz")
    assert report.diagnosis == ("order",), report


def test_right_along_the_unit_sphere_is_told_from_wrong():
    def turned(q):
        return TO_MATRIX["wxyz"][1](np.asarray(q)) @ POINT

    true = BODY @ (2 * tb.product_matrix(WXYZ, 1)[:, 1:].T)
    radial = 2 * np.outer(R @ POINT, WXYZ)  # as the homogeneous quadratic form has it
    assert rj.check_jacobian(turned, true, WXYZ).ok
    assert rj.check_jacobian(turned, true + radial, WXYZ).diagnosis == ("constraint",)
    assert rj.check_jacobian(turned, radial - true, WXYZ).diagnosis == ("sign", "constraint")
    assert rj.check_jacobian(turned, true + np.roll(radial, 1, 1), WXYZ).diagnosis == ()


def test_jpl_for_hamilton():
    other = Scipy.from_rotvec(POINT).as_quat(scalar_first=True)
    claim = tb.product_matrix(other, 1)  # of other·q, which JPL writes q ⊗ other
    report = rj.check_jacobian(lambda q: tb.product_matrix(q, 1) @ other, claim, WXYZ)
    assert report.diagnosis == ("jpl",), report


def test_code_that_writes_into_its_argument():
    def normalised(v):
        v /= np.linalg.norm(v)
        return v

    given = POINT.copy()
    length = np.linalg.norm(POINT)
    rj.assert_jacobian(normalised, lambda v: (tb.I3 - np.outer(normalised(v), v)) / length, given)
    assert (given == POINT).all()


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (WXYZ, {"arg_as": "quaternion"}, "arg_as must be one of 'wxyz'"),
        (TURN, {"arg_as": "wxyz"}, r"needs a plain array of shape \(..., 4\)"),
        (2 * WXYZ, {"arg_as": "xyzw"}, "not of unit length"),
        (-R, {"arg_as": "matrix"}, "not a rotation"),
        (POSE.T, {"arg_as": "pose"}, "not a rigid transform"),
        ({"q": WXYZ}, {"arg_as": {"r": "wxyz"}}, "an entry for each part"),
        (TURN, {"argnum": (0, -1)}, "twice"),
        (object(), {}, "declare arg_as=Manifold"),
        (TURN, {"result_as": rj.Manifold(np.add, np.subtract, 2)}, "returned 3 numbers"),
    ],
)
def test_bad_declarations_are_named(value, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rj.check_jacobian(lambda x: x, np.ones((2, 3)), value, **options)
