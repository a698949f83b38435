"""Differentiable 3D rotations, solvers and attitude filters for JAX."""

from rotjax import _stored
from rotjax._compiler.settings import configure
from rotjax.calculus.autodiff import grad, hessian, jacobian, value_and_grad
from rotjax.calculus.closed_form import (
    apply_jacobians,
    compose_jacobians,
    inverse_jacobian,
    local_jacobians,
    log_jacobian,
)
from rotjax.calculus.optimizer import on_manifold
from rotjax.calculus.tangent import local, retract
from rotjax.checker.audit import audit_derivatives
from rotjax.checker.jacobian import assert_jacobian, check_jacobian
from rotjax.checker.spaces.manifold import Manifold
from rotjax.filters.attitude import AttitudeFilter
from rotjax.filters.noise import (
    Gyro,
    bias_walk_from_rrw,
    noise_density_from_arw,
    noise_density_from_asd,
)
from rotjax.filters.readings import Reading
from rotjax.filters.results import AttitudeState, AttitudeTrack, FilterState, Track
from rotjax.filters.sensors import AttitudeSensor, HorizonSensor, VectorSensor
from rotjax.filters.timing import Synchronized, synchronize, time_steps
from rotjax.filters.tuning import NoiseFit, fit_noise
from rotjax.filters.user_model import KalmanFilter
from rotjax.filters.user_sensor import Sensor
from rotjax.geometry.algebra import (
    hat,
    left_jacobian,
    left_jacobian_inv,
    right_jacobian,
    right_jacobian_inv,
    vee,
)
from rotjax.geometry.charts import (
    from_chart,
    gimbal_lock_distance,
    second_euler_solution,
    to_chart,
    wrap_angle,
)
from rotjax.geometry.comparison import allclose
from rotjax.geometry.euler import EulerAngles
from rotjax.geometry.gibbs import Gibbs
from rotjax.geometry.group import concatenate, stack, where
from rotjax.geometry.interpolation import remove_sign_flips, resample, slerp
from rotjax.geometry.matrix import RotationMatrix
from rotjax.geometry.mrp import MRP
from rotjax.geometry.nearest import mean, nearest_rotation, rotation_between
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion, hamilton_matrix_wxyz, jpl_matrix_xyzw
from rotjax.geometry.rotation import Rotation
from rotjax.geometry.rotvec import RotationVector
from rotjax.imu.calibration import MagnetometerCalibration, calibrate_magnetometer
from rotjax.imu.estimate import ImuTrack, estimate_attitude
from rotjax.imu.state import ImuState
from rotjax.logs import LogError, SensorLog, read_log
from rotjax.motion.earth import (
    earth_frame,
    earth_rate,
    ecef_to_geodetic,
    geodetic_to_ecef,
    local_frame,
    transport_rate,
)
from rotjax.motion.environment import orbit_environment
from rotjax.motion.integrate import integrate_rate_function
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
from rotjax.motion.strapdown import integrate_gyro
from rotjax.solvers.alignment import align_points, triad, wahba
from rotjax.solvers.averaging import average_poses, average_rotations
from rotjax.solvers.factors import Factors, solve_factors
from rotjax.solvers.least_squares import least_squares
from rotjax.solvers.navigation import gyrocompass, motion_from_points, rate_from_stars
from rotjax.solvers.status import SolverStatus

identity = Rotation.identity
random = Rotation.random
exp = Rotation.exp

__all__ = [
    "MRP",
    "AttitudeFilter",
    "AttitudeSensor",
    "AttitudeState",
    "AttitudeTrack",
    "EulerAngles",
    "Factors",
    "FilterState",
    "Gibbs",
    "Gyro",
    "HorizonSensor",
    "ImuState",
    "ImuTrack",
    "KalmanFilter",
    "LogError",
    "MagnetometerCalibration",
    "Manifold",
    "NoiseFit",
    "Pose",
    "Quaternion",
    "Reading",
    "Rotation",
    "RotationMatrix",
    "RotationVector",
    "Sensor",
    "SensorLog",
    "SolverStatus",
    "Synchronized",
    "Track",
    "VectorSensor",
    "align_points",
    "allclose",
    "angular_acceleration",
    "angular_velocity",
    "apply_jacobians",
    "assert_jacobian",
    "audit_derivatives",
    "average_poses",
    "average_rotations",
    "bias_walk_from_rrw",
    "calibrate_magnetometer",
    "check_jacobian",
    "compose_jacobians",
    "concatenate",
    "configure",
    "earth_frame",
    "earth_rate",
    "ecef_to_geodetic",
    "estimate_attitude",
    "exp",
    "fit_noise",
    "from_chart",
    "geodetic_to_ecef",
    "gimbal_lock_distance",
    "grad",
    "gyrocompass",
    "hamilton_matrix_wxyz",
    "hat",
    "hessian",
    "horizon_angles",
    "identity",
    "inertial_motion",
    "integrate_gyro",
    "integrate_rate_function",
    "integrate_rigid_body",
    "inverse_jacobian",
    "jacobian",
    "jpl_matrix_xyzw",
    "least_squares",
    "left_jacobian",
    "left_jacobian_inv",
    "local",
    "local_frame",
    "local_jacobians",
    "log_jacobian",
    "mean",
    "mean_rates",
    "motion_from_points",
    "nearest_rotation",
    "noise_density_from_arw",
    "noise_density_from_asd",
    "on_manifold",
    "orbit_environment",
    "orbit_frame",
    "random",
    "rate_from_stars",
    "read_log",
    "remove_sign_flips",
    "resample",
    "retract",
    "right_jacobian",
    "right_jacobian_inv",
    "rotation_between",
    "second_euler_solution",
    "simulate_attitude_sensor",
    "simulate_gyro",
    "simulate_horizon_sensor",
    "simulate_imu",
    "simulate_vector_sensor",
    "slerp",
    "solve_factors",
    "stack",
    "synchronize",
    "time_steps",
    "to_chart",
    "transport_rate",
    "triad",
    "value_and_grad",
    "vee",
    "wahba",
    "where",
    "wrap_angle",
]

_stored.pin_names(globals()[name] for name in __all__)
