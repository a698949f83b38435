"""Innovation gating that cannot lock a filter out.

A reading whose NIS exceeds gate² is rejected. After `patience` rejections in a row the filter,
not the sensor, is taken to be wrong: its covariance is widened by the disagreement and by its
initial uncertainty, and that sensor's gate stays open until one of its readings fits again.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler import host
from rotjax._numerics import ud
from rotjax.filters.kalman import Fit, Innovation, Motion


class GateMemory(NamedTuple):
    """Each sensor's run of misfits, the variances (n,) due at the next step, and the first ones."""

    misfits: dict[str, Array]
    widening: Array
    initial: Array

    @classmethod
    def start(cls, variances: Array, names: Iterable[str]) -> "GateMemory":
        """The memory of a filter that begins with these variances (..., n)."""
        return cls({}, host.namespace(variances).zeros_like(variances), variances).including(names)

    def including(self, names: Iterable[str]) -> "GateMemory":
        """With a count for each of these sensors."""
        # JAX's zeros would compile for each shape, but only they can have a symbolic one.
        xp = jnp if isinstance(self.initial, jax.core.Tracer) else np
        none: Any = xp.zeros(self.initial.shape[:-1], np.int32)
        return self._replace(misfits=dict.fromkeys(names, none) | self.misfits)

    def widen(self, motion: Motion) -> Motion:
        """A step with the pending variances as extra process noise."""
        identity = jnp.eye(len(self.widening), dtype=self.widening.dtype)
        return motion._replace(
            noise=jnp.concatenate([motion.noise, identity], axis=1),
            variances=jnp.concatenate([motion.variances, self.widening]),
        )

    def limits(self, gate: Array, patience: int) -> dict[str, Array]:
        """The largest NIS that each sensor may have now."""
        return {name: jnp.where(n < patience, gate**2, jnp.inf) for name, n in self.misfits.items()}

    def after(
        self,
        fits: Mapping[str, Fit],
        innovations: Mapping[str, Innovation],
        gate: Array,
        patience: int,
    ) -> "GateMemory":
        """The memory after a row."""
        misfits, widening = dict(self.misfits), jnp.zeros_like(self.widening)
        for name, fit in fits.items():
            misfit = fit.nis > gate**2
            count = jnp.where(misfit, misfits[name] + 1, jnp.where(fit.present, 0, misfits[name]))
            # Back to `patience` from twice that, so a filter that stays lost widens again.
            misfits[name] = jnp.where(count == 2 * patience, patience, count)
            lost = misfit & (misfits[name] == patience)
            widening += jnp.where(lost, self.initial + _disagreement(innovations[name]), 0)
        return GateMemory(misfits, widening, self.initial)


def _disagreement(innovation: Innovation) -> Array:
    """Variances (n,) of an error that is large enough to explain the residuals."""
    squares = jnp.where(innovation.present[:, None], innovation.jacobian, 0) ** 2
    residuals = jnp.where(innovation.present, innovation.residual, 0)
    lengths = squares.sum(axis=1)
    shares = residuals**2 / jnp.where(lengths > 0, lengths, 1)
    return shares.sum() * ud.product(1 / jnp.where(lengths > 0, lengths, 1), squares)
