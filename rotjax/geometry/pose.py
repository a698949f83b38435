"""Rigid transforms, SE(3)."""

from collections.abc import Callable
from typing import Any, Self, overload

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_frame,
    check_type,
    common_batch,
    float_dtype,
    raise_if,
    require,
)
from rotjax._numerics.record import Record
from rotjax.geometry import algebra
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.group import Group
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation


class Pose(Group, Record):
    """A batch of rigid transforms from body to world, x ↦ R·x + t: an immutable pytree.

    A tangent vector (..., 6) is (translation, rotation), in metres and radians. The rotation may
    be of any type, and operations keep the type of `self`.
    """

    rotation: Rotation
    """The body's attitude."""
    translation: Array
    """The body's origin in the world frame, (..., 3)."""

    tangent_size = 6

    def __init__(self, rotation: Rotation, translation: Values) -> None:
        check_type("rotation", rotation, Rotation)
        dtype = float_dtype(rotation, translation)
        translation = as_float("translation", translation, (3,), dtype)
        shape = common_batch(rotation=rotation.shape, translation=translation.shape[:-1])
        self._set(
            rotation=rotation.astype(dtype).broadcast_to(shape),
            translation=jnp.broadcast_to(translation, (*shape, 3)),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.translation.shape[:-1]

    def _representation(self) -> tuple[type, dict[str, Any]]:
        return type(self), {"rotation": self.rotation._representation()}

    def _converted(self, name: str, other: Any) -> Self:
        check_type(name, other, Pose)
        return type(self)(self.rotation._converted(name, other.rotation), other.translation)

    def _map_batch(self, function: Callable[..., Array], *others: Self) -> Self:
        return self._replace(
            rotation=self.rotation._map_batch(function, *(pose.rotation for pose in others)),
            translation=function((3,), *(pose.translation for pose in (self, *others))),
        )

    def _perturbed(self, delta: Array, frame: str) -> Self:
        return self._moved(self.rotation._perturbed(delta[..., 3:], frame), delta, frame)

    def _on_same_branch(self, moved: Self) -> Self:
        return moved._replace(rotation=self.rotation._on_same_branch(moved.rotation))

    @classmethod
    def identity(cls, shape: int | tuple[int, ...] = (), dtype: DTypeLike | None = None) -> Self:
        """No motion, in a batch shape."""
        return cls(Rotation.identity(shape, dtype), [0, 0, 0])

    @classmethod
    def exp(cls, tangent: Values) -> Self:
        """Exp of (..., 6): where a constant body twist (velocity, rate) leads in unit time."""
        return cls(*_exp(as_float("tangent", tangent, (6,))))

    @classmethod
    def from_matrix(cls, matrix: Values) -> Self:
        """From homogeneous matrices [[R, t], [0, 1]] of shape (..., 4, 4)."""
        matrix = as_float("matrix", matrix, (4, 4))
        defect = jnp.abs(matrix[..., 3, :].at[..., 3].add(-1)).max(-1)
        matrix = require(matrix, defect > 1e-3, "matrix must end in the row (0, 0, 0, 1)")
        return cls(Rotation.from_matrix(matrix[..., :3, :3]), matrix[..., :3, 3])

    @classmethod
    def from_dual_quat(cls, dual_quat: Values, *, scalar_first: bool = False) -> Self:
        """From dual quaternions (..., 8) of any length: the real part q, then ½ t·q.

        As in SciPy each part is xyzw, or wxyz with `scalar_first`.
        """
        parts = jnp.split(as_float("dual_quat", dual_quat, (8,)), 2, -1)
        real, dual = (part if scalar_first else jnp.roll(part, 1, -1) for part in parts)
        q, translation, bad = _from_dual(real, dual)
        raise_if(bad, "the real part of dual_quat must have a finite, non-zero length")
        return cls(Quaternion(q), translation)

    def as_dual_quat(self, *, scalar_first: bool = False) -> Float[Array, "... 8"]:
        """The unit dual quaternion, laid out as in `from_dual_quat`."""
        real = self.rotation.as_wxyz()
        dual = quaternion.multiply(small.join([0, *small.split(self.translation / 2)]), real)
        parts = [part if scalar_first else jnp.roll(part, -1, -1) for part in (real, dual)]
        return jnp.concatenate(parts, -1)

    def as_matrix(self) -> Float[Array, "... 4 4"]:
        """The homogeneous matrix [[R, t], [0, 1]]."""
        rows = zip(
            small.split_matrix(self.rotation.as_matrix()),
            small.split(self.translation),
            strict=True,
        )
        return small.join_matrix([*([*row, offset] for row, offset in rows), [0, 0, 0, 1]])

    def log(self) -> Float[Array, "... 6"]:
        """The tangent vector whose `exp` is this pose, turning by at most π."""
        return _log(self.rotation.log(), self.translation)

    @overload
    def __matmul__(self, other: "Pose | Rotation") -> Self: ...
    @overload
    def __matmul__(self, other: Values) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        """`a @ b` moves by b and then by a; a rotation is a pose at the origin. `a @ x` applies."""
        if isinstance(other, Pose):
            return type(self)(self.rotation @ other.rotation, self.apply(other.translation))
        if isinstance(other, Rotation):
            return type(self)(self.rotation @ other, self.translation)
        return self.apply(other)

    def __rmatmul__(self, other: Rotation) -> Self:
        if not isinstance(other, Rotation):
            return NotImplemented
        return type(self)(other @ self.rotation, other.apply(self.translation))

    def __pow__(self, exponent: Values) -> Self:
        """Exp(t·Log T): the screw motion, t times over. Exponents (...) broadcast."""
        pose, factor = broadcast(pose=(self, Pose), exponent=(exponent, ()))
        rotation, translation = _exp(small.scale(factor, pose.log()))
        return type(self)(self.rotation._like(rotation._quaternion()), translation)

    def apply(self, point: Values) -> Float[Array, "... 3"]:
        """R·x + t: points (..., 3) from the body frame to the world frame."""
        dtype = float_dtype(self, point)
        point = as_float("point", point, (3,), dtype)
        common_batch(pose=self.shape, point=point.shape[:-1])
        turned = self.rotation.apply(point)
        return turned + jnp.broadcast_to(self.translation.astype(dtype), turned.shape)

    def inv(self) -> Self:
        """The inverse transform."""
        inverse = self.rotation.inv()
        return type(self)(inverse, -inverse.apply(self.translation))

    def retract(self, delta: Values, frame: str = "body") -> Self:
        """T·Exp(δ) in the body frame, Exp(δ)·T in the world frame; δ (..., 6)."""
        check_frame(frame)
        delta = as_float("delta", delta, (6,), float_dtype(self, delta))
        common_batch(pose=self.shape, delta=delta.shape[:-1])
        return self._moved(self.rotation.retract(delta[..., 3:], frame), delta, frame)

    def _moved(self, rotation: Rotation, delta: Array, frame: str) -> Self:
        step = Pose.exp(delta)
        outer, inner = (self, step) if frame == "body" else (step, self)
        return type(self)(rotation, outer.apply(inner.translation))

    def local(self, other: "Pose", frame: str = "body") -> Float[Array, "... 6"]:
        """The δ, turning by at most π, for which `self.retract(δ, frame)` is `other`."""
        check_frame(frame)
        check_type("other", other, Pose)
        shape, dtype = common_batch(pose=self.shape, other=other.shape), float_dtype(self, other)
        a, b = (pose.astype(dtype).broadcast_to(shape) for pose in (self, other))
        turn = a.rotation.local(b.rotation, frame)
        # Subtracting first keeps the digits of nearby poses that are far from the origin.
        offset = b.translation - a.translation
        if frame == "body":
            return _log(turn, a.rotation.inv().apply(offset))
        return _log(turn, offset).at[..., :3].add(small.cross(a.translation, turn))

    def adjoint(self) -> Float[Array, "... 6 6"]:
        """[[R, t^× R], [0, R]], which takes a tangent or a twist from the body to the world."""
        matrix = self.rotation.as_matrix()
        return _triangular(matrix, small.matmul(algebra.hat(self.translation), matrix))

    @staticmethod
    def left_jacobian(tangent: Values) -> Float[Array, "... 6 6"]:
        """J with Exp(ξ + δ) ≈ Exp(J δ)·Exp(ξ), for tangent vectors ξ (..., 6)."""
        return _lift(algebra.left_jacobian, as_float("tangent", tangent, (6,)))

    @staticmethod
    def right_jacobian(tangent: Values) -> Float[Array, "... 6 6"]:
        """J with Exp(ξ + δ) ≈ Exp(ξ)·Exp(J δ)."""
        return Pose.left_jacobian(-as_float("tangent", tangent, (6,)))

    @staticmethod
    def left_jacobian_inv(tangent: Values) -> Float[Array, "... 6 6"]:
        """The inverse of `left_jacobian`. It grows without bound towards each full turn."""
        return _lift(algebra.left_jacobian_inv, as_float("tangent", tangent, (6,)))

    @staticmethod
    def right_jacobian_inv(tangent: Values) -> Float[Array, "... 6 6"]:
        """The inverse of `right_jacobian`: Log(Exp(ξ)·Exp(δ)) ≈ ξ + J⁻¹ δ."""
        return Pose.left_jacobian_inv(-as_float("tangent", tangent, (6,)))

    def __repr__(self) -> str:
        return f"Pose({self.rotation!r}, {self.translation!r})"


@jax.jit
def _exp(tangent: Array) -> tuple[Rotation, Array]:
    shift, turn = tangent[..., :3], tangent[..., 3:]
    return Quaternion.exp(turn), small.matvec(algebra.left_jacobian(turn), shift)


@jax.jit
def _from_dual(real: Array, dual: Array) -> tuple[Array, Array, Array]:
    q = quaternion.normalize(real)
    # The scalar part that is dropped is how far the two parts are from perpendicular.
    half = quaternion.multiply(dual, quaternion.conjugate(q))[..., 1:]
    return q, small.scale(2 / small.dot(q, real), half), small.lacks_direction(real)


@jax.jit
def _log(turn: Array, translation: Array) -> Array:
    return jnp.concatenate([small.matvec(algebra.left_jacobian_inv(turn), translation), turn], -1)


@jax.jit(static_argnums=0)
def _lift(function: Callable[[Array], Array], tangent: Array) -> Array:
    # A power series of [[φ^×, ρ^×], [0, φ^×]] has its own derivative along ρ in the corner.
    return _triangular(*jax.jvp(function, (tangent[..., 3:],), (tangent[..., :3],)))


def _triangular(diagonal: Array, corner: Array) -> Array:
    return jnp.block([[diagonal, corner], [jnp.zeros_like(diagonal), diagonal]])
