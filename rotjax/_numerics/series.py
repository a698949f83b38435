"""Even functions of an angle θ as power series in t = θ².

A series has no 0/0 at zero, so its derivatives of every order are exact there. These reach past
a half turn, which keeps the cancelling closed forms away from small angles altogether. Each
function belongs to a family that holds its derivative, so autodiff never enters a series.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

Family = Callable[[int, Array], Array]

_REACH = 10  # in θ²: just past a half turn

# 2π in three parts; the first is short, so that whole turns are removed without rounding.
_TWO_PI_PARTS = (6.28125, 0.0019353071693331003, 1.0253376606378076e-11)


def _family(slope: Family) -> Callable[[Family], Family]:
    """Give a function of (order, t) its derivative in t."""

    def decorate(function: Family) -> Family:
        member = jax.custom_jvp(jax.jit(function, static_argnums=0), nondiff_argnums=(0,))

        @member.defjvp
        def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            # Without the barrier XLA copies each series into every entry of a Hessian.
            value, rate = lax.optimization_barrier(
                (member(order, *primals), slope(order, *primals))
            )
            return value, rate * tangents[0]

        return functools.wraps(function)(member)

    return decorate


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    if len(coefficients) > 7:  # the small terms as two chains, which a processor works side by side
        even, odd = (_horner(coefficients[first::2], x * x) for first in (2, 3))
        return coefficients[0] + x * (coefficients[1] + x * (even + x * odd))
    return _horner(coefficients, x)


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    result = coefficients[-1] * x
    for coefficient in reversed(coefficients[1:-1]):
        result = (result + coefficient) * x
    return result + coefficients[0]


def _series(coefficient: Callable[[int], float], t: Array, reach: float = _REACH) -> Array:
    """Σ coefficient(k)·(−t)^k, with the terms that matter for t ≤ reach."""
    negligible = float(jnp.finfo(t.dtype).eps) / 4 * coefficient(0)
    terms = 3
    while coefficient(terms) * reach**terms > negligible:
        terms += 1
    return _polynomial([(-1) ** k * coefficient(k) for k in range(terms)], t)


def _far(t: Array) -> tuple[Array, Array]:
    """Where t is beyond the series, and t kept there."""
    return t > _REACH, jnp.where(t > _REACH, t, _REACH)


@_family(slope=lambda order, t: -half_cosine(order + 1, t) / 4)
def half_cosine(order: int, t: Array) -> Array:
    """(−4 d/dt)^order cos(θ/2), for any number of turns. Order 1 is sin(θ/2)/θ."""

    def coefficient(k: int) -> float:
        return math.perm(k + order, order) / math.factorial(2 * (k + order)) / 4**k

    far, far_t = _far(t)
    if order > 1:
        lower, lowest = half_cosine(order - 1, t), half_cosine(order - 2, t)
        recurrence = ((4 * order - 6) * lower - lowest) / far_t
        return jnp.where(far, recurrence, _series(coefficient, jnp.where(far, 0, t)))
    angle = jnp.sqrt(far_t)
    turns = jnp.round(angle * (0.5 / math.pi))
    rest = angle
    for part in _TWO_PI_PARTS:
        rest = rest - turns * part
    rest = jnp.clip(rest, -4, 4)  # binds only where rounding has already lost the angle
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    gain = jnp.where(far, sign * rest / angle if order else sign, 1)
    return gain * _series(coefficient, jnp.where(far, rest * rest, t))


def half_angle(t: Array) -> tuple[Array, Array]:
    """cos(θ/2) and sin(θ/2)/θ."""
    return half_cosine(0, t), half_cosine(1, t)


@_family(slope=lambda order, t: (order * stumpff(order + 2, t) - stumpff(order + 1, t)) / 2)
def stumpff(order: int, t: Array) -> Array:
    """Σ (−t)^k / (2k + order)! for order ≥ 1.

    Order 1 is sin θ / θ, 2 is (1 − cos θ)/θ², 3 is (θ − sin θ)/θ³, and so on.
    """
    if order <= 2:
        return 2 * half_cosine(1, t) * half_cosine(order - 1, t)
    far, far_t = _far(t)
    recurrence = (1 / math.factorial(order - 2) - stumpff(order - 2, t)) / far_t
    near = _series(lambda k: 1 / math.factorial(2 * k + order), jnp.where(far, 0, t))
    return jnp.where(far, recurrence, near)


@_family(slope=lambda order, t: -arctan_ratio(order + 1, t))
def arctan_ratio(order: int, t: Array) -> Array:
    """(−d/dt)^order of arctan(u)/u, from t = u², for |u| ≤ tan(π/8)."""
    reach = math.tan(math.pi / 8) ** 2
    return _series(lambda k: math.perm(k + order, order) / (2 * (k + order) + 1), t, reach)


@_family(slope=lambda power, x: -power / 2 * inverse_root(power + 2, x))
def inverse_root(power: int, x: Array) -> Array:
    """x^(−power/2) for x in [¼, 1], by Newton's method. A real root would split XLA's loop."""
    root = _polynomial([2.6708, -3.2854, 1.6386], x)
    for _ in range(3 if x.dtype == jnp.float32 else 4):
        root = root + root * (0.5 - 0.5 * x * root * root)
    return root**power
