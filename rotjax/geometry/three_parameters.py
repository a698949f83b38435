"""What the types with three parameters share: a way to carry derivatives past their singularity.

At gimbal lock no change of Euler angles gives a turn about the third axis. So the tangent calculus
gives such a rotation an *anchor*: an array whose values are the parameters, but whose derivative is
that of a small turn ε away from them, q = q(parameters)·(1, ε). Operations pass it on.

A *stand-in* has the anchor for its leaf, so that it survives `jit`, `vmap` and `scan`. The leaf's
derivative is then not that of the parameters, and `calculus/stand_in.py` makes sure that nobody
computes with it. Otherwise the anchor lies beside the true leaf, and ends when that is taken out.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from rotjax._compiler.leaf_use import DIFFERENTIATED, LOADED, STORED
from rotjax._numerics import quaternion, small
from rotjax.geometry.rotation import Rotation

_ROUNDING = 1e-6  # how far rounding may leave canonical parameters outside their range


class ThreeParameters(Rotation):
    """A rotation type that supplies `_to_quaternion` in place of `_quaternion`."""

    _is_stand_in = False
    _beside: Array | None = None

    @abc.abstractmethod
    def _to_quaternion(self) -> Array:
        """The wxyz quaternion of `params`."""

    def _excess(self) -> Array:
        """How far (...) the parameters lie outside the range that `_from_quaternion` gives."""
        return jnp.zeros(self.shape, self.dtype)

    def _nearest(self, old: Array, new: Array) -> Array:
        """Of all the parameters for the same rotation as canonical `new`, those nearest `old`."""
        return new

    def _on_same_branch(self, moved: Self) -> Self:
        old, new = jnp.broadcast_arrays(self.params, moved.params)
        outside = jnp.broadcast_to(self._excess()[..., None] > _ROUNDING, new.shape)
        return self._holding(jnp.where(outside, self._nearest(old, new), new))

    @property
    def params(self) -> Array:  # type: ignore[override]
        """The representation's own parameters, after the batch axes."""
        if not self._is_stand_in:
            return self._leaf
        return _parameters(self._holding(self._anchor()))

    @property
    def _leaf(self) -> Array:
        return vars(self)["params"]

    def _structure(self) -> dict[str, Any]:
        return self._options() | {"_is_stand_in": True} if self._is_stand_in else self._options()

    def _holding(self, leaf: Any, **extra: Any) -> Self:
        rotation = object.__new__(type(self))
        vars(rotation).update(self._options(), params=leaf, **extra)
        return rotation

    @property
    def _is_anchored(self) -> bool:
        return self._is_stand_in or self._beside is not None

    def _anchor(self) -> Array:
        if self._is_stand_in:
            return _watched(checkpoint_name(self._leaf, LOADED))
        return _anchor(self._leaf, self._quaternion()) if self._beside is None else self._beside

    def _anchored(self, anchor: Array, stand_in: bool) -> Self:
        if stand_in:
            return self._holding(checkpoint_name(_watched(anchor), STORED), _is_stand_in=True)
        return self._holding(_parameters(self._holding(anchor)), _beside=anchor)

    def _quaternion(self) -> Array:
        if not self._is_anchored:
            return self._to_quaternion()
        return _quaternion(self._holding(self._anchor()))

    def _like(self, q: Array) -> Self:
        if not self._is_anchored:
            return super()._like(q)
        values = super()._like(lax.stop_gradient(q)).params
        return self._anchored(_anchor(values, q), self._is_stand_in)

    def _map_batch(self, function: Callable[..., Array], *others: Self) -> Self:
        rotations = self, *others
        if not any(r._is_anchored for r in rotations):
            return super()._map_batch(function, *others)
        anchor = function((3,), *(r._anchor() for r in rotations))
        return self._anchored(anchor, any(r._is_stand_in for r in rotations))

    def _perturbed(self, delta: Array, frame: str) -> Self:
        anchor = self._anchor()
        q = (quaternion.retract if frame == "body" else quaternion.retract_left)(
            _quaternion(self._holding(anchor)), delta
        )
        values = _values_after(*lax.stop_gradient((self._holding(anchor), delta, q)))
        return self._anchored(_anchor(values, q), stand_in=True)

    def _is_singular(self) -> Array:
        """Where S has lost an axis, to within rounding."""
        rates = self._rate_matrix()
        relative = rates / jnp.abs(rates).max((-2, -1), keepdims=True)
        return jnp.abs(small.det3(relative)) < 64 * jnp.finfo(rates.dtype).eps


@jax.custom_jvp
def _watched(anchor: Array) -> Array:
    return anchor


@_watched.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return checkpoint_name(primals[0], DIFFERENTIATED), tangents[0]


@jax.jit
def _anchor(values: Array, q: Array) -> Array:
    offset = quaternion.multiply(quaternion.conjugate(lax.stop_gradient(q)), q)
    turn = offset[..., 1:] / offset[..., :1]
    return lax.stop_gradient(values) + (turn - lax.stop_gradient(turn))


@jax.jit
def _quaternion(holder: ThreeParameters) -> Array:
    fixed = lax.stop_gradient(holder)
    offset = small.join([1, *small.split(holder.params - fixed.params)])
    return quaternion.multiply(fixed._to_quaternion(), quaternion.renormalize(offset))


@jax.jit
def _values_after(start: ThreeParameters, delta: Array, q: Array) -> Array:
    moved = start._on_same_branch(start._like(q))
    still = (delta == 0).all(-1, keepdims=True)
    return jnp.where(still, jnp.broadcast_to(start.params, moved.params.shape), moved.params)


@jax.jit
def _parameters(holder: ThreeParameters) -> Array:
    """An anchor's values, with the derivatives of parameters that follow its rotation."""
    fixed = lax.stop_gradient(holder)
    moving = holder._nearest(fixed.params, holder._like(_quaternion(holder)).params)
    change = _unbounded_where(fixed._is_singular(), moving - lax.stop_gradient(moving))
    return fixed.params + change


@jax.custom_jvp
def _unbounded_where(singular: Array, value: Array) -> Array:
    return value


@_unbounded_where.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # No derivative exists at a singularity, and a finite one would pass for the truth.
    singular, value = primals
    return value, jnp.where(singular[..., None], jnp.inf, jnp.ones_like(value)) * tangents[1]
