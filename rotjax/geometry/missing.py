"""Rotations and poses that hold NaN, which means that there is no reading."""

import jax.numpy as jnp
from jax import Array

from rotjax._numerics.checks import nan_where
from rotjax.geometry.group import G, Group, where
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion


def fill_missing(rs: G) -> tuple[G, Array]:
    """The elements with the identity for NaN, so that no gradient meets it, and where it was."""
    missing = _is_missing(rs)
    identity = (Pose if isinstance(rs, Pose) else Quaternion).identity(dtype=rs.dtype)
    return where(~missing, rs, identity), missing


def mark_missing(missing: Array, rs: G) -> G:
    """The elements with NaN where `missing`, which no gradient meets."""

    def mark(core: tuple[int, ...], leaf: Array) -> Array:
        blank = nan_where(missing, jnp.ones_like(leaf))
        return jnp.where(missing.reshape(missing.shape + (1,) * len(core)), blank, leaf)

    return rs._map_batch(mark)


def _is_missing(rs: Group) -> Array:
    arrays = (rs.rotation.params, rs.translation) if isinstance(rs, Pose) else (rs.params,)  # type: ignore[attr-defined]
    flags = [jnp.isnan(x).any(tuple(range(len(rs.shape), x.ndim))) for x in arrays]
    return jnp.stack(flags).any(0)
