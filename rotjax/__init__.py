"""Differentiable 3D rotations, solvers and attitude filters for JAX."""

from rotjax.calculus.tangent import local, retract
from rotjax.geometry.algebra import (
    hat,
    left_jacobian,
    left_jacobian_inv,
    right_jacobian,
    right_jacobian_inv,
    vee,
)
from rotjax.geometry.euler import EulerAngles
from rotjax.geometry.gibbs import Gibbs
from rotjax.geometry.group import concatenate, stack
from rotjax.geometry.matrix import RotationMatrix
from rotjax.geometry.mrp import MRP
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion, hamilton_matrix_wxyz, jpl_matrix_xyzw
from rotjax.geometry.rotation import Rotation
from rotjax.geometry.rotation_vector import RotationVector
from rotjax.logs import LogError, SensorLog, read_log

identity = Rotation.identity
random = Rotation.random
exp = Rotation.exp

__all__ = [
    "MRP",
    "EulerAngles",
    "Gibbs",
    "LogError",
    "Pose",
    "Quaternion",
    "Rotation",
    "RotationMatrix",
    "RotationVector",
    "SensorLog",
    "concatenate",
    "exp",
    "hamilton_matrix_wxyz",
    "hat",
    "identity",
    "jpl_matrix_xyzw",
    "left_jacobian",
    "left_jacobian_inv",
    "local",
    "random",
    "read_log",
    "retract",
    "right_jacobian",
    "right_jacobian_inv",
    "stack",
    "vee",
]
