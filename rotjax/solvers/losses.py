"""Robust losses ρ(s) of a squared residual s. Each is s itself well below its scale."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from rotjax._compiler.host import namespace
from rotjax._numerics.checks import Values, as_float_anywhere, check_option, raise_if, require


def checked_scale(loss: str | None, scale: Values, dtype: DTypeLike) -> Any:
    """The loss's scale as an array, after checking both."""
    check_option("loss", loss, (None, "huber", "cauchy"))
    scale = as_float_anywhere("loss_scale", scale, (), dtype)
    if scale.ndim:
        raise ValueError(f"loss_scale must be one number, got shape {scale.shape}")
    bad, message = (scale <= 0) | (scale == jnp.inf), "loss_scale must be positive and finite"
    raise_if(bad, message)
    return require(scale, bad, message) if isinstance(scale, jax.core.Tracer) else scale


def penalty(loss: str | None, squared: Any, scale: Any) -> Any:
    """ρ of each squared residual, in NumPy or JAX."""
    if loss is None:
        return squared
    xp, inside = namespace(squared, scale), squared <= scale**2
    if loss == "cauchy":
        return scale**2 * xp.log1p(squared / scale**2)
    return xp.where(inside, squared, scale * (2 * xp.sqrt(xp.where(inside, 1, squared)) - scale))


def influence(loss: str | None, squared: Any, scale: Any) -> Any:
    """ρ′: the weight of each residual in a reweighted least-squares step."""
    xp, inside = namespace(squared, scale), squared <= scale**2
    if loss is None:
        return xp.ones_like(squared)
    if loss == "cauchy":
        return 1 / (1 + squared / scale**2)
    return xp.where(inside, 1, scale / xp.sqrt(xp.where(inside, 1, squared)))
