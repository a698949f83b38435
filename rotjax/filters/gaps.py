"""Missing values, and harmless stand-ins for them that keep gradients finite."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rotjax.calculus.tangent import is_group, map_elements, zero_tangent
from rotjax.geometry.rotation import Rotation


def is_float(leaf: Any) -> bool:
    """Whether a leaf can be NaN at all: integers, booleans and keys cannot."""
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def everywhere(test: Callable[[Array], Array], tree: Any) -> Array:
    """Whether every float in a tree passes a test."""
    passed = [test(leaf).all() for leaf in jax.tree.leaves(tree) if is_float(leaf)]
    return jnp.array(passed, bool).all()


def replaced_unless(keep: Array, tree: Any) -> Any:
    """The tree, or else one with identities for its rotations and ones for its other floats."""

    def fill(element: Any) -> Any:
        if isinstance(element, Rotation):
            filler = element.identity(element.shape, element.dtype, **element._options())
            return jax.tree.map(lambda x, y: jnp.where(keep, x, y), element, filler)
        return jnp.where(keep, element, 1) if is_float(element) else element

    return jax.tree.map(fill, tree, is_leaf=lambda node: isinstance(node, Rotation))


def filled(tree: Any) -> tuple[Any, Array]:
    """A tree that is replaced whole unless it is finite, and whether it is."""
    finite = everywhere(jnp.isfinite, tree)
    return replaced_unless(finite, tree), finite


def filled_entries(tree: Any) -> tuple[Any, Any]:
    """A tree with each missing number, rotation or pose replaced, and where its tangent is read."""

    def fill(element: Any) -> Any:
        return filled(element)[0] if is_group(element) else jnp.where(present(element), element, 1)

    def present(element: Any) -> Array:
        if is_group(element):
            return jnp.broadcast_to(filled(element)[1], zero_tangent(element).shape)
        return jnp.isfinite(element)

    return map_elements(fill, tree), map_elements(present, tree)
