"""The base of every rotation type: the group operations and the kinematics, written once."""

import abc
import math
from typing import Any, ClassVar, Self, TypeVar, overload

from jaxtyping import Array, Float

from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_frame,
    check_type,
    common_batch,
    float_dtype,
)
from rotjax._numerics.record import register_pytree
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.formats import Formats, outgoing
from rotjax.geometry.group import Group

R = TypeVar("R", bound="Rotation")


class Rotation(Formats, Group):
    """A batch of attitudes, body to world: an immutable pytree with one leaf, `params`.

    A representation supplies `_param_shape`, `_quaternion`, `_from_quaternion`, `_rate_matrix`
    and `_rate_matrix_inv`. Operations that return a rotation keep the type of `self`.
    """

    params: Array
    """The representation's own parameters, after the batch axes."""

    tangent_size = 3
    _param_shape: ClassVar[tuple[int, ...]] = (3,)

    def __init__(self, vector: Values) -> None:
        self.__dict__["params"] = as_float("vector", vector, self._param_shape)

    def __init_subclass__(cls) -> None:
        register_pytree(cls, ("params",), lambda rotation: rotation._structure())

    @classmethod
    def _from_quaternion(cls, q: Array, **options: Any) -> Self:
        from rotjax.geometry.quaternion import Quaternion  # which subclasses this class

        return Quaternion._from_quaternion(q, **options)  # type: ignore[return-value]

    @abc.abstractmethod
    def _rate_matrix(self) -> Float[Array, "... 3 n"]:
        """S, with ω_body = S θ̇."""

    @abc.abstractmethod
    def _rate_matrix_inv(self) -> Float[Array, "... n 3"]:
        """The right inverse of S that keeps the parameters' constraints."""

    def _options(self) -> dict[str, Any]:
        """What the type needs besides its parameters."""
        return {}

    def _structure(self) -> dict[str, Any]:
        """What the pytree holds besides its leaf."""
        return self._options()

    def _representation(self) -> tuple[type, dict[str, Any]]:
        return type(self), self._options()

    def _converted(self, name: str, other: Any) -> Self:
        check_type(name, other, Rotation)
        return other.to(type(self), **self._options())

    def _like(self, q: Array) -> Self:
        return self._from_quaternion(q, **self._options())

    def _with_vector(self, name: str, vector: Values, size: int = 3) -> tuple[Self, Array]:
        same = getattr(vector, "dtype", None) is self.dtype
        rotation = self if same else self.astype(float_dtype(self, vector))
        vector = as_float(name, vector, (size,), rotation.dtype)
        common_batch(rotation=self.shape, **{name: vector.shape[:-1]})
        return rotation, vector

    def _with_rotation(self, other: "Rotation") -> tuple[Self, "Rotation"]:
        check_type("other", other, Rotation)
        common_batch(rotation=self.shape, other=other.shape)
        if self.dtype == other.dtype:
            return self, other
        dtype = float_dtype(self, other)
        return self.astype(dtype), other.astype(dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return vars(self)["params"].shape[: -len(self._param_shape)]

    @property
    def dtype(self) -> Any:
        """float32 or float64."""
        return vars(self)["params"].dtype

    def to(self, kind: type[R], **options: Any) -> R:
        """The same rotations in another type: `r.to(Gibbs)`, `r.to(EulerAngles, seq="ZYX")`."""
        if not (isinstance(kind, type) and issubclass(kind, Rotation)):
            raise TypeError(f"kind must be a rotation type such as Quaternion, got {kind!r}")
        if type(self) is kind and options in ({}, self._options()):
            return self  # type: ignore[return-value]
        return kind._from_quaternion(self._quaternion(), **options)

    @overload
    def __matmul__(self, other: "Rotation") -> Self: ...
    @overload
    def __matmul__(self, other: Values) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        """`a @ b` turns by b and then by a, as matrices do. `r @ v` is `r.apply(v)`."""
        if not isinstance(other, Group):
            return self.apply(other)
        if not isinstance(other, Rotation):
            return NotImplemented
        a, b = self._with_rotation(other)
        return a._like(quaternion.multiply(a._quaternion(), b._quaternion()))

    def __pow__(self, exponent: Values) -> Self:
        """Exp(t·Log R): the shortest turn, t times over. Exponents (...) broadcast."""
        rotation, factor = broadcast(rotation=(self, Rotation), exponent=(exponent, ()))
        return self._like(quaternion.exp(small.scale(factor, rotation.log())))

    def apply(self, vector: Values) -> Float[Array, "... 3"]:
        """R·v: vectors (..., 3) from the body frame to the world frame."""
        rotation, vector = self._with_vector("vector", vector)
        return quaternion.rotate(rotation._quaternion(), vector)

    def inv(self) -> Self:
        """The inverse rotation."""
        return self._like(quaternion.conjugate(self._quaternion()))

    def angle(self, degrees: bool = False) -> Float[Array, "..."]:
        """The angle in [0, π].

        At zero its gradient is zero and its square has the true gradient and Hessian. To that
        end the identity's angle is 9e-19 in float32 and 3e-151 in float64, not exactly 0.
        """
        return outgoing(quaternion.angle(self._quaternion()), degrees)

    def angle_to(self, other: "Rotation", degrees: bool = False) -> Float[Array, "..."]:
        """The geodesic distance in [0, π], with the derivatives of `angle`."""
        return outgoing(quaternion.angle(self._step_to(other, "body")), degrees)

    def retract(self, delta: Values, frame: str = "body") -> Self:
        """R·Exp(δ) in the body frame, Exp(δ)·R in the world frame; δ (..., 3) in radians."""
        check_frame(frame)
        rotation, delta = self._with_vector("delta", delta)
        step = quaternion.retract if frame == "body" else quaternion.retract_left
        return self._like(step(rotation._quaternion(), delta))

    def local(self, other: "Rotation", frame: str = "body") -> Float[Array, "... 3"]:
        """The shortest δ for which `self.retract(δ, frame)` is `other`."""
        return quaternion.log(self._step_to(other, frame))

    def _step_to(self, other: "Rotation", frame: str) -> Array:
        check_frame(frame)
        a, b = self._with_rotation(other)
        factors = quaternion.conjugate(a._quaternion()), b._quaternion()
        return quaternion.multiply(*(factors if frame == "body" else factors[::-1]))

    def rate_matrix(self, frame: str = "body") -> Float[Array, "... 3 n"]:
        """S with ω = S θ̇, for the n parameters θ (a matrix's row by row) and ω in `frame`."""
        check_frame(frame)
        body = self._rate_matrix()
        return body if frame == "body" else small.matmul(self.as_matrix(), body)

    def angular_velocity(self, param_rates: Values, frame: str = "body") -> Float[Array, "... 3"]:
        """ω = S θ̇ in rad/s. The rates are shaped like `params`; a matrix's may also be (..., 9)."""
        rates = as_float("param_rates", param_rates, (-1,), float_dtype(self, param_rates))
        if len(self._param_shape) == 2 and rates.shape[-2:] == self._param_shape:
            rates = rates.reshape(*rates.shape[:-2], 9)
        rotation, rates = self._with_vector("param_rates", rates, math.prod(self._param_shape))
        return small.matvec(rotation.rate_matrix(frame), rates)

    def param_rates(self, omega: Values, frame: str = "body") -> Array:
        """θ̇, shaped like `params`, for an angular velocity (..., 3) in rad/s.

        Unbounded near the representation's singularity, and not finite on it.
        """
        check_frame(frame)
        rotation, omega = self._with_vector("omega", omega)
        if frame == "world":
            omega = small.matvec(rotation.as_dcm(), omega)
        rates = small.matvec(rotation._rate_matrix_inv(), omega)
        return rates.reshape(rates.shape[:-1] + self._param_shape)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return f"{type(self).__name__}({self.params!r}{options})"
