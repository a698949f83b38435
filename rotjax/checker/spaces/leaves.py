"""The leaves of an argument or a result, each with its own way to take and to measure a step."""

import abc
import dataclasses
import functools
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._compiler.host import is_traced
from rotjax.calculus.stand_in import with_stand_ins
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.forms import Form
from rotjax.checker.spaces.manifold import Manifold, identity_like
from rotjax.checker.spaces.matrices import block_diagonal, rate_matrix
from rotjax.geometry.pose import Pose

_MOST_PARTS = 10  # a longer vector is data, and no state made of 3-vectors


def coarsest_eps(*trees: Any) -> float:
    """The largest machine epsilon among the float arrays of some trees, or that of float64."""
    dtypes = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(trees)]
    floats = [dtype for dtype in dtypes if getattr(dtype, "kind", None) == "f"]
    return max(float(jnp.finfo(dtype).eps) for dtype in [np.dtype(float), *floats])


@dataclasses.dataclass(frozen=True, eq=False)
class Leaf(abc.ABC):
    """A named value, with its way to take and to measure a step."""

    name: str
    value: Any

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of a step."""

    @functools.cached_property
    def size(self) -> int:
        """The length of a flat step."""
        return math.prod(self.shape)

    @property
    def eps(self) -> float:
        """The precision of the value."""
        return coarsest_eps(self.value)

    @property
    def traceable(self) -> bool:
        """False if the value cannot hold a tracer."""
        return True

    @property
    def group(self) -> Any:
        """The rotation or pose that the value is known to be, if any."""
        return None

    def magnitudes(self) -> np.ndarray:
        """For each entry of a step, the size of the numbers that it is added to."""
        return np.ones(self.size)

    def bands(self) -> list[tuple[str, int]]:
        """The names and widths of the blocks that the leaf's rows or columns divide into."""
        count, rest = divmod(self.size, 3)
        return self._divided([3] * count if not rest else [])

    def _divided(self, widths: list[int]) -> list[tuple[str, int]]:
        is_vector = self.size in self.shape
        if not is_vector or not 1 < len(widths) <= _MOST_PARTS:
            return [(self.name, self.size)]
        pairs = zip(itertools.accumulate(widths), widths, strict=True)
        return [(f"{self.name}[{end - width}:{end}]", width) for end, width in pairs]

    @abc.abstractmethod
    def retract(self, delta: Any) -> Any:
        """The value after a flat step."""

    @abc.abstractmethod
    def local(self, other: Any) -> Any:
        """Flat coordinates of another value, which change as the step to it does."""

    def inverse(self) -> Any:
        """The inverse of a value that is or may be a rotation or pose; otherwise None."""
        return None

    def holding(self, value: Any) -> Self:
        """The same leaf at another value."""
        return dataclasses.replace(self, value=value)


@dataclasses.dataclass(frozen=True, eq=False)
class ConstantLeaf(Leaf):
    """A value with no degree of freedom, such as an index or an option that f is given."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,)

    def retract(self, delta: Any) -> Any:
        return self.value

    def local(self, other: Any) -> Any:
        return np.zeros(0)


@dataclasses.dataclass(frozen=True, eq=False)
class ArrayLeaf(Leaf):
    """Numbers that are added to: an array, or the parameters inside a rotation."""

    form: Form | None = None

    @functools.cached_property
    def array(self) -> np.ndarray:
        """The numbers, on the host."""
        return np.asarray(jax.tree.leaves(self.value)[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @functools.cached_property
    def group(self) -> Any:
        return self.form and self.form.to_group(self.value)

    def magnitudes(self) -> np.ndarray:
        return np.abs(self.array, dtype=float).ravel()

    @functools.cached_property
    def quaternion(self) -> slice | None:
        """Where a flat state holds a unit quaternion among its 3-vectors."""
        count, rest = divmod(self.size - 4, 3)
        if self.form or rest or count > _MOST_PARTS or self.size not in self.shape:
            return None
        flat, form = self.array.ravel(), forms.DECLARED["wxyz"]
        spans = (slice(3 * before, 3 * before + 4) for before in range(count + 1))
        fitting = (span for span in spans if forms.fits(flat[span], form))
        return min(fitting, key=lambda span: forms.defect(flat[span], form), default=None)

    def bands(self) -> list[tuple[str, int]]:
        if self.form:
            return [(self.name, self.size)]
        if span := self.quaternion:
            before, after = span.start // 3, (self.size - span.stop) // 3
            return self._divided([3] * before + [4] + [3] * after)
        return super().bands()

    def filled(self, numbers: Any) -> Any:
        """The value with other numbers, in the type that f was given."""
        (like,), structure = jax.tree.flatten(self.value)
        if not isinstance(numbers, jax.core.Tracer):
            numbers = np.array(numbers, self.array.dtype).reshape(self.shape)
            if isinstance(like, jax.Array):
                numbers = jax.device_put(numbers)
            elif type(like) is np.ndarray or not numbers.ndim:
                numbers = numbers[()]
            else:
                numbers = type(like)(numbers)  # a subclass, whose methods f may use
        return jax.tree.unflatten(structure, [numbers])

    def retract(self, delta: Any) -> Any:
        if isinstance(delta, jax.core.Tracer):
            start = jnp.asarray(self.array)
            return self.filled(start + delta.reshape(self.shape).astype(start.dtype))
        return self.filled(self.array + delta.reshape(self.shape))

    def local(self, other: Any) -> Any:
        if self.form:
            (other,) = jax.tree.leaves(other)
        traced = isinstance(other, jax.core.Tracer) or (
            isinstance(other, list) and is_traced(other)
        )
        return jnp.ravel(jnp.asarray(other)) if traced else np.array(other, float).ravel()

    def inverse(self) -> Any:
        if self.form:
            return _inverse(self.form, self.value)
        square = any(len(form.shape) == 2 for form in forms.possible_forms(self.array))
        return self.filled(np.linalg.inv(self.array)) if square else None


@dataclasses.dataclass(frozen=True, eq=False)
class GroupLeaf(Leaf):
    """Rotations or poses in any form, which step in the tangent of `frame`."""

    form: Form
    frame: str
    rotation_first: bool

    @functools.cached_property
    def arrays(self) -> Any:
        """What the form reads."""
        return self.form.unwrap(self.value)

    @functools.cached_property
    def group(self) -> Any:
        return self.form.to_group(self.value)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.group.shape, self.group.tangent_size)

    @property
    def eps(self) -> float:
        return coarsest_eps(self.arrays)

    @property
    def traceable(self) -> bool:
        return all(isinstance(x, jax.Array | np.ndarray) for x in jax.tree.leaves(self.value))

    @property
    def _options(self) -> dict[str, Any]:
        return {"frame": self.frame, "roll": self.rotation_first and isinstance(self.group, Pose)}

    def magnitudes(self) -> np.ndarray:
        sizes = np.ones(self.shape)
        if isinstance(self.group, Pose):
            reach = np.abs(np.asarray(self.group.translation)).max(-1, keepdims=True)
            sizes[..., slice(3, 6) if self.rotation_first else slice(3)] = np.fmax(reach, 1)
        return sizes.ravel()

    def bands(self) -> list[tuple[str, int]]:
        if self.shape != (6,):
            return [(self.name, self.size)]
        halves = [(f"{self.name}.translation", 3), (f"{self.name}.rotation", 3)]
        return halves[::-1] if self.rotation_first else halves

    def retract(self, delta: Any) -> Any:
        arrays = with_stand_ins(self.arrays) if isinstance(delta, jax.core.Tracer) else self.arrays
        dtype = self.group.dtype
        if isinstance(delta, jax.core.Tracer):
            dtype = jax.dtypes.canonicalize_dtype(dtype)
        delta = delta.reshape(self.shape).astype(dtype)
        return self.form.wrap(
            self.value, forms.run(_retract, self.form, arrays, delta, **self._options)
        )

    def local(self, other: Any) -> Any:
        other = self.form.unwrap(other)
        if self.form.shape and not isinstance(other, jax.Array):
            other = np.asarray(other, self.arrays.dtype)
        return forms.run(_local, self.form, self.arrays, other, **self._options)

    def inverse(self) -> Any:
        return _inverse(self.form, self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixEntriesLeaf(GroupLeaf):
    """A `RotationMatrix` by its nine entries, of whose step only the turning part counts."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.params.shape

    @functools.cached_property
    def rates(self) -> np.ndarray:
        """From the entries' changes to the body tangent."""
        return block_diagonal(rate_matrix(self.value, "body"))

    @functools.cached_property
    def _tangent(self) -> GroupLeaf:
        return GroupLeaf(self.name, self.value, self.form, "body", False)

    def retract(self, delta: Any) -> Any:
        return self._tangent.retract((self.rates.astype(delta.dtype) * delta[None]).sum(1))


@dataclasses.dataclass(frozen=True, eq=False)
class ManifoldLeaf(Leaf):
    """A value that steps by its `Manifold`."""

    manifold: Manifold

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.manifold.size,)

    def retract(self, delta: Any) -> Any:
        single = self.eps > 1e-10
        return self.manifold.retract(
            self.value, delta.astype(np.float32 if single else delta.dtype)
        )

    def local(self, other: Any) -> Any:
        step = self.manifold.local(self.value, other)
        step = jnp.ravel(jnp.asarray(step)) if is_traced(step) else np.array(step, float).ravel()
        if step.size != self.size:
            raise ValueError(
                f"the Manifold of {self.name} has size {self.size}, but its `local` returned "
                f"{step.size} numbers"
            )
        return step

    def inverse(self) -> Any:
        return None if identity_like(self.value) is None else self.value.inverse()


def _inverse(form: Form, value: Any) -> Any:
    return form.wrap(value, forms.run(_invert, form, form.unwrap(value)))


@functools.partial(jax.jit, static_argnums=0)
def _invert(form: Form, arrays: Any) -> Any:
    return form.write(form.read(arrays).inv())


@functools.partial(jax.jit, static_argnums=0, static_argnames=("frame", "roll"))
def _retract(form: Form, arrays: Any, delta: jax.Array, frame: str, roll: bool) -> Any:
    return form.write(form.read(arrays).retract(jnp.roll(delta, 3, -1) if roll else delta, frame))


@functools.partial(jax.jit, static_argnums=0, static_argnames=("frame", "roll"))
def _local(form: Form, arrays: Any, other: Any, frame: str, roll: bool) -> jax.Array:
    delta = form.read(arrays).local(form.read(other), frame)
    return (jnp.roll(delta, 3, -1) if roll else delta).ravel()
