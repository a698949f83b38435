"""What `on_manifold` has to know of flax's NNX, which it never imports."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax

from rotjax.calculus.tangent import is_group


def without_variables(tree: Any) -> Any:
    """The tree with each rotation or pose taken out of its `nnx.Variable`.

    `nnx.Optimizer` can update a state of rotations that hold variables, but not the reverse.
    """
    nnx = sys.modules.get("flax.nnx")
    if nnx is None:
        return tree

    def is_variable(node: Any) -> bool:
        return isinstance(node, nnx.Variable)

    def unwrap(node: Any) -> Any:
        return node.get_raw_value() if is_variable(node) and _holds_group(node) else node

    return jax.tree.map(unwrap, tree, is_leaf=is_variable)


def check_rotations_are_visible(params: Any) -> None:
    """Warn of an NNX model whose rotations would be stepped as plain arrays."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not isinstance(params, nnx.State) or not jax.tree.leaves(params):
        return

    def was_rotation(node: Any) -> bool:
        # All that nnx.state leaves of a rotation around a variable.
        if not (isinstance(node, Mapping) and list(node) == ["params"]):
            return False
        inside = node["params"]
        return not _holds_group(inside) and getattr(inside, "shape", ())[-1:] in ((3,), (4,))

    if not _holds_group(params) or any(map(was_rotation, jax.tree.leaves(params, was_rotation))):
        warnings.warn(
            "on_manifold finds plain arrays where this NNX model should have a rotation, and they "
            "will leave the manifold. Wrap the rotation whole, as in nnx.Param(rotjax.identity())",
            stacklevel=3,
        )


def _holds_group(tree: Any) -> bool:
    return any(map(is_group, jax.tree.leaves(tree, is_leaf=is_group)))
