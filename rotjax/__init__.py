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
from rotjax.geometry.charts import from_chart, gimbal_lock_distance, second_euler_solution, to_chart
from rotjax.geometry.euler import EulerAngles
from rotjax.geometry.gibbs import Gibbs
from rotjax.geometry.group import concatenate, stack
from rotjax.geometry.interpolation import remove_sign_flips, resample, slerp
from rotjax.geometry.matrix import RotationMatrix
from rotjax.geometry.mrp import MRP
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion, hamilton_matrix_wxyz, jpl_matrix_xyzw
from rotjax.geometry.rotation import Rotation
from rotjax.geometry.rotation_vector import RotationVector
from rotjax.logs import LogError, SensorLog, read_log
from rotjax.motion.earth import (
    earth_frame,
    earth_rate,
    ecef_to_geodetic,
    geodetic_to_ecef,
    local_frame,
    transport_rate,
)
from rotjax.motion.integrate import integrate_gyro, integrate_rate_function
from rotjax.motion.kinematics import angular_velocity, inertial_motion, mean_rates
from rotjax.motion.orbit import horizon_angles, orbit_frame
from rotjax.motion.rigid_body import angular_acceleration, integrate_rigid_body
from rotjax.motion.simulate import (
    simulate_attitude_sensor,
    simulate_gyro,
    simulate_horizon_sensor,
    simulate_imu,
    simulate_vector_sensor,
)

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
    "angular_acceleration",
    "angular_velocity",
    "concatenate",
    "earth_frame",
    "earth_rate",
    "ecef_to_geodetic",
    "exp",
    "from_chart",
    "geodetic_to_ecef",
    "gimbal_lock_distance",
    "hamilton_matrix_wxyz",
    "hat",
    "horizon_angles",
    "identity",
    "inertial_motion",
    "integrate_gyro",
    "integrate_rate_function",
    "integrate_rigid_body",
    "jpl_matrix_xyzw",
    "left_jacobian",
    "left_jacobian_inv",
    "local",
    "local_frame",
    "mean_rates",
    "orbit_frame",
    "random",
    "read_log",
    "remove_sign_flips",
    "resample",
    "retract",
    "right_jacobian",
    "right_jacobian_inv",
    "second_euler_solution",
    "simulate_attitude_sensor",
    "simulate_gyro",
    "simulate_horizon_sensor",
    "simulate_imu",
    "simulate_vector_sensor",
    "slerp",
    "stack",
    "to_chart",
    "transport_rate",
    "vee",
]
