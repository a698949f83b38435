"""Mistakes in a block that has a quaternion's four rows or four columns."""

import numpy as np

from rotjax.checker.diagnosis.causes import ADVICE, Suspects, suspect
from rotjax.checker.diagnosis.quantities import Named
from rotjax.checker.diagnosis.slips import is_plain


def scalar_moved(truth: np.ndarray) -> Suspects:
    """The scalar part at the other end."""
    axes = [axis for axis, size in enumerate(truth.shape) if size == 4]
    for shift in (1, -1) if axes else ():
        yield suspect("order", np.roll(truth, [shift] * len(axes), axes))


def product_reversed(truth: np.ndarray, rotations: Named) -> Suspects:
    """JPL's product p ⊗ q is Hamilton's q·p, so the left and right product matrices swap."""
    if truth.shape not in ((4, 4), (4, 3), (3, 4)):
        return
    advice = f"{ADVICE['jpl']}, which is the same as taking a product in the other order"
    for vector in (slice(1, 4), slice(0, 3)):
        rows, columns = (vector if size == 4 else slice(3) for size in truth.shape)
        part = truth[rows, columns]
        # The two differ in the sign of v^× in w·1 ± v^×.
        replacements = [(columns, part.T)] * is_plain(part + part.T)
        # If more factors follow, the swap turns the vector rows by the quaternion's rotation.
        replacements += [(slice(None), m @ truth[rows]) for _, m in rotations * (len(truth) == 4)]
        for place, entries in replacements:
            matrix = truth.copy()
            matrix[rows, place] = entries
            yield suspect("jpl", matrix, advice)
