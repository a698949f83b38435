"""GTSAM's own analytic Jacobians, each checked in one line."""

import numpy as np
import pytest

import rotjax as rj

pytestmark = pytest.mark.slow
gtsam = pytest.importorskip("gtsam")
Rot3, Pose3, NavState = gtsam.Rot3, gtsam.Pose3, gtsam.NavState

V, TWIST = np.array([0.3, -0.5, 0.8]), np.array([-0.7, 0.2, 0.4, 1.0, 2.0, -0.5])
R, A, B = Rot3.Expmap(V), Pose3.Expmap(TWIST), Pose3.Expmap(TWIST[::-1])
CAMERA = gtsam.PinholeCameraCal3_S2(A, gtsam.Cal3_S2(500, 480, 0.1, 320, 240))
LANDMARK, STATE = A.transformFrom([0.5, -0.3, 4]), NavState(A, V)


def filled(method, rows, *widths):
    """The Jacobians that a GTSAM method writes into its trailing arguments."""

    def jacobians(*args):
        blocks = [np.zeros((rows, width), order="F") for width in widths]
        method(*args, *blocks)
        return blocks

    return jacobians


def check(f, claimed, *args):
    rj.assert_jacobian(f, claimed, *args, argnum=tuple(range(len(args))))


def test_ten_jacobians():
    check(Rot3.Expmap, Rot3.ExpmapDerivative, V)
    check(Rot3.Logmap, lambda r: Rot3.LogmapDerivative(Rot3.Logmap(r)), R)
    check(Rot3.rotate, filled(Rot3.rotate, 3, 3, 3), R, V)
    check(Rot3.rotate, filled(Rot3.rotate, 2, 3, 2), R, gtsam.Unit3(TWIST[:3]))
    check(Pose3.Expmap, Pose3.ExpmapDerivative, TWIST)
    check(Pose3.Logmap, filled(Pose3.Logmap, 6, 6), A)
    check(Pose3.between, filled(Pose3.between, 6, 6, 6), A, B)
    check(Pose3.transformTo, filled(Pose3.transformTo, 3, 6, 3), A, V)
    check(CAMERA.project, lambda p: filled(CAMERA.project, 2, 6, 3)(p)[1], LANDMARK)
    check(NavState.retract, filled(NavState.retract, 9, 9, 9), STATE, np.r_[TWIST, V])


def test_mistakes_are_named_in_its_types():
    assert "left Jacobian" in str(rj.check_jacobian(Rot3.Expmap, Rot3.ExpmapDerivative(-V), V))
    world = -np.cross(np.eye(3), R.rotate(TWIST[3:]))
    assert rj.check_jacobian(Rot3.rotate, world, R, TWIST[3:]).diagnosis == ("frame",)
    assert rj.check_jacobian(Rot3.rotate, world, R, TWIST[3:], wrt="world").ok
    assert rj.check_jacobian(Pose3.Logmap, np.eye(6), A).diagnosis == ("identity",)
    inverted = -A.between(B).AdjointMap()
    assert rj.check_jacobian(Pose3.between, inverted, A, B).diagnosis == ("inverse",)


def test_a_sweep_of_compiled_code():
    rj.assert_jacobian(Pose3.transformFrom, filled(Pose3.transformFrom, 3, 6), A, V, sweep=True)
