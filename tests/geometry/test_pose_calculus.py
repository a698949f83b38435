"""Pose in the tangent calculus, the Jacobian checker and least squares."""

import jax
import numpy as np
import optax
from scipy.spatial.transform import RigidTransform
from support import assert_close

import rotjax as rj

TRUTH = RigidTransform.from_exp_coords([0.4, -0.9, 0.6, 1.0, 2.0, -0.5])
POSE = rj.Pose(rj.Quaternion(TRUTH.rotation.as_quat(scalar_first=True)), TRUTH.translation)
POINTS = np.random.default_rng(1).normal(size=(4, 3))
MATRIX = TRUTH.rotation.as_matrix()


def point_jacobian(point):
    """Of R·x + t by a step in the body frame: R [1, −x^×]."""
    return MATRIX @ np.hstack([np.eye(3), np.cross(point, np.eye(3))])


def test_autodiff_and_the_checker_agree_with_the_closed_form():
    def moved(pose):
        return pose @ POINTS[0]

    claimed = point_jacobian(POINTS[0])
    with jax.disable_jit():  # quicker than compiling for one call
        assert_close(rj.jacobian(moved)(POSE), claimed)
    report = rj.check_jacobian(moved, claimed, POSE)
    assert report.ok and report.autodiff == "agrees"


def test_least_squares_finds_a_pose_and_its_covariance():
    solution = rj.least_squares(
        lambda pose: pose @ POINTS - TRUTH.apply(POINTS), rj.Pose.identity()
    )
    assert solution.converged
    np.testing.assert_allclose(solution.value.as_matrix(), TRUTH.as_matrix(), atol=1e-9)
    jacobian = np.vstack([point_jacobian(point) for point in POINTS])
    np.testing.assert_allclose(
        solution.covariance(), np.linalg.inv(jacobian.T @ jacobian), atol=1e-8
    )


def test_an_optimiser_steps_a_poses_rotation_and_translation():
    optimizer = rj.on_manifold(optax.sgd(0.1))

    @jax.jit
    def step(pose):
        gradient = jax.grad(lambda p: (p @ POINTS[0])[2])(pose)
        updates, _ = optimizer.update(gradient, optimizer.init(pose), pose)
        return optax.apply_updates(pose, updates).as_matrix()

    turned = TRUTH.rotation * TRUTH.rotation.from_rotvec(-0.1 * point_jacobian(POINTS[0])[2, 3:])
    lowered = TRUTH.translation - [0, 0, 0.1]
    assert_close(step(POSE), RigidTransform.from_components(lowered, turned).as_matrix())
