"""Quaternions, and the matrices of their products."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import Values, as_float, check_option
from rotjax.geometry.rotation import Rotation


class Quaternion(Rotation):
    """Hamilton quaternions (..., 4), scalar first, wrapped as given. q acts as q/|q|."""

    _param_shape = (4,)

    def __init__(self, wxyz: Values) -> None:
        self.__dict__["params"] = as_float("wxyz", wxyz, (4,))

    def _quaternion(self) -> Array:
        return self.params

    @classmethod
    def _from_quaternion(cls, q: Array) -> Self:  # type: ignore[override]
        rotation = object.__new__(cls)  # q is a kernel's result, and eager calls skip its checks
        rotation.__dict__["params"] = q
        return rotation

    def _perturbed(self, delta: Array, frame: str) -> Self:
        factors = self.params, quaternion.exp(delta)
        return self._like(quaternion.multiply(*(factors if frame == "body" else factors[::-1])))

    def _rate_matrix(self) -> Array:
        squared = small.dot(self.params, self.params)
        return self._rate_matrix_inv().mT * (4 / squared)[..., None, None]

    def _rate_matrix_inv(self) -> Array:
        return hamilton_matrix_wxyz(self.params)[..., 1:] / 2  # q̇ = q·(0, ω)/2


def hamilton_matrix_wxyz(wxyz: Values, side: str = "left") -> Float[Array, "... 4 4"]:
    """M with M p = q·p ("left") or p·q ("right"): the Hamilton product, all scalar first."""
    check_option("side", side, ("left", "right"))
    q = as_float("wxyz", wxyz, (4,))[..., None, :]
    basis = jnp.eye(4, dtype=q.dtype)
    return quaternion.multiply(*((q, basis) if side == "left" else (basis, q))).mT


def jpl_matrix_xyzw(xyzw: Values, side: str = "left") -> Float[Array, "... 4 4"]:
    """M with M p = q ⊗ p ("left") or p ⊗ q ("right"): the JPL product, all scalar last.

    q ⊗ p is Hamilton's p·q. Barfoot writes these two matrices q⁺ and q^⊕.
    """
    check_option("side", side, ("left", "right"))
    wxyz = jnp.roll(as_float("xyzw", xyzw, (4,)), 1, -1)
    matrix = hamilton_matrix_wxyz(wxyz, "right" if side == "left" else "left")
    return jnp.roll(matrix, (-1, -1), (-2, -1))
