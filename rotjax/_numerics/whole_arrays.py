"""Unit quaternions (N, 4) in a few operations on whole arrays, in NumPy or JAX.

The kernels of `quaternion` run faster, but take seconds to compile. Graph solvers spend their time
in linear algebra and not here, so they use these: NumPy compiles nothing, and XLA little.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rotjax._compiler import control
from rotjax._compiler.host import namespace
from rotjax._numerics import linear, quaternion

# Each table takes a vector's entries, along its first axis, to a matrix that is linear in them.
_HAT = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)
_LEFT = np.zeros((4, 4, 4))
_LEFT[1:, 1:, 1:], _LEFT[:, 0], _LEFT[:, :, 0], _LEFT[0] = _HAT, -np.eye(4), np.eye(4), np.eye(4)
_ENTRIES: Any = np.eye(9).reshape(3, 3, 9)
_DAVENPORT: np.ndarray = np.array(quaternion.davenport(_ENTRIES, 0.0)).T

_NEAR = 4e-3  # in θ², below which closed forms cancel and series take over


def product(a: Any, b: Any) -> Any:
    """a @ b."""
    return (
        a @ b if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else linear.product(a, b)
    )


def apply(matrices: Any, vectors: Any) -> Any:
    """(N, m, k) times (N, k)."""
    if isinstance(matrices, np.ndarray) and isinstance(vectors, np.ndarray):
        return np.einsum("nmk,nk->nm", matrices, vectors)
    return linear.product(matrices, vectors[:, :, None])[:, :, 0]


def squares(vectors: Any) -> Any:
    """The squared length (N, 1) of each row."""
    if isinstance(vectors, np.ndarray):  # whose sums along a short axis are slow
        return np.einsum("nk,nk->n", vectors, vectors)[:, None]
    return (vectors * vectors).sum(1, keepdims=True)


def _expand(vectors: Any, table: np.ndarray) -> Any:
    flat = table.reshape(len(table), -1).astype(vectors.dtype)
    # Row by row in NumPy, since one tall product would wake BLAS's threads and leave them spinning.
    rows = vectors[:, None] if isinstance(vectors, np.ndarray) else vectors
    return product(rows, flat).reshape(-1, *table.shape[1:])


def hat(vectors: Any) -> Any:
    """v^×."""
    return _expand(vectors, _HAT)


def multiply(p: Any, q: Any) -> Any:
    """The Hamilton product."""
    return apply(_expand(p, _LEFT), q)


def conjugate(q: Any) -> Any:
    """The inverse rotation."""
    return q * np.array([[1, -1, -1, -1]], q.dtype)


def to_matrix(q: Any) -> Any:
    """R, body to world."""
    return _expand((q[:, :, None] * q[:, None]).reshape(-1, 16), _DAVENPORT.T.reshape(16, 3, 3))


def normalize(q: Any) -> Any:
    """q/|q| for q of moderate length."""
    return q / namespace(q).sqrt(squares(q))


def nearest(matrices: Any) -> Any:
    """The rotations nearest to matrices (N, 3, 3) with entries up to 1. It has no derivatives."""
    xp, flat = namespace(matrices), matrices.reshape(-1, 9)
    eps, digits = float(np.finfo(flat.dtype).eps), np.finfo(flat.dtype).nmant
    shift = xp.sqrt(squares(flat) + eps)[:, None]

    def square(state: tuple) -> tuple:
        power = product(state[0], state[0])
        trace = xp.trace(power, 0, 1, 2)
        return power / trace[:, None, None], (trace < 1 - eps**0.5).any(), state[2] + 1

    # Powers of Davenport's matrix, shifted to be positive and of trace 1, tend to q·qᵀ.
    power = (_expand(flat, _DAVENPORT) / (2 * shift) + xp.eye(4, dtype=flat.dtype)[None]) / 4
    start = power, xp.ones((), bool), xp.int32(0)
    power, *_ = control.while_loop(lambda state: state[1] & (state[2] < digits), square, start)
    best = xp.diagonal(power, 0, 1, 2).argmax(1).astype(xp.int32)
    return normalize(xp.take_along_axis(power, best[:, None, None], 1)[:, 0])


def nudge(turns: Any) -> Any:
    """Exp to second order, which serves as a chart around the identity."""
    xp = namespace(turns)
    return normalize(xp.concatenate([xp.ones_like(turns[:, :1]), turns / 2], 1))


def exp(twists: Any) -> tuple[Any, Any]:
    """The quaternions and translations of twists (N, 6). It has no derivative at zero."""
    xp, shift, turn = namespace(twists), twists[:, :3], twists[:, 3:]
    t, cross = squares(turn), hat(turn)
    cosine, sine = xp.cos(xp.sqrt(t) / 2), xp.sinc(xp.sqrt(t) / (2 * np.pi)) / 2
    once = apply(cross, shift)
    twice = (1 - 2 * sine * cosine) / xp.where(t == 0, 1, t) * apply(cross, once)
    return xp.concatenate([cosine, sine * turn], 1), shift + 2 * sine**2 * once + twice


def log(q: Any) -> Any:
    """The rotation vectors, of length at most π."""
    xp = namespace(q)
    q = xp.where(q[:, :1] < 0, -q, q)
    series = 1, 1 / 24, 3 / 640, 5 / 7168, 35 / 294912
    ratio = _smooth(4 * squares(q[:, 1:]), series, lambda x: xp.arctan2(x, q[:, :1]) / x)
    return 2 * ratio * q[:, 1:]


def inverse_jacobian_gain(t: Any) -> Any:
    """c in J⁻¹ = 1 − ½φ^× + c·φ^×φ^×, the inverse of the left Jacobian, from t = |φ|²."""
    xp, series = namespace(t), (1 / 12, 1 / 720, 1 / 30240, 1 / 1209600)
    return _smooth(t, series, lambda x: (1 - x * xp.cos(x) / xp.sin(x)) / (4 * x * x))


def inverse_jacobian_slope(t: Any, gain: Any) -> Any:
    """dc/dt."""
    series = 1 / 720, 1 / 15120, 1 / 403200
    return _smooth(t, series, lambda x: (1 / 4 - 3 * gain + t * gain**2) / (8 * x * x))


def _smooth(t: Any, series: Sequence[float], closed: Callable[[Any], Any]) -> Any:
    """A power series in t near zero, and elsewhere a closed form in √t/2."""
    xp, near, total = namespace(t), t < _NEAR, series[-1]
    for coefficient in series[-2::-1]:
        total = total * t + coefficient
    return xp.where(near, total, closed(xp.sqrt(xp.where(near, 1, t)) / 2))
