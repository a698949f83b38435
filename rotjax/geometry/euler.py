"""Euler angles."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from rotjax._numerics import euler, small
from rotjax._numerics.checks import Values, as_float
from rotjax.geometry.formats import three_euler_angles
from rotjax.geometry.three_parameters import ThreeParameters


class EulerAngles(ThreeParameters):
    """Angles (..., 3) in radians about the axes of `seq`: "ZYX" is intrinsic, "xyz" extrinsic."""

    seq: str
    """The axis sequence. It is part of the pytree's structure, not a leaf."""

    def __init__(self, angles: Values, seq: str) -> None:
        euler.check_seq(seq)
        self.__dict__.update(params=as_float("angles", angles, (3,)), seq=seq)

    @classmethod
    def from_euler(cls, seq: str, angles: Values, degrees: bool = False) -> Self:
        """The angles as they are, in radians. A short `seq` gains the other axes, at zero."""
        return cls(*three_euler_angles(seq, angles, degrees))

    def _options(self) -> dict[str, Any]:
        return {"seq": self.seq}

    def _to_quaternion(self) -> Array:
        return euler.to_quaternion(self.params, self.seq)

    @classmethod
    def _from_quaternion(cls, q: Array, seq: str | None = None) -> Self:  # type: ignore[override]
        if seq is None:
            raise TypeError("EulerAngles needs its axis sequence: pass seq=, such as seq='ZYX'")
        euler.check_seq(seq)
        return cls(euler.from_quaternion(q, seq), seq)

    def _excess(self) -> Array:
        middle = self.params[..., 1] - (math.pi / 2 if self.seq[0] == self.seq[2] else 0)
        return jnp.maximum(jnp.abs(self.params).max(-1), 2 * jnp.abs(middle)) - math.pi

    def _nearest(self, old: Array, new: Array) -> Array:
        first, second = (euler.wrap(x - old) for x in (new, euler.second_solution(new, self.seq)))
        nearer = small.dot(first, first) <= small.dot(second, second)
        return old + jnp.where(nearer[..., None], first, second)

    def _rate_matrix(self) -> Array:
        return euler.rate_matrix(self.params, self.seq)

    def _rate_matrix_inv(self) -> Array:
        return small.inverse3(self._rate_matrix())
