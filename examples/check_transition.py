"""Verify a hand-derived 15-state transition matrix, and find its one bad block.

python examples/check_transition.py     # writes transition.png
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import rotjax as rj

GRAVITY = np.array([0.0, 0.0, -9.81])


class State(NamedTuple):
    position: np.ndarray
    velocity: np.ndarray
    attitude: Rotation
    accel_bias: np.ndarray
    gyro_bias: np.ndarray


def propagate(x, gyro, accel, dt):
    """One step of inertial navigation, in NumPy and SciPy."""
    acceleration = x.attitude.apply(accel - x.accel_bias) + GRAVITY
    return x._replace(
        position=x.position + x.velocity * dt + acceleration * dt**2 / 2,
        velocity=x.velocity + acceleration * dt,
        attitude=x.attitude * Rotation.from_rotvec((gyro - x.gyro_bias) * dt),
    )


def hat(v):
    return np.cross(np.eye(3), v)


def right_jacobian(turn):
    angle, cross = np.linalg.norm(turn), hat(turn)
    first, second = (1 - np.cos(angle)) / angle**2, (angle - np.sin(angle)) / angle**3
    return np.eye(3) - first * cross + second * cross @ cross


def transition(x, gyro, accel, dt):
    """F for an attitude error in the body frame, as derived on paper."""
    p, v, theta, ba, bg = (slice(i, i + 3) for i in range(0, 15, 3))
    R, force, turn = x.attitude.as_matrix(), accel - x.accel_bias, (gyro - x.gyro_bias) * dt
    F = np.eye(15)
    F[p, v] = np.eye(3) * dt
    F[p, theta] = -R @ hat(force) * dt**2 / 2
    F[p, ba] = -R * dt**2 / 2
    F[v, theta] = -hat(R @ force) * dt
    F[v, ba] = -R * dt
    F[theta, theta] = Rotation.from_rotvec(-turn).as_matrix()
    F[theta, bg] = -right_jacobian(turn) * dt
    return F


def corrected(x, gyro, accel, dt):
    """The bad block was the one for an error in the world frame."""
    F = transition(x, gyro, accel, dt)
    F[3:6, 6:9] = -x.attitude.as_matrix() @ hat(accel - x.accel_bias) * dt
    return F


def main():
    rj.configure()
    state = State(
        position=np.array([12.0, -3.0, 1.5]),
        velocity=np.array([1.2, 0.4, -0.1]),
        attitude=Rotation.from_rotvec([0.3, -0.5, 0.8]),
        accel_bias=np.array([0.05, -0.02, 0.08]),
        gyro_bias=np.array([0.002, -0.001, 0.003]),
    )
    args = state, np.array([0.4, -0.7, 0.5]), np.array([4.1, 1.3, 8.6]), 0.01

    report = rj.check_jacobian(propagate, transition, *args)
    print(report)
    report.plot().savefig("transition.png", dpi=90)
    assert [block.name for block in report.blocks if not block.ok] == ["∂velocity/∂attitude"]

    print("\nWith that block corrected:")
    print(report := rj.check_jacobian(propagate, corrected, *args))
    assert report.ok


if __name__ == "__main__":
    main()
