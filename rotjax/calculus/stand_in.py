"""Calling a function so that derivatives get past a representation's singularity.

The function always sees its arguments' own types, leaves and parameter values. It gets stand-ins
(see `geometry/three_parameters.py`) if a trace shows that it only passes their leaves on, and
otherwise leaves with the parameters' own derivatives, which do not exist at a singularity.
"""

from collections.abc import Callable
from typing import Any

import jax

from rotjax._compiler.leaf_use import check_leaves_unused
from rotjax.geometry.three_parameters import ThreeParameters


def _can_be_singular(node: Any) -> bool:
    return isinstance(node, ThreeParameters)


def singular_candidates(tree: Any) -> list[ThreeParameters]:
    """The rotations of a tree, those in poses too, whose parameters can be singular."""
    return list(filter(_can_be_singular, jax.tree.leaves(tree, is_leaf=_can_be_singular)))


def _map_rotations(function: Callable[[ThreeParameters], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: function(node) if _can_be_singular(node) else node,
        tree,
        is_leaf=_can_be_singular,
    )


def with_stand_ins(tree: Any) -> Any:
    """The tree with a stand-in for each rotation whose parameters can be singular."""
    return _map_rotations(lambda r: r._anchored(r._anchor(), stand_in=True), tree)


def without_stand_ins(tree: Any) -> Any:
    """The tree with ordinary rotations back."""
    return _map_rotations(lambda r: r._holding(r.params), tree)


def call_with_stand_ins(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function(tree)`, on ordinary rotations if it could tell the stand-ins from them."""
    if any(r._is_stand_in for r in singular_candidates(tree)) and not _accepts(function, tree):
        tree = _map_rotations(
            lambda r: r._anchored(r._anchor(), stand_in=False) if r._is_stand_in else r, tree
        )
    return function(tree)


def _accepts(function: Callable[[Any], Any], tree: Any) -> bool:
    # Stored afresh inside the trace, so that it shows where each leaf comes from.
    anchors = iter([r._anchor() if r._is_stand_in else None for r in singular_candidates(tree)])

    def store(r: ThreeParameters) -> ThreeParameters:
        anchor = next(anchors)
        return r if anchor is None else r._anchored(anchor, stand_in=True)

    def program() -> list[jax.Array]:
        result = function(_map_rotations(store, tree))
        loaded = _map_rotations(lambda r: r._anchor() if r._is_stand_in else r, result)
        return [leaf for leaf in jax.tree.leaves(loaded) if isinstance(leaf, jax.Array)]

    try:
        check_leaves_unused(program)
    except Exception:
        # It may also branch on values or mix structures. A fault of its own returns in the call.
        return False
    return True
