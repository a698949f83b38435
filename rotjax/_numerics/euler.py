"""Kernels for the 24 Euler conventions. Extrinsic angles are intrinsic ones read backwards."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import quaternion
from rotjax._numerics.small import join, split

_with_static_seq = functools.partial(jax.jit, static_argnames="seq")


def check_seq(seq: str, shortest: int = 3) -> None:
    """Refuse anything but one of SciPy's strings, of `shortest` to three letters."""
    if not isinstance(seq, str):
        raise TypeError(f"seq must be a string such as 'ZYX', got {type(seq).__name__}")
    letters_fit = shortest <= len(seq) <= 3 and (set(seq) <= set("XYZ") or set(seq) <= set("xyz"))
    if not letters_fit or any(a == b for a, b in itertools.pairwise(seq)):
        count = "three" if shortest == 3 else "one to three"
        raise ValueError(
            f"seq must be {count} letters of 'XYZ' (intrinsic) or of 'xyz' (extrinsic), with no "
            f"axis twice in a row, got {seq!r}"
        )


def wrap(angle: Array) -> Array:
    """Angles less the whole turns that bring them into [−π, π]."""
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))


def second_solution(angles: Array, seq: str) -> Array:
    """The other angles of the same rotation. Both sets lie in [−π, π]."""
    opposite = jnp.where(angles > 0, angles - math.pi, angles + math.pi)
    middle = (angles if seq[0] == seq[2] else opposite)[..., 1]
    return opposite.at[..., 1].set(-middle)


def _intrinsic_order(seq: str, items: list) -> list:
    return items if seq.isupper() else items[::-1]


def _axes(seq: str) -> list[int]:
    return _intrinsic_order(seq, ["xyz".index(letter) for letter in seq.lower()])


def _elementary_turns(angles: Array, seq: str) -> list[Array]:
    return [
        join([jnp.cos(angle / 2), *(jnp.sin(angle / 2) if i == axis else 0 for i in range(3))])
        for axis, angle in zip(_axes(seq), _intrinsic_order(seq, split(angles)), strict=True)
    ]


@_with_static_seq
def to_quaternion(angles: Array, seq: str) -> Array:
    """The unit wxyz quaternion of (..., 3) angles."""
    return functools.reduce(quaternion.multiply, _elementary_turns(angles, seq))


@_with_static_seq
def rate_matrix(angles: Array, seq: str) -> Array:
    """S, whose columns are the three hinge axes seen from the body."""
    turns = _elementary_turns(angles, seq)
    columns = []
    for n, axis in enumerate(_axes(seq)):
        hinge = jnp.zeros_like(angles).at[..., axis].set(1)
        for later in turns[n + 1 :]:
            hinge = quaternion.rotate(quaternion.conjugate(later), hinge)
        columns.append(hinge)
    return jnp.stack(_intrinsic_order(seq, columns), axis=-1)


@_with_static_seq
def from_quaternion(q: Array, seq: str) -> Array:
    """Angles (..., 3). At gimbal lock the last is zero and the middle one has zero derivative."""
    i, j, k = _axes(seq)
    parity = 1 if (j - i) % 3 == 1 else -1
    w, *v = split(quaternion.renormalize(q))
    # Two plane vectors point along half the sum and half the difference of the outer angles.
    if i == k:
        plus, minus = (w, v[i]), (v[j], parity * v[3 - i - j])
    else:
        plus, minus = (w + parity * v[j], v[i] + v[k]), (w - parity * v[j], v[i] - v[k])
    rounding = (4 * float(jnp.finfo(q.dtype).eps)) ** 2
    plus_squared, minus_squared = (x * x + y * y for x, y in (plus, minus))
    no_plus, no_minus = plus_squared <= rounding, minus_squared <= rounding
    locked = no_plus | no_minus
    lengths = jnp.where(locked, 0, jnp.sqrt(jnp.where(locked, 1, plus_squared * minus_squared)))
    if i == k:
        middle = jnp.arctan2(2 * lengths, plus_squared - minus_squared)
    else:
        middle = jnp.arctan2(2 * (w * v[j] + parity * v[i] * v[k]), lengths)
    # A vector lost in rounding copies the other, which puts the whole turn in one angle.
    mirror = 1 if seq.isupper() else -1
    a, b = jnp.where(no_plus, minus[0], plus[0]), jnp.where(no_plus, mirror * minus[1], plus[1])
    c, d = jnp.where(no_minus, plus[0], minus[0]), jnp.where(no_minus, mirror * plus[1], minus[1])
    outer = [jnp.arctan2(b * c + a * d, a * c - b * d), jnp.arctan2(b * c - a * d, a * c + b * d)]
    first, last = _intrinsic_order(seq, outer)
    return join([first, middle, jnp.where(locked, 0, last)])
