"""Finite differences with an error bar, on the host.

Nothing is assumed about a function's scale. It is sampled on a long ladder of steps, and each
entry takes its estimate from wherever rounding and curvature together disturb it least.
"""

from typing import NamedTuple

import numpy as np

RATIO = 2.3  # between rungs; not a power of two, whose steps would share their rounding errors


class Estimate(NamedTuple):
    """Derivatives by differences, entry by entry."""

    value: np.ndarray
    error: np.ndarray
    """A generous bound. At a kink or a jump it covers both one-sided slopes."""
    step: np.ndarray
    """The step that gave the value."""


def ladder(smallest: float, largest: float, eps: float) -> np.ndarray:
    """Falling steps that suit a function which varies on any length between the two given."""
    top, bottom = 0.7 * largest, smallest * eps**0.5 / 30
    return top / RATIO ** np.arange(min(int(np.log(top / bottom) / np.log(RATIO)) + 1, 64))


def richardson(values: np.ndarray, powers: tuple[int, ...]) -> np.ndarray:
    """Values along a ladder (the first axis), rid of the terms in these powers of the step."""
    for power in powers:
        values = values[1:] + (values[1:] - values[:-1]) / (RATIO**power - 1)
    return values


@np.errstate(all="ignore")
def extrapolate(
    centre: np.ndarray, ahead: np.ndarray, behind: np.ndarray, steps: np.ndarray, eps: float
) -> Estimate:
    """Derivatives from values at ± each step of a ladder, which runs along the first axis."""
    steps = steps.reshape(steps.shape + (1,) * (ahead.ndim - steps.ndim))
    slopes = richardson((ahead - behind) / (2 * steps), (2, 4))
    kinks = richardson((ahead + behind - 2 * centre) / (2 * steps), (1, 3, 5))
    slopes, steps = slopes[1:], np.broadcast_to(steps, ahead.shape)[3:]
    changes = np.abs(np.diff(slopes, axis=0))
    errors = np.maximum(changes[:-1], changes[1:]) + np.abs(kinks[1:-1])
    slopes, steps = slopes[1:-1], steps[1:-1]

    # The lowest rungs show the function's rounding, unless they are too short to move it at all.
    moves = np.nan_to_num(np.abs(ahead - centre), nan=0.0, posinf=0.0)
    quantum = np.where(moves > 0, moves, np.inf).min(0)
    quantum = np.where((moves[-1] == 0) & (quantum < 0.02 * moves.max(0)), quantum, 0)
    rounding = np.maximum((errors * steps)[-3:].max(0), np.maximum(eps * np.abs(centre), quantum))
    errors = np.nan_to_num(3 * (errors + rounding / steps), nan=np.inf, posinf=np.inf)

    # A long step may pass over a narrow feature, so it must agree with all the shorter ones.
    lowest = np.fmax.accumulate((slopes - 2 * errors)[::-1], axis=0)[::-1]
    highest = np.fmin.accumulate((slopes + 2 * errors)[::-1], axis=0)[::-1]
    errors = np.where((slopes + errors >= lowest) & (slopes - errors <= highest), errors, np.inf)
    best = errors.argmin(0)[None]
    return Estimate(*(np.take_along_axis(x, best, 0)[0] for x in (slopes, errors, steps)))
