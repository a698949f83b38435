"""What rotations and poses share: a batch shape, indexing, and a tangent space."""

import abc
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rotjax._numerics.checks import Values, check_type, float_dtype


class Group(abc.ABC):
    """An immutable pytree that holds a batch of group elements on its leaves' leading axes."""

    tangent_size: ClassVar[int]
    """The length of a tangent vector."""

    __array_ufunc__ = None  # so that `array @ rotation` fails instead of looping

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""

    @abc.abstractmethod
    def retract(self, delta: Values, frame: str = "body") -> Self:
        """Step by a tangent vector."""

    @abc.abstractmethod
    def local(self, other: Any, frame: str = "body") -> Array:
        """The tangent vector that `retract` takes to `other`."""

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return jax.tree.leaves(self)[0].dtype

    def astype(self, dtype: DTypeLike) -> Self:
        """The same values in another float dtype."""
        return self if self.dtype == dtype else jax.tree.map(lambda x: x.astype(dtype), self)

    def reshape(self, shape: int | tuple[int, ...]) -> Self:
        """The same elements in another batch shape."""
        batch = np.broadcast_to(0, self.shape).reshape(shape).shape
        return self._map_batch(lambda leaf, core: leaf.reshape(batch + core))

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        """The elements repeated to fill a batch shape."""
        return self._map_batch(lambda leaf, core: jnp.broadcast_to(leaf, (*shape, *core)))

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            np.broadcast_to(False, self.shape)[parts]  # raises where JAX would clamp silently
        return self._map_batch(lambda leaf, core: leaf[parts + (slice(None),) * len(core)])

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"a single {type(self).__name__} has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} is not an array; use one of its as_* methods")

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def _map_batch(self, function: Callable[[Array, tuple[int, ...]], Array]) -> Self:
        rank = len(self.shape)
        return jax.tree.map(lambda leaf: function(leaf, leaf.shape[rank:]), self)


G = TypeVar("G", bound=Group)


def stack(rs: Iterable[G], axis: int = 0) -> G:
    """Join rotations (or poses) of one type and shape along a new batch axis."""
    return _combine(jnp.stack, list(rs), axis, new_axes=1)


def concatenate(rs: Iterable[G], axis: int = 0) -> G:
    """Join rotations (or poses) of one type along a batch axis. Single ones count as length 1."""
    items = [r[None] if isinstance(r, Group) and not r.shape else r for r in rs]
    return _combine(jnp.concatenate, items, axis, new_axes=0)


def _combine(join: Callable[..., Array], items: list[G], axis: int, new_axes: int) -> G:
    if not items:
        raise ValueError("rs must hold at least one rotation or pose, got none")
    for item in items:
        check_type("each of rs", item, Group)
        if len({jax.tree.structure(item), jax.tree.structure(items[0])}) > 1:
            raise TypeError(
                f"rs must share one type and Euler sequence, got {type(items[0]).__name__} and "
                f"{type(item).__name__}; convert them with .to(...)"
            )
    rank = len(items[0].shape) + new_axes
    if not -rank <= axis < rank:
        raise ValueError(f"axis must lie within the {rank} batch axes, got {axis}")
    dtype = float_dtype(*items)
    return jax.tree.map(
        lambda *leaves: join(leaves, axis % rank), *(item.astype(dtype) for item in items)
    )
