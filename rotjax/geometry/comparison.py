"""Whether rotations or poses are the same, whatever their parameters."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from rotjax._numerics import small
from rotjax._numerics.checks import Values, check_type
from rotjax.geometry.arguments import broadcast, not_negative
from rotjax.geometry.group import Group
from rotjax.geometry.pose import Pose
from rotjax.geometry.rotation import Rotation


def allclose(a: Group, b: Group, atol: Values | None = None) -> Bool[Array, ""]:
    """Whether all rotations of `a` and `b` lie within `atol` radians of each other; NaN never does.

    Poses must also lie within `atol` metres. Batch shapes broadcast and types may differ. By
    default `atol` is 1e-8, or 1e-5 if either is float32, and grows with translations beyond 1 m.
    """
    check_type("a", a, Group)
    kind = Pose if isinstance(a, Pose) else Rotation
    check_type("b", b, kind)
    default = 1e-5 if jnp.float32 in (a.dtype, b.dtype) else 1e-8
    first, second, limit = broadcast(
        a=(a, kind), b=(b, kind), atol=(default if atol is None else atol, ())
    )
    limit = not_negative("atol", limit)
    if kind is Rotation:
        return _within(first.local(second), limit)
    reach = limit * jnp.maximum(small.norm(first.translation), 1) if atol is None else limit
    turned, moved = first.rotation.local(second.rotation), second.translation - first.translation
    return _within(turned, limit) & _within(moved, reach)


def _within(vectors: Array, limit: Array) -> Array:
    return (jnp.sqrt(small.dot(vectors, vectors)) <= limit).all()
