"""The points where derivatives of rotation code tend to break."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from rotjax._numerics import quaternion
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import ArrayLeaf, GroupLeaf, Leaf, ManifoldLeaf
from rotjax.checker.spaces.manifold import identity_like
from rotjax.checker.spaces.matrices import on_host
from rotjax.checker.spaces.trees import Tree
from rotjax.geometry.pose import Pose

GIVEN = "the given point"
_RANDOM_POINTS = 8


class HardPoint(NamedTuple):
    """Values for the leaves of an argument, by their indices."""

    name: str
    values: dict[int, Any]
    exact: bool
    """False if it only lies near a special rotation."""


def hard_points(tree: Tree) -> Iterator[HardPoint]:
    """The given point, and then each hard rotation in every leaf, in whatever form fits."""
    yield HardPoint(GIVEN, {}, False)
    for name, wxyz, exact in _hard_rotations():
        values = {i: _filled(leaf, wxyz) for i, leaf in enumerate(tree.leaves)}
        arrays = [x for x in jax.tree.leaves(values) if isinstance(x, np.ndarray | jax.Array)]
        if all(np.isfinite(x).all() for x in arrays):  # a Gibbs vector, for one, has no half turn
            yield HardPoint(name, values, exact)


def _hard_rotations() -> Iterator[tuple[str, np.ndarray, bool]]:
    oblique = np.array([2, -3, 6]) / 7

    def turn(angle: float, axis: np.ndarray) -> np.ndarray:
        return np.array([np.cos(angle / 2), *np.sin(angle / 2) * axis])

    yield "identity (zero)", turn(0, oblique), True
    yield "negated identity", -turn(0, oblique), True
    for angle in (1e-12, 1e-8, 1e-6, 1e-4, 1e-2):
        yield f"tiny angle {angle:g}", turn(angle, oblique), False
    for gap in (1e-2, 1e-4):
        yield f"{gap:g} short of a half turn", turn(np.pi - gap, oblique), False
    yield "oblique half turn", np.array([0, *oblique]), True
    for name, axis in zip("xyz", np.eye(3), strict=True):
        yield f"half turn about {name}", np.array([0, *axis]), True
        for sign in (1, -1):
            yield f"gimbal lock ({90 * sign}° about {name})", turn(sign * np.pi / 2, axis), True
    for i, wxyz in enumerate(np.random.default_rng(0).normal(size=(_RANDOM_POINTS, 4))):
        yield f"random point {i}", wxyz / np.linalg.norm(wxyz), False


def _filled(leaf: Leaf, wxyz: np.ndarray) -> Any:
    if isinstance(leaf, ArrayLeaf | GroupLeaf) and (form := leaf.form):
        arrays = form.unwrap(leaf.value)
        return form.wrap(leaf.value, forms.run(_holding, form, arrays, wxyz))
    vector = on_host(quaternion.log, wxyz)
    if isinstance(leaf, ManifoldLeaf):
        # With no identity to start from, the hard rotations serve as steps from the given point.
        identity = identity_like(leaf.value)
        start = leaf if identity is None else leaf.holding(identity)
        with contextlib.suppress(Exception):  # the step may leave the manifold's chart
            return start.retract(np.resize(vector if leaf.size > 1 else vector.sum(), leaf.size))
    if not isinstance(leaf, ArrayLeaf):
        return leaf.value
    matrix, numbers = on_host(quaternion.to_matrix, wxyz), leaf.array.copy()
    if forms.fits(numbers, forms.DECLARED["pose"]):
        numbers[..., :3, :3] = matrix
        return leaf.filled(numbers)
    for entries in (matrix, wxyz):
        if leaf.shape[-entries.ndim :] == entries.shape:
            return leaf.filled(np.broadcast_to(entries, leaf.shape))
    if span := leaf.quaternion:
        numbers.flat[span] = wxyz
        return leaf.filled(numbers)
    return leaf.filled(np.resize(vector if leaf.size > 1 else vector.sum(), leaf.shape))


@jax.jit(static_argnums=0)
def _holding(form: forms.Form, arrays: Any, wxyz: jax.Array) -> Any:
    group = form.read(arrays)
    old = group.rotation if isinstance(group, Pose) else group
    rotation = old._like(wxyz.astype(old.dtype)).broadcast_to(old.shape)
    return form.write(Pose(rotation, group.translation) if isinstance(group, Pose) else rotation)
