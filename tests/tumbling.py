"""Tumbling bodies with imperfect gyros, simulated by NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

ROWS, WHITE, BIAS_STD, NOISE = 300, 1e-3, 0.02, 0.01


class Tumble(NamedTuple):
    matrices: np.ndarray  # (N, 1 + T, 3, 3), from before the first row
    gyro: np.ndarray
    bias: np.ndarray
    gain_error: np.ndarray
    reference: np.ndarray  # turns as the magnetic field does along an orbit

    def attitude(self, row):
        return Scipy.from_matrix(self.matrices[:, row])

    def see(self, reference):
        seen = (reference[..., None, :] @ self.matrices[:, 1:])[..., 0, :]
        return np.random.default_rng(2).normal(seen, NOISE)

    def error(self, state, row):
        """Truth minus estimate, in the order of the state's covariance."""
        turn = state.attitude.as_scipy().inv() * self.attitude(row)
        diagonal = np.eye(3, dtype=bool)
        truth = self.bias, self.gain_error[:, diagonal], self.gain_error[:, ~diagonal]
        pairs = zip(truth, state.mean[1:], strict=False)
        return np.hstack([turn.as_rotvec(), *(a - np.array(b) for a, b in pairs if b is not None)])


def tumble(count, wobble=0.3, gain_std=0.0):
    """Spins of about 50°/s at 1 Hz, whose rates vary by `wobble` rad/s."""
    rng, t = np.random.default_rng(0), np.arange(1, ROWS + 1)
    phases = rng.uniform(0.05, 0.3, (count, 1, 3)) * t[:, None] + rng.uniform(0, 6, (count, 1, 3))
    rates = rng.normal(0, 0.5, (count, 1, 3)) + wobble * np.sin(phases)
    matrices = [Scipy.random(count, rng=rng).as_matrix()]
    for turn in Scipy.from_rotvec(rates).as_matrix().swapaxes(0, 1):
        matrices.append(matrices[-1] @ turn)
    bias, gain_error = rng.normal(0, BIAS_STD, (count, 3)), rng.normal(0, gain_std, (count, 3, 3))
    gyro = rng.normal(rates + rates @ gain_error.mT + bias[:, None], WHITE)
    reference = np.stack([np.cos(4e-3 * t), np.sin(4e-3 * t), np.full(ROWS, 0.3)], axis=1)
    return Tumble(np.stack(matrices, axis=1), gyro, bias, gain_error, reference)


def filter_of(sensor, **options):
    return rj.AttitudeFilter(rj.Gyro(WHITE), {"s": sensor}, **options)


def nees(error, covariance):
    weighted = np.linalg.solve(np.asarray(covariance, float), error[..., None])
    return np.einsum("...i,...i", error, weighted[..., 0])
