"""A claim about NumPy code, checked at all the hard points."""

import numpy as np
import pytest
import textbook as tb
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

TURN, POINT = np.array([0.3, -0.5, 0.8]), np.array([1.0, 2.0, -0.5])


def turned(v):
    return tb.exp(v) @ POINT


def slope(v):
    return -tb.exp(v) @ tb.hat(POINT) @ tb.right(v)


@pytest.mark.slow
def test_a_right_claim_passes_and_jumps_are_passed_over():
    report = rj.check_jacobian(
        tb.log, lambda m: tb.right_inv(tb.log(m)), tb.exp(TURN), arg_as="matrix", sweep=True
    )
    passed_over = [name for name, verdict in report.points if verdict != "right"]
    assert report.ok and len(report.points) > 20, report
    assert passed_over and all("half turn" in name for name in passed_over)


def test_a_claim_with_a_wrong_small_angle_branch():
    def claim(v):
        return slope(v) * (2 if v @ v < 1e-20 else 1)

    assert rj.check_jacobian(turned, claim, TURN).ok
    report = rj.check_jacobian(turned, claim, TURN, sweep=True)
    wrong = [name for name, verdict in report.points if verdict == "wrong"]
    assert wrong == ["identity (zero)", "negated identity", "tiny angle 1e-12"]
    assert report.verdict == "wrong" and report.diagnosis == ("scale",)


def test_a_claim_that_divides_by_zero():
    with pytest.raises(AssertionError, match="Wrong at: identity"):
        rj.assert_jacobian(turned, lambda v: slope(v) * (v @ v) / (v @ v), TURN, sweep=True)


@pytest.mark.parametrize("follows_the_branch", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_function_with_a_wrong_small_angle_branch(follows_the_branch):
    def f(v):
        return turned(2 * v if v @ v < 1e-10 else v)

    def claim(v):
        return 2 * slope(2 * v) if follows_the_branch and v @ v < 1e-10 else slope(v)

    report = rj.check_jacobian(f, claim, TURN, sweep=True)
    assert not report.ok and "branch" in str(report), report


@pytest.mark.parametrize("at_zero", [lambda: POINT * np.nan, lambda: 1.1 * POINT, lambda: 1 / 0])
def test_a_function_with_a_hole(at_zero):
    report = rj.check_jacobian(
        lambda v: turned(v) if v.any() else at_zero(), slope, TURN, sweep=True
    )
    assert report.verdict == "undecided" and "At identity (zero)" in str(report), report
    assert "smooth around this point" in report.undecided


def test_poles_and_kinks_are_passed_over():
    def by_angles(r):
        _, pitch, roll = r.as_euler("ZYX")
        sine, cosine = np.sin(roll), np.cos(roll)
        yaw = np.array([0, sine, cosine]) / np.cos(pitch)
        return np.array([yaw, [0, cosine, -sine], np.sin(pitch) * yaw + [1, 0, 0]])

    start = Scipy.from_rotvec(TURN)
    report = rj.check_jacobian(lambda r: r.as_euler("ZYX"), by_angles, start, sweep=True)
    assert report.ok and ("gimbal lock (90° about y)", "undecided") in report.points, report
    rj.assert_jacobian(np.linalg.norm, lambda v: v / np.linalg.norm(v), TURN, sweep=True)


@pytest.mark.slow
def test_two_rotations_also_meet_at_hard_relative_angles():
    def claim(a, b):
        error = (a.inv() * b).as_rotvec()
        return -tb.left_inv(error), tb.right_inv(error) * (np.linalg.norm(error) < 3.14)

    a, b = Scipy.from_rotvec(TURN), Scipy.from_rotvec(POINT)
    report = rj.check_jacobian(
        lambda a, b: (a.inv() * b).as_rotvec(), claim, a, b, argnum=(0, 1), sweep=True
    )
    assert ("0.0001 short of a half turn, relative", "wrong") in report.points, report


def test_a_quaternion_in_a_flat_state_visits_the_identity():
    def claim(x):
        return np.eye(7) * (2 if x[3] == 1 else 1)

    state = np.r_[POINT, 0.5, 0.5, -0.5, 0.5]
    report = rj.check_jacobian(np.array, claim, state, sweep=True)
    assert ("identity (zero)", "wrong") in report.points, report


def test_an_array_cannot_be_swept():
    with pytest.raises(TypeError, match="claimed must be a function"):
        rj.check_jacobian(turned, slope(TURN), TURN, sweep=True)
