"""Noise values: their checks, the gyro's model, and data-sheet units."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.host import is_local
from rotjax._numerics.checks import (
    Values,
    as_float,
    nan_where,
    negative_or_not_finite,
    raise_if,
    refuse,
)
from rotjax._numerics.record import Record


def checked_std(name: str, value: Values, axes: int | None = None) -> Array:
    """A standard deviation or density. If `axes` is given: a number, or one for each of them."""
    with jax.ensure_compile_time_eval():  # a plain number is then checked even under jit
        std = as_float(name, value)
    if axes is not None and std.shape not in ((), (axes or None,)):
        per_axis = f" or have shape ({axes},)" if axes else ""
        raise ValueError(
            f"{name} must be a number{per_axis}, got shape {std.shape}; "
            "jax.vmap runs a batch of filters with different noise"
        )
    known = np.asarray(std) if is_local(std) else std
    refuse(known, negative_or_not_finite, f"{name} must be finite and not negative")
    return std


def checked_covariance(name: str, value: Values, size: int = -1, batched: bool = False) -> Array:
    """A covariance matrix (size, size), or a batch of them if that is allowed."""
    with jax.ensure_compile_time_eval():
        matrix = as_float(name, value, (size, size))
    if matrix.ndim > 2 and not batched:
        raise ValueError(f"{name} must be one matrix, got shape {matrix.shape}")
    if is_local(matrix):
        raise_if(~np.isfinite(np.asarray(matrix)), f"{name} must be finite")
    check_semi_definite(name, matrix)
    return matrix


def check_semi_definite(name: str, matrices: Any, time_axis: int | None = None) -> None:
    """Refuse matrices (..., m, m) that are no covariances. Entries that are not finite pass."""
    if matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"{name} must be square, got shape {matrices.shape}")
    if not is_local(matrices):
        return
    known = np.nan_to_num(np.asarray(matrices, float), nan=0, posinf=0, neginf=0)
    finite = np.isfinite(np.asarray(matrices))
    stated = np.diagonal(finite, axis1=-2, axis2=-1)
    known *= finite & finite.mT & stated[..., None] & stated[..., None, :]
    # As correlations, so that the entries' units do not matter.
    stds = np.sqrt(np.abs(np.diagonal(known, axis1=-2, axis2=-1)))
    scales = np.where(stds > 0, stds, math.sqrt(np.finfo(np.float32).tiny))
    known /= scales[..., None] * scales[..., None, :]
    rounding = 1e-5 * matrices.shape[-1]  # of float32, which a wider matrix may have come from
    asymmetric = (np.abs(known - known.mT) > rounding).any((-2, -1))
    raise_if(asymmetric, f"{name} must be symmetric", time_axis)
    indefinite = np.linalg.eigvalsh(known)[..., 0] < -rounding
    raise_if(indefinite, f"{name} must be positive semi-definite", time_axis)


def check_one_uncertainty(covariance: Any, **stds: Any) -> None:
    """Refuse anything but all the standard deviations, or a covariance alone."""
    if any((std is None) == (covariance is None) for std in stds.values()):
        raise TypeError(f"init takes either {' and '.join(stds)}, or covariance")


def variance(std: Array) -> Array:
    """std², or NaN where a traced std escaped `checked_std`."""
    return nan_where(negative_or_not_finite(std), std * std)


def reading_variance(std: Array, size: Array | float = 1.0) -> Array:
    """std², but no less than the rounding of a reading of this size, so that std may be zero."""
    limits = jnp.finfo(std.dtype)
    return jnp.maximum(variance(std), (limits.eps * size) ** 2 + math.sqrt(limits.tiny))


class Gyro(Record):
    """A rate gyro's noise, as continuous densities: numbers, or (3,) for the body axes.

    Attributes:
        noise_density: White noise on the rate (angle random walk), rad/√s.
        bias_walk: White noise on the bias's rate of change (rate random walk), rad/s^1.5.
        gap_rate_std: How far the rate may stray, in rad/s, while the gyro reads NaN. The filter
            holds the last rate, and doubts it by this and its own size in quadrature.
    """

    noise_density: Values
    bias_walk: Values = 0.0
    gap_rate_std: Values = 0.1

    def __post_init__(self) -> None:
        self._set(**{name: checked_std(name, value, 3) for name, value in vars(self).items()})


def noise_density_from_arw(degrees_per_root_hour: Values) -> Array:
    """rad/√s from an angle random walk in °/√h."""
    return as_float("degrees_per_root_hour", degrees_per_root_hour) * (math.pi / 180 / 60)


def noise_density_from_asd(degrees_per_second_per_root_hertz: Values) -> Array:
    """rad/√s from a rate noise density in °/s/√Hz, as Allan deviation plots give it at 1 s."""
    return jnp.deg2rad(as_float("the density", degrees_per_second_per_root_hertz))


def bias_walk_from_rrw(degrees_per_hour_per_root_hour: Values) -> Array:
    """rad/s^1.5 from a rate random walk in °/h/√h."""
    return noise_density_from_arw(degrees_per_hour_per_root_hour) / 3600
