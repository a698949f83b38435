"""What rotations and poses share: a batch shape, indexing, and a tangent space."""

import abc
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rotjax._numerics.checks import Values, check_type, common_batch, float_dtype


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

    @abc.abstractmethod
    def _representation(self) -> tuple[type, dict[str, Any]]:
        """The type and options that say what the leaves mean."""

    @abc.abstractmethod
    def _converted(self, name: str, other: Any) -> Self:
        """The argument `name` in the representation of `self`."""

    def _perturbed(self, delta: Array, frame: str) -> Self:
        """`retract` for a function to be differentiated in δ: at 0 the parameters are as given."""
        return self.retract(delta, frame)

    def _on_same_branch(self, moved: Self) -> Self:
        """A canonical element near `self`, in the nearest parameters if those of `self` are not."""
        return moved

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return jax.tree.leaves(self)[0].dtype

    def astype(self, dtype: DTypeLike) -> Self:
        """The same values in another float dtype."""
        return self if self.dtype == dtype else self._map_batch(lambda _, x: x.astype(dtype))

    def reshape(self, shape: int | tuple[int, ...]) -> Self:
        """The same elements in another batch shape."""
        if _is_known(self.shape):
            batch = np.broadcast_to(0, self.shape).reshape(shape).shape
        else:
            batch = jnp.zeros(self.shape).reshape(shape).shape
        return self._map_batch(lambda core, leaf: leaf.reshape(batch + core))

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        """The elements repeated to fill a batch shape."""
        return self._map_batch(lambda core, leaf: jnp.broadcast_to(leaf, (*shape, *core)))

    def __getitem__(self, index: Any) -> Self:
        parts = _batch_index(index, self.shape)
        return self._map_batch(lambda core, leaf: leaf[parts + (slice(None),) * len(core)])

    @property
    def at(self) -> "_Indexer[Self]":
        """`rs.at[index].set(r)` is a copy with `r`, in the type and dtype of `rs`, at the index."""
        return _Indexer(self)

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

    def _map_batch(self, function: Callable[..., Array], *others: Self) -> Self:
        """function(shape of one element, *leaves), over groups of one representation."""
        rank = len(self.shape)
        return jax.tree.map(
            lambda *leaves: function(leaves[0].shape[rank:], *leaves), self, *others
        )


G = TypeVar("G", bound=Group)


def _is_known(shape: tuple[Any, ...]) -> bool:
    return not any(map(jax.export.is_symbolic_dim, shape))


def _batch_index(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    parts = index if isinstance(index, tuple) else (index,)
    parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
    if _is_known(shape) and not any(isinstance(part, jax.core.Tracer) for part in parts):
        np.broadcast_to(False, shape)[parts]  # raises where JAX would clamp silently
    else:
        jax.eval_shape(lambda: jnp.zeros(shape)[parts])  # raises before reaching into an element
    return parts


class _Indexer(Generic[G]):
    def __init__(self, group: G) -> None:
        self._group = group

    def __getitem__(self, index: Any) -> "_Selection[G]":
        return _Selection(self._group, _batch_index(index, self._group.shape))


class _Selection(Generic[G]):
    def __init__(self, group: G, parts: tuple[Any, ...]) -> None:
        self._group, self._parts = group, parts

    def get(self) -> G:
        """The elements at the index."""
        return self._group[self._parts]

    def set(self, value: Group) -> G:
        """A copy with `value`, broadcast, at the index."""
        group, parts = self._group, self._parts
        value = group._converted("value", value).astype(group.dtype)
        slots = jax.eval_shape(lambda: jnp.zeros(group.shape)[parts]).shape
        if common_batch(index=slots, value=value.shape) != slots:
            raise ValueError(f"value must fit the indexed shape {slots}, got {value.shape}")
        return group._map_batch(
            lambda core, old, new: jnp.asarray(old).at[parts + (slice(None),) * len(core)].set(new),
            value,
        )


def where(mask: Values, a: G, b: Group) -> G:
    """Whole rotations (or poses) from `a` where `mask` (...) is true, else from `b`, in a's type.

    The three batch shapes broadcast.
    """
    check_type("a", a, Group)
    dtype, flags = float_dtype(a, b), jnp.asarray(mask)
    b = a._converted("b", b)
    if flags.dtype.kind not in "biu":
        raise TypeError(f"mask must hold booleans, got {flags.dtype}")
    shape = common_batch(mask=flags.shape, a=a.shape, b=b.shape)
    flags = jnp.broadcast_to(flags, shape)
    first, second = (x.astype(dtype).broadcast_to(shape) for x in (a, b))
    return first._map_batch(
        lambda core, x, y: jnp.where(flags.reshape(shape + (1,) * len(core)), x, y), second
    )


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
        if item._representation() != items[0]._representation():
            raise TypeError(
                f"rs must share one type and Euler sequence, got {type(items[0]).__name__} and "
                f"{type(item).__name__}; convert them with .to(...)"
            )
    rank = len(items[0].shape) + new_axes
    if not -rank <= axis < rank:
        raise ValueError(f"axis must lie within the {rank} batch axes, got {axis}")
    dtype = float_dtype(*items)
    first, *others = (item.astype(dtype) for item in items)
    return first._map_batch(lambda _, *leaves: join(leaves, axis % rank), *others)
