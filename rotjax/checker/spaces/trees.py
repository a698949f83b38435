"""Take an argument or a result apart into named leaves, as its types and declarations say."""

import copy
import dataclasses
import functools
import itertools
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rotjax.calculus.tangent import is_group
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import (
    ArrayLeaf,
    ConstantLeaf,
    GroupLeaf,
    Leaf,
    ManifoldLeaf,
    MatrixEntriesLeaf,
)
from rotjax.checker.spaces.manifold import Manifold, own_manifold
from rotjax.geometry.matrix import RotationMatrix
from rotjax.geometry.pose import Pose


class Band(NamedTuple):
    """The rows or the columns of one block."""

    name: str
    span: slice
    leaf: Leaf
    numbers: np.ndarray | None
    """The entries that the band stands for, if they are simply added to."""


@dataclasses.dataclass(frozen=True)
class Tree:
    """Leaves in the order of the Jacobian's rows or columns, and the structure around them."""

    leaves: list[Leaf]
    rebuild: Callable[[Iterator[Any]], Any]
    """The structure around other values."""
    pick: Callable[[Any], list[Any]]
    """The values at the leaves' places in another tree of this structure."""
    written: list[int]
    """The leaves' indices in the order in which dicts were written; JAX sorts their keys."""
    widths: list[int]
    """The sizes of the root's children."""

    @functools.cached_property
    def size(self) -> int:
        """The length of a flat step."""
        return sum(leaf.size for leaf in self.leaves)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a single leaf's step, or of the joined steps of several."""
        return self.leaves[0].shape if len(self.leaves) == 1 else (self.size,)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each leaf's place in a flat step."""
        return _spans([leaf.size for leaf in self.leaves])

    @functools.cached_property
    def bands(self) -> list[Band]:
        """The leaves, with poses and state vectors divided into their parts."""
        bands = []
        for leaf, whole in zip(self.leaves, self.spans, strict=True):
            names, widths = zip(*leaf.bands(), strict=True)
            entries = leaf.array.astype(float).ravel() if isinstance(leaf, ArrayLeaf) else None
            for name, part in zip(names, _spans(widths), strict=True):
                span = slice(whole.start + part.start, whole.start + part.stop)
                bands.append(Band(name, span, leaf, None if entries is None else entries[part]))
        return [band for band in bands if band.span.stop > band.span.start]

    def magnitudes(self) -> np.ndarray:
        """Those of the leaves, joined."""
        return np.concatenate([leaf.magnitudes() for leaf in self.leaves])

    def without_root(self, root: str) -> "Tree":
        """The same tree with shorter names, "velocity" for "state.velocity"."""
        names = [leaf.name.removeprefix(f"{root}.") for leaf in self.leaves]
        leaves = [dataclasses.replace(x, name=n) for x, n in zip(self.leaves, names, strict=True)]
        return dataclasses.replace(self, leaves=leaves)

    def replaced(self, changes: dict[int, Any]) -> Any:
        """The value with some leaves changed."""
        return self.rebuild(changes.get(i, leaf.value) for i, leaf in enumerate(self.leaves))


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(a, b) for a, b in itertools.pairwise([0, *itertools.accumulate(sizes)])]


@dataclasses.dataclass(frozen=True)
class Reader:
    """How to read values: in which tangent, and for which parameter's error messages."""

    parameter: str
    wrt: str
    rotation_first: bool
    as_pytrees: bool = False
    dtype: Any = np.float64
    """For Python numbers and integers. None leaves them, and unknown objects, as they are."""

    def tree(self, value: Any, name: str, declared: Any = None) -> Tree:
        """The leaves of a value. A form's name declares every array in it that has its shape."""
        if isinstance(declared, str):
            if declared not in forms.DECLARED:
                raise ValueError(
                    f"{self.parameter} must be one of {', '.join(map(repr, forms.DECLARED))} or a "
                    f"Manifold, got {declared!r}"
                )
            tree = self._tree(value, name, forms.DECLARED[declared])
            if not any(getattr(x, "form", None) is forms.DECLARED[declared] for x in tree.leaves):
                shape = ", ".join(map(str, forms.DECLARED[declared].shape))
                raise ValueError(
                    f"{self.parameter}={declared!r} needs a plain array of shape (..., {shape}), "
                    f"but {name} holds none"
                )
            return tree
        return self._tree(value, name, declared)

    def joined(self, values: Sequence[Any], names: list[str], declared: Any) -> Tree:
        """The leaves of several arguments, with one declaration for each or one for all."""
        if isinstance(declared, str):
            self.tree(tuple(values), f"({', '.join(names)})", declared)  # raises if none fits
            declared = forms.DECLARED[declared]
        each = self._distribute(declared, range(len(values)), "argnum")
        children = [self.tree(*child) for child in zip(values, names, each, strict=True)]
        return _parent(children, tuple, list, list(range(len(children))))

    def _tree(self, node: Any, name: str, declared: Any) -> Tree:
        leaf = self._leaf(node, name, declared)
        if leaf is not None:
            if not isinstance(declared, Manifold | forms.Form | None):
                raise ValueError(
                    f"{self.parameter} must be a form's name or a Manifold for {name}, which has "
                    f"no parts, got {declared!r}"
                )
            return Tree([leaf], next, lambda value: [value], [0], [leaf.size])
        keys, values, build, open_up = _children(node)
        each = self._distribute(declared, keys, name)
        names = [f"{name}.{key}" if isinstance(key, str) else f"{name}[{key}]" for key in keys]
        children = [self.tree(*child) for child in zip(values, names, each, strict=True)]
        order = [keys.index(key) for key in (node if isinstance(node, dict) else keys)]
        return _parent(children, build, open_up, order)

    def _distribute(self, declared: Any, keys: Sequence[Any], name: str) -> list[Any]:
        """A declaration for each child. A dict may leave out those that need none."""
        if isinstance(declared, Manifold | forms.Form | None):
            return [declared] * len(keys)
        if isinstance(declared, dict) and set(declared) <= set(keys):
            return [declared.get(key) for key in keys]
        if isinstance(declared, tuple | list) and len(declared) == len(keys):
            return list(declared)
        raise ValueError(
            f"{self.parameter} must name a form, be a Manifold, or have an entry for each part of "
            f"{name}, {list(keys)}; got {declared!r}"
        )

    def _leaf(self, node: Any, name: str, declared: Any) -> Leaf | None:
        """The node as a leaf, or None if it is to be taken apart."""
        if isinstance(declared, Manifold):
            return ManifoldLeaf(name, node, declared)
        is_container = not jax.tree_util.all_leaves([node])
        if self.as_pytrees and is_container and not is_group(node) and not isinstance(node, list):
            return None
        if form := forms.form_of(node):
            return self._group_leaf(node, name, form)
        if is_numbers(node, (list, tuple) if isinstance(declared, forms.Form) else (list,)):
            return self._array_leaf(node, name, declared)
        manifold = self._own_manifold(node)
        if manifold and not (is_container and self.wrt == "params"):
            if self.wrt == "params":
                raise _no_parameters(node)
            return ManifoldLeaf(name, node, manifold)
        if is_container or (dataclasses.is_dataclass(node) and not isinstance(node, type)):
            return None
        if self.dtype is None:
            return ConstantLeaf(name, node)
        raise TypeError(
            f"{name} is a {type(node).__name__}, which is not real numbers, a rotation, a pose or "
            f"an object with retract and localCoordinates; declare {self.parameter}=Manifold(...)"
        )

    def _own_manifold(self, node: Any) -> Manifold | None:
        try:
            return own_manifold(node, self.wrt)
        except TypeError:
            if self.dtype is None:
                return None
            raise

    def _group_leaf(self, node: Any, name: str, form: forms.Form) -> Leaf | None:
        if self.wrt != "params":
            return GroupLeaf(name, node, form, self.wrt, self.rotation_first)
        if isinstance(node, Pose):
            return None
        if isinstance(node, RotationMatrix):
            return MatrixEntriesLeaf(name, node, form, "body", False)
        if not isinstance(jax.tree.leaves(node)[0], np.ndarray | jax.Array):
            raise _no_parameters(node)
        return ArrayLeaf(name, node, form)

    def _array_leaf(self, node: Any, name: str, form: Any) -> Leaf | None:
        if getattr(node, "dtype", np.dtype(int)).kind != "f":
            if self.dtype is None and isinstance(node, numbers.Integral | np.ndarray | jax.Array):
                return ConstantLeaf(name, node)  # may be an index
            node = np.asarray(node, self.dtype or np.float64)[()]
        if not isinstance(form, forms.Form) or node.shape[-len(form.shape) :] != form.shape:
            return ArrayLeaf(name, node.copy() if type(node) is np.ndarray else node)
        if np.isfinite(node).all() and not forms.fits(node, form):
            kinds = {(4,): "of unit length", (3, 3): "a rotation", (4, 4): "a rigid transform"}
            raise ValueError(
                f"{self.parameter}={form.name!r}, but {name} is not {kinds[form.shape]}: it is off "
                f"by {forms.defect(node, form):.2g}"
            )
        return self._group_leaf(node if isinstance(node, jax.Array) else np.array(node), name, form)


def _no_parameters(node: Any) -> ValueError:
    return ValueError(
        f"wrt='params' needs parameters, which a {type(node).__name__} keeps to itself; use "
        "wrt='body', or let f take an array"
    )


def is_numbers(node: Any, sequences: tuple[type, ...]) -> bool:
    """Whether a node is a real array, a number, or nested sequences of numbers."""
    if isinstance(node, np.ndarray | jax.Array):
        return getattr(node.dtype, "kind", "") in tuple("fiub")

    def plain(item: Any) -> bool:
        nested = type(item) in sequences and len(item) > 0 and all(map(plain, item))
        return nested or isinstance(item, numbers.Real | np.bool_)

    return plain(node)


def _children(node: Any) -> tuple[list[Any], list[Any], Callable, Callable]:
    """A container's keys and values, how to build one, and how to open another like it."""
    if jax.tree_util.all_leaves([node]):  # a dataclass that is no pytree
        names = [field.name for field in dataclasses.fields(node)]

        def build(values: list[Any]) -> Any:
            built = copy.copy(node)
            for name, value in zip(names, values, strict=True):
                object.__setattr__(built, name, value)
            return built

        def open_up(other: Any) -> list[Any]:
            return [getattr(other, name) for name in names]

        return names, open_up(node), build, open_up
    structure: Any
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    keys = [
        next(getattr(path[0], a) for a in ("key", "name", "idx") if hasattr(path[0], a))
        for path, _ in pairs
    ]
    return keys, [value for _, value in pairs], structure.unflatten, structure.flatten_up_to


def _parent(children: list[Tree], build: Callable, open_up: Callable, order: list[int]) -> Tree:
    starts = [0, *itertools.accumulate(len(child.leaves) for child in children)]

    def pick(value: Any) -> list[Any]:
        pairs = zip(children, open_up(value), strict=True)
        return [leaf for child, part in pairs for leaf in child.pick(part)]

    return Tree(
        leaves=[leaf for child in children for leaf in child.leaves],
        rebuild=lambda values: build([child.rebuild(values) for child in children]),
        pick=pick,
        written=[starts[k] + i for k in order for i in children[k].written],
        widths=[child.size for child in children],
    )
