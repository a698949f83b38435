"""Modified Rodrigues parameters."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from rotjax._numerics import conversions, small
from rotjax._numerics.checks import require
from rotjax.geometry.three_parameters import ThreeParameters


class MRP(ThreeParameters):
    """Modified Rodrigues parameters (..., 3): axis·tan(θ/4). Operations return |p| ≤ 1."""

    def shadow(self) -> Self:
        """−p/|p|²: the same rotation the other way round. The identity has none."""
        squared = small.dot(self.params, self.params)
        squared = require(squared, squared == 0, "the identity has no MRP shadow set")
        return type(self)(small.scale(-1 / squared, self.params))

    def _to_quaternion(self) -> Array:
        return conversions.from_mrp(self.params)

    @classmethod
    def _from_quaternion(cls, q: Array) -> Self:  # type: ignore[override]
        return cls(conversions.to_mrp(q))

    def _excess(self) -> Array:
        return small.norm(self.params) - 1

    def _nearest(self, old: Array, new: Array) -> Array:
        # The two are equally far from `old` where 2 old·new = |new|² − 1.
        squared = small.dot(new, new)
        nearer = 2 * small.dot(old, new) < squared - 1
        shadow = small.scale(-1 / jnp.where(nearer, squared, 1), new)
        return jnp.where(nearer[..., None], shadow, new)

    def _rate_matrix(self) -> Array:
        gain = (4 / (1 + small.dot(self.params, self.params))) ** 2
        return self._rate_matrix_inv().mT * gain[..., None, None]

    def _rate_matrix_inv(self) -> Array:
        squared = small.dot(self.params, self.params)
        return small.eye_plus_cross((1 - squared) / 4, 0.5, 0.5, self.params)
