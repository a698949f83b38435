"""Steps on pytrees of rotations, poses and arrays.

A tangent of a tree is the same tree with an array (..., 3) in place of each rotation and an array
(..., 6), translation first, in place of each pose. Arrays are their own tangents.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from rotjax._numerics.checks import as_float, check_frame, common_batch, float_dtype
from rotjax.geometry.group import Group

T = TypeVar("T")


def is_group(node: Any) -> bool:
    """Whether a node is a rotation or a pose, which tangent calculus treats as one leaf."""
    return isinstance(node, Group)


def same_structure(a: Any, b: Any) -> bool:
    """Whether two pytrees differ in their leaves alone."""
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def map_elements(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`jax.tree.map` that stops at the rotations and poses of `tree`."""
    return jax.tree.map(function, tree, *others, is_leaf=is_group)


def retract(tree: T, delta: Any, frame: str = "body") -> T:
    """Step a tree by a tangent: R·Exp(δ) ("body") or Exp(δ)·R ("world"), and x + δ for arrays."""
    check_frame(frame)
    return _step(lambda element, change: element.retract(change, frame), tree, delta)


def advance(tree: T, delta: Any) -> T:
    """A solver's step: `retract`, but parameters outside their canonical range stay continuous."""
    return _step(lambda x, change: x._on_same_branch(x.retract(change)), tree, delta)


def perturb(tree: T, delta: Any, frame: str = "body") -> T:
    """`retract` with stand-ins, to differentiate in δ. At zero every leaf keeps its value."""
    check_frame(frame)

    def move(element: Group, change: Any) -> Group:
        change = as_float("delta", change, (element.tangent_size,), float_dtype(element, change))
        return element.astype(change.dtype)._perturbed(change, frame)

    return _step(move, tree, delta)


def _step(move: Callable[[Any, Any], Group], tree: Any, delta: Any) -> Any:
    def step(element: Any, change: Any) -> Any:
        if is_group(element):
            return move(element, change)
        return jnp.add(*_array_pair("tree", element, "delta", change))

    return map_elements(step, tree, delta)


def local(a: Any, b: Any, frame: str = "body") -> Any:
    """The shortest tangent δ for which `retract(a, δ, frame)` is `b`; b − a for arrays."""
    check_frame(frame)

    def difference(start: Any, end: Any) -> Any:
        if is_group(start):
            return start.local(end, frame)
        return jnp.subtract(*_array_pair("b", end, "a", start))

    return map_elements(difference, a, b)


def zero_tangent(tree: Any) -> Any:
    """The tangent that leaves a tree where it is."""

    def zero(element: Any) -> jax.Array:
        if is_group(element):
            return jnp.zeros((*element.shape, element.tangent_size), element.dtype)
        return jnp.zeros_like(as_float("each array of the tree", element))

    return map_elements(zero, tree)


def flatten(tree: Any, dtype: DTypeLike | None = None) -> jax.Array:
    """The entries of a tree of arrays, leaf after leaf, as one vector."""
    return jnp.concatenate([jnp.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(tree)])


def unflatten(vector: Any, like: Any) -> Any:
    """The inverse of `flatten`, in the shapes and dtypes of `like`. NumPy vectors stay NumPy."""
    leaves, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    pieces = [
        vector[end - leaf.size : end].reshape(leaf.shape).astype(leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, pieces)


def _array_pair(name: str, value: Any, other_name: str, other: Any) -> list[jax.Array]:
    dtype = float_dtype(value, other)
    first, second = as_float(name, value, (), dtype), as_float(other_name, other, (), dtype)
    shape = common_batch(**{name: first.shape, other_name: second.shape})
    return [jnp.broadcast_to(array, shape) for array in (first, second)]
