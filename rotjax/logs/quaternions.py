"""Unit quaternions in NumPy, so that reading a log compiles nothing.

They are held as complex pairs (a, b) for a + b·j, which makes a product four multiplications.
"""

import numpy as np
from numpy.typing import NDArray

from rotjax.logs.result import Floats

Pair = tuple[NDArray[np.complex128], NDArray[np.complex128]]


def norms(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def from_rotvec(rotvec: Floats) -> Pair:
    half = norms(rotvec) / 2
    x, y, z = np.moveaxis(rotvec, -1, 0) * np.sinc(half / np.pi) / 2
    return np.cos(half) + 1j * x, y + 1j * z


def as_rotvec(q: Pair) -> Floats:
    axis, w = _vector_part(q), q[0].real
    half = np.arctan2(norms(axis), np.abs(w))
    return 2 * axis * (np.copysign(1, w) / np.sinc(half / np.pi))[..., None]


def compose(p: Pair, q: Pair) -> Pair:
    return p[0] * q[0] - p[1] * q[1].conj(), p[0] * q[1] + p[1] * q[0].conj()


def inverse(q: Pair) -> Pair:
    return q[0].conj(), -q[1]


def rotate(q: Pair, vectors: Floats) -> Floats:
    axis = _vector_part(q)
    twice = 2 * np.cross(axis, vectors)
    return vectors + q[0].real[..., None] * twice + np.cross(axis, twice)


def _vector_part(q: Pair) -> Floats:
    return np.stack([q[0].imag, q[1].real, q[1].imag], axis=-1)
