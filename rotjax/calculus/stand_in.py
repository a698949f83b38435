"""Stand-ins that carry derivatives past a representation's singularity.

At gimbal lock no change of Euler angles gives a turn about the third axis, and near a half turn
a Gibbs vector loses its digits. So while a function is differentiated in the tangent, it gets a
subclass of these types that stores a quaternion and works out `params` only when they are read.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
from jax import Array

from rotjax.calculus.tangent import same_structure
from rotjax.geometry.euler import EulerAngles
from rotjax.geometry.gibbs import Gibbs
from rotjax.geometry.rotation import Rotation


class _StandIn:
    kind: ClassVar[type[Rotation]]
    wxyz: Array
    _leaves: ClassVar[tuple[str, ...]] = ("wxyz",)
    _options: Callable[[], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return cls.kind(*args, **kwargs)  # `type(r)(params)` means the ordinary type

    @classmethod
    def hold(cls, wxyz: Array, options: dict[str, Any]) -> Self:
        stand_in = object.__new__(cls)
        stand_in.__dict__.update(options, wxyz=wxyz)
        return stand_in

    def ordinary(self) -> Rotation:
        return self.kind._from_quaternion(self.wxyz, **self._options())

    params: Any = property(lambda self: self.ordinary().params)
    shape: Any = property(lambda self: self.wxyz.shape[:-1])
    dtype: Any = property(lambda self: self.wxyz.dtype)

    def _quaternion(self) -> Array:
        return self.wxyz

    def _like(self, q: Array) -> Any:
        return self.hold(q, self._options())


class _EulerAngles(_StandIn, EulerAngles):
    kind = EulerAngles


class _Gibbs(_StandIn, Gibbs):
    kind = Gibbs


_STAND_INS: dict[type, type[_StandIn]] = {EulerAngles: _EulerAngles, Gibbs: _Gibbs}


def _map_rotations(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(function, tree, is_leaf=lambda node: isinstance(node, Rotation))


def with_stand_ins(tree: Any) -> Any:
    """The tree with a stand-in for each rotation whose parameters can be singular."""

    def replace(node: Any) -> Any:
        if type(node) not in _STAND_INS:
            return node
        return _STAND_INS[type(node)].hold(node._quaternion(), node._options())

    return _map_rotations(replace, tree)


def without_stand_ins(tree: Any) -> Any:
    """The tree with the ordinary types back."""
    return _map_rotations(lambda r: r.ordinary() if isinstance(r, _StandIn) else r, tree)


def call_with_stand_ins(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function(tree)`, on the ordinary types if it cannot take the stand-ins."""
    try:
        return function(tree)
    except (TypeError, ValueError):
        # Stacking or branching between a stand-in and its ordinary type mixes two structures.
        ordinary = without_stand_ins(tree)
        if same_structure(ordinary, tree):
            raise
    return function(ordinary)
