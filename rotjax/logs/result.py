"""What `read_log` returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class SensorLog:
    """A recording with one row for each gyro sample, in the sensor's axes. NaN is no reading.

    Attributes:
        time: (T,) s on the file's clock. Dates count from 1970, counters from the first row.
        dt: (T,) s, the step that ends at each row. The first is 0.
        gyro: (T, 3) rad/s.
        accel: (T, 3) specific force, m/s².
        mag: (T, 3) in the file's unit, or None.
        notes: the columns, units and rate taken, and all that was inferred or skipped. A note
            that begins with "warning:" tells of a doubt about the result.
        velocity: (T, 3) GNSS velocity in m/s east, north and up, or None. Up is NaN where the
            log gives only speed and course.
    """

    time: Floats
    dt: Floats
    gyro: Floats
    accel: Floats
    mag: Floats | None
    notes: tuple[str, ...]
    velocity: Floats | None = None

    def __str__(self) -> str:
        return "\n".join(self.notes)
