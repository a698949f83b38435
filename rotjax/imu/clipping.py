"""Notices a sensor that sits at its limit, without being told the limit.

A true peak is round. A clipped one rises steeply to the largest reading so far and then stays
there. From then on that value is known as the limit, until a reading exceeds it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax.imu.running import zeros

NEAR = 0.985  # of the limit; a calibration moves each axis's limit by about this much
_FLAT = 2e-5  # of the reading: less than one count of a 16-bit converter
_STEEP, _RECENT_ROWS = 0.03, 8  # of the reading, by which it lies above that of the recent rows
_USUAL = 0.04  # how far a range may lie from the smallest one times a power of two
_ENOUGH = 4  # signs of clipping, of which a flat row gives up to two


class Limit(NamedTuple):
    """What has been seen of a sensor's largest component."""

    last: Array
    last_sum: Array  # of the components, which a clipped row changes and a repeated one does not
    recent: Array
    signs: Array
    peak: Array
    known: Array  # that the peak is the limit

    @classmethod
    def start(cls, dtype: np.dtype) -> "Limit":
        """Before the first row."""
        zero = zeros(dtype)
        return cls(zero, zero, zero, zero, zero, zeros(bool))

    def after(self, reading: Array, smallest: float) -> tuple["Limit", Array]:
        """Take a reading (3,), and say if it is clipped. No sensor's range is below `smallest`."""
        x, y, z = reading
        size, total = jnp.maximum(jnp.maximum(abs(x), abs(y)), abs(z)), x + y + z
        recent = jnp.where(self.last > 0, self.recent + (size - self.recent) / _RECENT_ROWS, size)
        at_peak = (size > (1 - _USUAL) * smallest) & (size > NEAR * self.peak)
        steep = (size - recent > _STEEP * size) | (self.signs > 0)
        flat = at_peak & steep & (abs(size - self.last) < _FLAT * size)
        ranges = (smallest * 2**doublings for doublings in range(6))
        usual = functools.reduce(jnp.logical_or, (abs(size - x) < _USUAL * x for x in ranges))
        new_signs = usual.astype(size.dtype) + (total != self.last_sum).astype(size.dtype)
        signs = jnp.where(flat, self.signs + new_signs, 0)
        known = (signs >= _ENOUGH) | (self.known & (NEAR * size < self.peak))
        after = Limit(size, total, recent, signs, jnp.maximum(self.peak, size), known)
        return after, known & at_peak
