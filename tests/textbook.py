"""Rotation formulas in NumPy and float64, which share no code with the library."""

import math

import numpy as np
from scipy.spatial.transform import Rotation as Scipy

I3, ZERO = np.eye(3), np.zeros((3, 3))


def hat(v):
    x, y, z = np.asarray(v, float)
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _series(v, shift):
    """Σ (v^×)ᵏ / (k + shift)!, folded into two terms by (v^×)³ = −θ² v^×."""
    cross, squared = hat(v), float(np.dot(np.asarray(v, float), np.asarray(v, float)))
    first, second = (
        sum((-squared) ** k / math.factorial(2 * k + shift + n) for k in range(18)) for n in (1, 2)
    )
    return I3 + first * cross + second * cross @ cross


def exp(v):
    return _series(v, 0)


def log(matrix):
    return Scipy.from_matrix(matrix).as_rotvec()


def left(v):
    return _series(v, 1)


def right(v):
    return left(v).T


def left_inv(v):
    return np.linalg.inv(left(v))


def right_inv(v):
    return np.linalg.inv(right(v))


def rigid(matrix, translation):
    return np.block([[matrix, np.c_[translation]], [np.eye(4)[3:]]])


def product_matrix(wxyz, side):
    """M with M p = q·p (side 1) or p·q (side −1), for Hamilton's product."""
    w, v = wxyz[0], np.asarray(wxyz[1:], float)
    return w * np.eye(4) + np.block([[0, -v], [v[:, None], side * hat(v)]])
