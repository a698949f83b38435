"""The ways in and out of a rotation. Every one passes through a quaternion."""

import abc
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from rotjax._numerics import conversions, davenport, euler, quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_option,
    check_type,
    common_batch,
    float_dtype,
    raise_if,
)

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation as ScipyRotation


def radians(angles: Array, degrees: bool) -> Array:
    """Incoming angles in radians."""
    return jnp.deg2rad(angles) if degrees else angles


def outgoing(angles: Array, degrees: bool) -> Array:
    """Radians in the unit that the caller asked for."""
    return jnp.rad2deg(angles) if degrees else angles


def three_euler_angles(seq: str, angles: Values, degrees: bool) -> tuple[Array, str]:
    """Radians (..., 3) and their sequence; a shorter one gains the axes it lacks, at zero."""
    euler.check_seq(seq, shortest=1)
    given = _one_for_each_axis(as_float("angles", angles), len(seq))
    if len(seq) < 3:
        given = small.join([*small.split(given), *[0] * (3 - len(seq))])
        seq += "".join(axis for axis in ("XYZ" if seq.isupper() else "xyz") if axis not in seq)
    return radians(given, degrees), seq


def _one_for_each_axis(angles: Array, count: int) -> Array:
    return as_float("angles", angles[None] if count == 1 and not angles.ndim else angles, (count,))


def _is_intrinsic(order: str) -> bool:
    check_option("order", order, ("intrinsic", "i", "extrinsic", "e"))
    return order.startswith("i")


_DAVENPORT_AXES = "axes must be finite and not zero, and each perpendicular to the next"


def gibbs_vector(q: Array) -> Array:
    """The Gibbs vector of wxyz quaternions, refusing a half turn."""
    vector, half_turn = conversions.to_gibbs(q)
    raise_if(half_turn, "a half turn has no Gibbs vector; use MRP or Quaternion")
    return vector


def _unit_quaternion(name: str, values: Values) -> Array:
    q, bad = conversions.checked_unit(as_float(name, values, (4,)))
    raise_if(bad, f"{name} must be a quaternion of finite, non-zero length")
    return q


def matrix_quaternion(name: str, matrix: Array) -> Array:
    """The unit quaternion of matrices, refusing what is no rotation."""
    q, bad = quaternion.from_matrix(matrix)
    raise_if(
        bad,
        f"{name} must be a rotation, orthonormal with determinant +1, but it mirrors, scales or "
        "shears; nearest_rotation projects such a matrix",
    )
    return q


class Formats(abc.ABC):
    """Constructors and converters of `Rotation`.

    A constructor checks and normalises, and returns the class it is called on; called on
    `Rotation` it returns a `Quaternion`. `EulerAngles` needs its option `seq=`. NaN passes through.
    """

    @abc.abstractmethod
    def _quaternion(self) -> Float[Array, "... 4"]:
        """The rotation as a wxyz quaternion, of any length."""

    @classmethod
    @abc.abstractmethod
    def _from_quaternion(cls, q: Float[Array, "... 4"], **options: Any) -> Self:
        """The rotation of a wxyz quaternion of any length."""

    @classmethod
    def identity(
        cls, shape: int | tuple[int, ...] = (), dtype: DTypeLike | None = None, **options: Any
    ) -> Self:
        """No rotation, in a batch shape."""
        one = as_float("identity", [1, 0, 0, 0], dtype=dtype)
        return cls._from_quaternion(jnp.broadcast_to(one, _quaternion_shape(shape)), **options)

    @classmethod
    def random(
        cls,
        key: Array,
        shape: int | tuple[int, ...] = (),
        dtype: DTypeLike | None = None,
        **options: Any,
    ) -> Self:
        """Rotations drawn uniformly, in a batch shape."""
        q = jax.random.normal(key, _quaternion_shape(shape), dtype or float_dtype())
        return cls._from_quaternion(quaternion.normalize(q), **options)

    @classmethod
    def exp(cls, vector: Values, **options: Any) -> Self:
        """Exp of rotation vectors (..., 3): axis times angle in radians, of any size."""
        return cls._from_quaternion(quaternion.exp(as_float("vector", vector, (3,))), **options)

    @classmethod
    def from_rotvec(cls, vector: Values, degrees: bool = False, **options: Any) -> Self:
        """From rotation vectors (..., 3): `exp`, with a choice of unit."""
        return cls.exp(radians(as_float("vector", vector, (3,)), degrees), **options)

    @classmethod
    def from_wxyz(cls, wxyz: Values, **options: Any) -> Self:
        """From Hamilton quaternions (..., 4), scalar first, body to world."""
        return cls._from_quaternion(_unit_quaternion("wxyz", wxyz), **options)

    @classmethod
    def from_xyzw(cls, xyzw: Values, **options: Any) -> Self:
        """From quaternions (..., 4), scalar last: SciPy's, ROS's, or JPL attitude quaternions."""
        return cls._from_quaternion(jnp.roll(_unit_quaternion("xyzw", xyzw), 1, -1), **options)

    @classmethod
    def from_matrix(cls, matrix: Values, **options: Any) -> Self:
        """From R (..., 3, 3), body to world, right to at least three digits."""
        q = matrix_quaternion("matrix", as_float("matrix", matrix, (3, 3)))
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_dcm(cls, dcm: Values, **options: Any) -> Self:
        """From C = Rᵀ (..., 3, 3), world to body: the spacecraft attitude matrix."""
        q = matrix_quaternion("dcm", as_float("dcm", dcm, (3, 3)).mT)
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_euler(cls, seq: str, angles: Values, degrees: bool = False) -> Self:
        """From angles (..., n) about the one to three axes of `seq`; for one axis, also a number.

        "ZYX" is intrinsic and "xyz" extrinsic.
        """
        return cls._from_quaternion(euler.to_quaternion(*three_euler_angles(seq, angles, degrees)))

    @classmethod
    def from_davenport(
        cls, axes: Values, order: str, angles: Values, degrees: bool = False, **options: Any
    ) -> Self:
        """From angles (..., n) about one to three `axes` (..., n, 3), each across the next.

        `order` is "intrinsic" or "extrinsic", or its initial. One axis may be (3,), with a number.
        """
        intrinsic, dtype = _is_intrinsic(order), float_dtype(axes, angles)
        rows = jnp.atleast_2d(as_float("axes", axes, (3,), dtype))
        count = rows.shape[-2]
        if count not in (1, 2, 3):
            raise ValueError(f"axes must hold one to three rows, got shape {rows.shape}")
        turns = _one_for_each_axis(as_float("angles", angles, (), dtype), count)
        batch = common_batch(axes=rows.shape[:-2], angles=turns.shape[:-1])
        turns = jnp.broadcast_to(radians(turns, degrees), (*batch, count))
        rows = jnp.broadcast_to(rows, (*batch, count, 3))
        q, bad = davenport.to_quaternion(rows, turns, intrinsic)
        raise_if(bad, _DAVENPORT_AXES)
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_gibbs(cls, vector: Values, **options: Any) -> Self:
        """From Gibbs (Rodrigues) vectors (..., 3): axis·tan(θ/2)."""
        q = conversions.from_gibbs(as_float("vector", vector, (3,)))
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_mrp(cls, vector: Values, **options: Any) -> Self:
        """From modified Rodrigues parameters (..., 3): axis·tan(θ/4), or their shadow."""
        q = conversions.from_mrp(as_float("vector", vector, (3,)))
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_6d(cls, columns: Values, **options: Any) -> Self:
        """From the first two columns of R, end to end (..., 6), made orthonormal in that order."""
        q, bad = conversions.from_6d(as_float("columns", columns, (6,)))
        raise_if(bad, "columns must be two finite vectors that are neither zero nor parallel")
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_axis_angle(
        cls, axis: Values, angle: Values, degrees: bool = False, **options: Any
    ) -> Self:
        """From a right-handed turn by `angle` (...) about `axis` (..., 3), of any length."""
        dtype = float_dtype(axis, angle)
        axis, angle = as_float("axis", axis, (3,), dtype), as_float("angle", angle, (), dtype)
        common_batch(axis=axis.shape[:-1], angle=angle.shape)
        q, bad = conversions.from_axis_angle(axis, radians(angle, degrees))
        raise_if(bad, "axis must have a finite, non-zero length")
        return cls._from_quaternion(q, **options)

    @classmethod
    def from_scipy(cls, rotation: Any, **options: Any) -> Self:
        """From a `Rotation` of scipy.spatial.transform or of jax.scipy."""
        if not hasattr(rotation, "as_quat"):
            check_type("rotation", rotation, _scipy_rotation())
        return cls.from_xyzw(rotation.as_quat(), **options)

    def as_wxyz(self) -> Float[Array, "... 4"]:
        """The unit Hamilton quaternion, scalar first. A `Quaternion` keeps its sign."""
        return quaternion.normalize(self._quaternion())

    def as_xyzw(self) -> Float[Array, "... 4"]:
        """The unit quaternion, scalar last."""
        return jnp.roll(self.as_wxyz(), -1, -1)

    def as_matrix(self) -> Float[Array, "... 3 3"]:
        """R, body to world."""
        return quaternion.to_matrix(self._quaternion())

    def as_dcm(self) -> Float[Array, "... 3 3"]:
        """C = Rᵀ, world to body."""
        return self.as_matrix().mT

    def log(self) -> Float[Array, "... 3"]:
        """The rotation vector, in radians, of length at most π. One-sided derivatives at π."""
        return quaternion.log(self._quaternion())

    def as_rotvec(self, degrees: bool = False) -> Float[Array, "... 3"]:
        """`log`, with a choice of unit."""
        return outgoing(self.log(), degrees)

    def as_euler(self, seq: str, degrees: bool = False) -> Float[Array, "... 3"]:
        """Angles about the axes of `seq`, in SciPy's ranges.

        At gimbal lock the first angle takes the whole turn and its derivative; the last is zero,
        and the middle and last have zero derivatives.
        """
        euler.check_seq(seq)
        return outgoing(euler.from_quaternion(self._quaternion(), seq), degrees)

    def as_davenport(
        self, axes: Values, order: str, degrees: bool = False
    ) -> Float[Array, "... 3"]:
        """Angles about three `axes` (..., 3, 3), as in `from_davenport`, in SciPy's ranges.

        Gimbal lock is treated as in `as_euler`.
        """
        intrinsic, q = _is_intrinsic(order), self._quaternion()
        rows = as_float("axes", axes, (3, 3), float_dtype(q, axes))
        batch = common_batch(rotation=q.shape[:-1], axes=rows.shape[:-2])
        rows = jnp.broadcast_to(rows, (*batch, 3, 3))
        angles, bad = davenport.from_quaternion(q.astype(rows.dtype), rows, intrinsic)
        raise_if(bad, _DAVENPORT_AXES)
        return outgoing(angles, degrees)

    def as_gibbs(self) -> Float[Array, "... 3"]:
        """axis·tan(θ/2). An exact half turn has none, and is refused."""
        return gibbs_vector(self._quaternion())

    def as_mrp(self) -> Float[Array, "... 3"]:
        """axis·tan(θ/4), of length at most 1."""
        return conversions.to_mrp(self._quaternion())

    def as_6d(self) -> Float[Array, "... 6"]:
        """The first two columns of R, end to end."""
        rows = small.split_matrix(self.as_matrix())
        return small.join([row[column] for column in (0, 1) for row in rows])

    def as_axis_angle(
        self, degrees: bool = False
    ) -> tuple[Float[Array, "... 3"], Float[Array, "..."]]:
        """A unit axis and an angle in [0, π]. The identity's axis is x, with zero derivative."""
        axis, angle = conversions.to_axis_angle(self._quaternion())
        return axis, outgoing(angle, degrees)

    def as_scipy(self) -> "ScipyRotation":
        """A scipy.spatial.transform.Rotation, on the host."""
        return _scipy_rotation().from_quat(np.array(self.as_xyzw(), np.float64))


def _scipy_rotation() -> Any:
    from scipy.spatial.transform import Rotation  # slow to import, and rarely needed

    return Rotation


def _quaternion_shape(batch: int | tuple[int, ...]) -> tuple[int, ...]:
    return (*batch, 4) if isinstance(batch, Iterable) else (batch, 4)
