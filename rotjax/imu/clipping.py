"""Notices a sensor that sits at its limit, without being told the limit.

A true peak is round. A clipped one rises steeply to the largest reading so far and then stays
there, while the other axes move on. From then on that value is known as the limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax.imu.running import zeros

NEAR = 0.985  # of the limit; a calibration moves each axis's limit by about this much
_FLAT = 1e-4  # of the reading: three counts of a 16-bit converter
_STEEP = 1e-3  # of the reading in one row, on the way up


class Limit(NamedTuple):
    """What has been seen of a sensor's largest component."""

    last: Array
    last_sum: Array  # of the components, to tell a repeated row from a clipped one
    rise: Array  # the latest, which halves with each row
    flat: Array
    peak: Array
    known: Array  # that the peak is the limit

    @classmethod
    def start(cls, dtype: np.dtype) -> "Limit":
        """Before the first row."""
        zero, no = zeros(dtype), zeros(bool)
        return cls(zero, zero, zero, no, zero, no)

    def after(self, reading: Array, smallest: float) -> tuple["Limit", Array]:
        """Take a reading (3,), and say if it is clipped. No sensor's range is below `smallest`."""
        x, y, z = reading
        size, total = jnp.maximum(jnp.maximum(abs(x), abs(y)), abs(z)), x + y + z
        change = jnp.where(self.last > 0, size - self.last, 0)
        at_peak = (size > smallest) & (size > NEAR * self.peak)
        flat = at_peak & (abs(change) < _FLAT * size) & (total != self.last_sum)
        rise = jnp.maximum(change, self.rise / 2)
        found = flat & self.flat & (rise > _STEEP / 4 * size)
        known = found | (self.known & (NEAR * size < self.peak))
        return Limit(size, total, rise, flat, jnp.maximum(self.peak, size), known), known & at_peak
