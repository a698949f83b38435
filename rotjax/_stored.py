"""The names that pickles hold, which stay the same when a class moves to another file.

Public classes and functions are pickled as members of `rotjax`, and the private classes inside
them as members of this module. So a class that a public object can hold must be listed here, and
a name that was ever listed must stay.
"""

import inspect
import sys
from collections.abc import Iterable
from typing import Any

from rotjax._numerics.record import register_export
from rotjax.calculus.optimizer import ManifoldState
from rotjax.checker.audit import AuditReport, Finding
from rotjax.checker.report import Block, JacobianReport
from rotjax.filters.gate import GateMemory
from rotjax.filters.gyro_model import AttitudeAndGyro, _Coasting, _CoastingAndRegressor
from rotjax.filters.kalman import Belief
from rotjax.filters.results import AttitudeAndBias
from rotjax.imu.format_1 import (
    Carry,
    FieldWatch,
    Heading,
    HeadingMean,
    Stillness,
    Strapdown,
    Sums,
    Tilt,
    TiltMean,
)
from rotjax.motion.earth import Geodetic
from rotjax.motion.environment import OrbitEnvironment
from rotjax.motion.kinematics import InertialMotion
from rotjax.motion.rigid_body import RigidBodyTrack
from rotjax.motion.simulate import SimulatedGyro, SimulatedImu
from rotjax.solvers.alignment import AttitudeFit, PoseFit
from rotjax.solvers.averaging import AveragedRotations
from rotjax.solvers.factors import FactorSolution
from rotjax.solvers.least_squares import Solution
from rotjax.solvers.navigation import GyrocompassFit, MotionFit, RateFit
from rotjax.solvers.sparsity import Jacobian, Pattern

PRIVATE = (
    *(ManifoldState, AuditReport, Finding, JacobianReport, Block),
    *(Geodetic, InertialMotion, RigidBodyTrack, SimulatedGyro, SimulatedImu),
    *(AttitudeFit, PoseFit, AveragedRotations, Solution, GyrocompassFit, MotionFit, RateFit),
    *(OrbitEnvironment, AttitudeAndGyro, _CoastingAndRegressor),
    *(FactorSolution, Jacobian, Pattern),
    *(_Coasting, GateMemory, Belief, AttitudeAndBias),
    *(FieldWatch, Heading, HeadingMean, Carry, Stillness, Strapdown, Sums, TiltMean, Tilt),
)

# Format 1 named the file of each class. These files have since moved.
_FORMAT_1_MODULES = """
    calculus.audit calculus.checker geometry.rotation_vector estimation
    estimation.alignment estimation.attitude_filter estimation.averaging estimation.gate
    estimation.kalman estimation.kalman_filter estimation.least_squares estimation.navigation
    estimation.noise estimation.results estimation.sensors estimation.status estimation.timing
    estimation.tuning estimation.imu estimation.imu.estimate estimation.imu.heading
    estimation.imu.passes estimation.imu.rest estimation.imu.rows estimation.imu.tilt
"""


def pin_names(public: Iterable[Any]) -> None:
    """Give the public objects and the private classes their lasting names."""
    named = [value for value in public if inspect.isclass(value) or inspect.isfunction(value)]
    for value in named:
        value.__module__ = "rotjax"
    for kind in PRIVATE:
        kind.__module__ = __name__
    for value in (*named, *PRIVATE):
        if inspect.isclass(value) and hasattr(
            value, "_fields"
        ):  # records and rotations register themselves
            register_export(value)
    for module in _FORMAT_1_MODULES.split():
        sys.modules[f"rotjax.{module}"] = sys.modules[__name__]


def __getattr__(name: str) -> Any:
    """A public name, which format 1 looks for in a file that has moved."""
    package = sys.modules["rotjax"]
    if name not in getattr(package, "__all__", ()):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(package, name)
