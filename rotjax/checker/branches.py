"""Find a branch that disagrees with its surroundings.

Differences across a narrow branch cannot see inside it. So the value, the slope and the curvature
are each sampled around the point, extrapolated inwards, and compared with their own value at the
centre. The branch's width then plays no part.
"""

import functools
from collections.abc import Callable

import numpy as np

from rotjax.checker.differences import finite_size, relative_tolerance, richardson

_RAYS = 3
_RATIO = 1.4  # close rungs, so that a limit can be taken outside a branch as wide as 0.2
_NARROW = 1e-5  # a smooth change within this distance is a guard such as |v| + 1e-8, not f's shape
_ZOOM = 64


def rays(count: int, eps: float) -> np.ndarray:
    """Offsets (2 sides, rungs, rays, count) along random lines, which leave any special set."""
    directions = np.random.default_rng(1).normal(size=(_RAYS, count))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    shortest = min(eps**0.5, _NARROW / 4) if eps > 1e-10 else _NARROW / 4
    steps = _RATIO ** -np.arange(np.log(1.5 / shortest) / np.log(_RATIO)) * 1.5
    offsets = steps[:, None, None] * directions
    return np.stack([offsets, -offsets])


def first_mismatch(
    centres: list[np.ndarray],
    samples: list[np.ndarray],
    offsets: np.ndarray,
    resample: Callable[[int, np.ndarray], np.ndarray],
    eps: float,
    exact: bool,
) -> int | None:
    """The lowest order of derivative whose centre is not the limit of its samples along `rays`.

    Near a special point, as opposed to `exact`ly on it, a sound series is cut off somewhere, so
    only a gross mismatch counts.
    """
    share = (3e-3 if eps > 1e-10 else 1e-5) if exact else 0.05
    smooth, floor = np.array(True), np.zeros(1)
    for order, (centre, around) in enumerate(zip(centres, samples, strict=True)):
        centre = centre.reshape(len(centre), -1)
        around = around.reshape(*around.shape[:3], *centre.shape)
        limit, spread = _limits(around)
        # The longest steps say how large the quantity is where no rounding disturbs it.
        scale = finite_size(around[:, :6]).max((0, 1, 2, 4))[:, None]
        floor = floor + 100 * eps * scale
        gap = np.abs(limit - centre)
        differs = smooth & (gap > 8 * spread + share * scale + floor)
        if differs.any():
            clearest = np.argmax(differs * np.nan_to_num(gap / (spread + floor)))
            rung, row, column = map(int, np.unravel_index(clearest, gap.shape))
            line, size = offsets[0, rung:, 0], gap[rung, row, column]
            departure = np.abs(around[0, rung:, 0, row, column] - centre[row, column]) / size
            zoomed = functools.partial(_entry, resample, order, row * centre.shape[1] + column)
            return order if _is_abrupt(line, departure, zoomed, size) else None
        # Where a lower order has a kink from afar, as Huber's loss has, the core may differ.
        smooth = smooth & (spread <= 0.01 * scale + floor).all(-1, keepdims=True)
    return None


def is_hole(centre: np.ndarray, around: np.ndarray, eps: float) -> bool:
    """Whether values along `rays` have one smooth limit, which the centre is not."""
    limit, spread = _limits(around)
    worst = np.nan_to_num(spread.max(-1), nan=np.inf)
    rung, bound = worst.argmin(), relative_tolerance(eps) * finite_size(around).max()
    return bool(worst[rung] <= bound and not np.abs(limit[rung] - centre).max() <= 10 * bound)


def _limits(around: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each rung, the limit at the centre, and how far rungs, sides and rays differ on it."""
    ahead, behind = around
    even = richardson((ahead + behind) / 2, (2, 4), _RATIO)
    odd = richardson((ahead - behind) / 2, (1, 3, 5), _RATIO)
    spread = (np.abs(np.diff(even, axis=0)) + np.abs(odd)).max(1) + np.ptp(even[1:], axis=1)
    # Two rungs in a row, since one may agree by chance.
    return even[2:].mean(1), np.maximum(spread[:-1], spread[1:])


def _entry(resample: Callable, order: int, index: int, offsets: np.ndarray) -> np.ndarray:
    return resample(order, offsets).reshape(len(offsets), -1)[:, index]


def _is_abrupt(
    line: np.ndarray, departure: np.ndarray, zoomed: Callable[[np.ndarray], np.ndarray], gap: float
) -> bool:
    """Whether a quantity leaves its centre in a jump or within a hair, and not as a smooth bump."""
    inside = np.flatnonzero(departure < 0.25)
    # Rungs are scanned from the centre outwards, up to the first that has left it.
    outside = np.flatnonzero(~(departure < 0.25))
    last = outside.max(initial=0)
    if not inside.size or last + 1 == len(line) or np.linalg.norm(line[last]) < _NARROW:
        return True
    values = zoomed(np.linspace(line[last + 1], line[last], _ZOOM))
    changes = np.abs(np.diff(values))
    return not changes.max() < max(0.02 * gap, 10 * np.median(changes))
