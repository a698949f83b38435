"""The numbers, vectors, rotations and poses around f, of which a derivation is built."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from rotjax.checker.probe import Probe
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import ArrayLeaf, Leaf
from rotjax.checker.spaces.manifold import has_methods
from rotjax.checker.spaces.matrices import on_host
from rotjax.geometry.pose import Pose
from rotjax.geometry.rotation import Rotation

_MOST = 6  # of each kind, since suspects are built from their pairs

Named = list[tuple[str, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Quantities:
    """By name, from f's arguments, its constants and its result."""

    probe: Probe

    @functools.cached_property
    def numbers(self) -> dict[str, float]:
        """The scalars that do not move, such as a time step."""
        leaves = self.probe.fixed.leaves
        return {x.name: x.array.item() for x in leaves if isinstance(x, ArrayLeaf) and x.size == 1}

    @functools.cached_property
    def vectors(self) -> Named:
        """The 3-vectors that f is given, the parts of a flat state and translations included."""
        bands = self.probe.inputs.bands + self.probe.fixed.bands
        found = [(b.name, b.numbers) for b in bands if b.numbers is not None]
        found += [(f"{name}.translation", pose[:3, 3]) for name, pose in self.poses]
        return [(name, x) for name, x in found if x.shape == (3,) and x.any()][: 2 * _MOST]

    @functools.cached_property
    def rotations(self) -> Named:
        """Matrices (3, 3), each followed by its inverse."""
        found: Named = []
        for name, whole in self._matrices:
            matrix = whole[:3, :3]
            if not any(np.allclose(matrix, m, 0, 1e-6) for _, m in [("", np.eye(3)), *found]):
                found += [(name, matrix), (name, matrix.T)]
        return found[: 2 * _MOST]

    @functools.cached_property
    def poses(self) -> Named:
        """Matrices (4, 4)."""
        return [(name, matrix) for name, matrix in self._matrices if len(matrix) == 4][:_MOST]

    @functools.cached_property
    def _matrices(self) -> Named:
        trees = (self.probe.inputs, self.probe.fixed, self.probe.outputs)
        found = ((x.name, m) for tree in trees for x in tree.leaves for m in _matrices_of(x))
        finite = (pair for pair in found if np.isfinite(pair[1]).all())
        return list(itertools.islice(finite, 4 * _MOST))


def _matrices_of(leaf: Leaf) -> Iterator[np.ndarray]:
    """The matrices of the single rotation or pose that a leaf holds or may hold."""
    groups = [leaf.group] if leaf.group else []
    if isinstance(leaf, ArrayLeaf) and not groups:
        array = leaf.array.ravel()[leaf.quaternion] if leaf.quaternion else leaf.array
        groups = [form.to_group(array) for form in forms.possible_forms(array)]
    for group in (group for group in groups if not group.shape):
        yield on_host(Pose.as_matrix if isinstance(group, Pose) else Rotation.as_matrix, group)
    if not groups:
        # GTSAM's cameras and states hold a pose.
        value: Any = leaf.value.pose() if has_methods(leaf.value, "pose") else leaf.value
        if has_methods(value, "matrix", "retract"):
            yield from (m for m in [np.asarray(value.matrix())] if forms.possible_forms(m))
