"""Even functions of an angle θ as power series in t = θ².

A series has no 0/0 at zero, so its derivatives of every order are exact there. These reach past
a half turn, which keeps the cancelling closed forms away from small angles altogether.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

_SERIES_REACH = 10.0  # in θ²: just past a half turn

# 2π in three parts; the first is short, so that whole turns are removed without rounding.
_TWO_PI_PARTS = (6.28125, 0.0019353071693331003, 1.0253376606378076e-11)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    result = coefficients[-1] * x
    for coefficient in reversed(coefficients[1:-1]):
        result = (result + coefficient) * x
    return result + coefficients[0]


def _stumpff_series(order: int, t: Array, reach: float) -> Array:
    """Σ (−t)^k / (2k + order)!, with the terms that matter to two derivatives for t ≤ reach."""
    negligible = float(jnp.finfo(t.dtype).eps) / 8 / math.factorial(order)
    terms = 3
    while terms**2 * reach ** (terms - 1) / math.factorial(2 * terms + order) > negligible:
        terms += 1
    return _polynomial([(-1) ** k / math.factorial(2 * k + order) for k in range(terms)], t)


def half_angle(t: Array) -> tuple[Array, Array]:
    """cos(θ/2) and sin(θ/2)/θ from t = θ², for any number of turns."""
    far = t > _SERIES_REACH
    angle = jnp.sqrt(jnp.where(far, t, _SERIES_REACH))
    turns = jnp.round(angle * (0.5 / math.pi))
    rest = angle
    for part in _TWO_PI_PARTS:
        rest = rest - turns * part
    rest = jnp.clip(rest, -4, 4)  # binds only where rounding has already lost the angle
    sign = jnp.where(far, 1 - 2 * (turns - 2 * jnp.floor(turns / 2)), 1)
    quarter = jnp.where(far, rest * rest, t) / 4
    cosine = _stumpff_series(0, quarter, _SERIES_REACH / 4)
    sinc = _stumpff_series(1, quarter, _SERIES_REACH / 4)
    return sign * cosine, sinc * jnp.where(far, sign * rest / angle, 1) / 2


def stumpff(order: int, t: Array) -> Array:
    """Σ (−t)^k / (2k + order)! for t = θ² ≥ 0 and order ≥ 1.

    Order 1 is sin θ / θ, 2 is (1 − cos θ)/θ², 3 is (θ − sin θ)/θ³, and so on.
    """
    if order <= 2:
        cosine, sine = half_angle(t)
        return 2 * sine * (cosine if order == 1 else sine)
    far = t > _SERIES_REACH
    far_t = jnp.where(far, t, _SERIES_REACH)
    recurrence = (1 / math.factorial(order - 2) - stumpff(order - 2, t)) / far_t
    return jnp.where(far, recurrence, _stumpff_series(order, jnp.where(far, 0, t), _SERIES_REACH))


def arctan_ratio(t: Array) -> Array:
    """arctan(u)/u from t = u², for |u| ≤ tan(π/8)."""
    terms = 12 if t.dtype == jnp.float32 else 24
    return _polynomial([(-1) ** k / (2 * k + 1) for k in range(terms)], t)
