"""Gibbs vectors."""

from typing import Self

from jax import Array

from rotjax._numerics import conversions, small
from rotjax.geometry.formats import gibbs_vector
from rotjax.geometry.three_parameters import ThreeParameters


class Gibbs(ThreeParameters):
    """Gibbs (classical Rodrigues) vectors (..., 3): axis·tan(θ/2). A half turn has none."""

    def _to_quaternion(self) -> Array:
        return conversions.from_gibbs(self.params)

    @classmethod
    def _from_quaternion(cls, q: Array) -> Self:  # type: ignore[override]
        return cls(gibbs_vector(q))

    def _rate_matrix(self) -> Array:
        gain = 2 / (1 + small.dot(self.params, self.params))
        return small.eye_plus_cross(gain, -gain, 0.0, self.params)

    def _rate_matrix_inv(self) -> Array:
        return small.eye_plus_cross(0.5, 0.5, 0.5, self.params)
