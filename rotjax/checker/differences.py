"""Finite differences with an error bar, on the host.

Nothing is assumed about a function's scale. It is sampled on a long ladder of steps, and each
entry takes its estimate from wherever rounding and curvature together disturb it least.

The shortest steps can be precise and yet false: rounding may drop a whole term there, as 1 − cos θ
is exactly zero below 1e-8. So whatever roughness shows at one step counts against all of them.
"""

from typing import NamedTuple

import numpy as np

RATIO = 2.3  # between rungs; not a power of two, whose steps would share their rounding errors
RUNGS_PER_SLOPE = 3  # the longer steps that a slope and its error bar need
_SAFETY = 2
_BRANCH_SHARE = 1e-2  # of f's variation; a larger feature is f's own shape, and no branch


class Estimate(NamedTuple):
    """Derivatives, entry by entry."""

    value: np.ndarray
    error: np.ndarray
    """A generous bound. At a kink or a jump it covers both one-sided slopes."""

    @np.errstate(all="ignore")
    def covers(self, value: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Where a finite value cannot be told from this estimate."""
        return np.isfinite(value) & ~(np.abs(value - self.value) > self.error + margin)

    @np.errstate(all="ignore")
    def resolved(self) -> np.ndarray:
        """The size that each entry has at least."""
        return finite_size(np.maximum(np.abs(self.value) - self.error, 0))

    def where(self, mask: np.ndarray, other: "Estimate") -> "Estimate":
        """This estimate where `mask` holds, and `other` elsewhere."""
        return Estimate(*(np.where(mask, a, b) for a, b in zip(self, other, strict=True)))


class Slopes(NamedTuple):
    """A function's derivatives at three scales. For a smooth function they agree."""

    best: Estimate
    """With negligible roughness taken for rounding."""
    fine: Estimate
    """Of the code exactly as it computes, at the shortest steps."""
    wide: Estimate
    """Of the surroundings, across any narrow branch."""
    step: np.ndarray
    """The shortest of the steps that gave `best`."""
    rough: np.ndarray
    """Where the error bar of `best` is far more than the rounding of f's result."""


def relative_tolerance(eps: float) -> float:
    """The share by which a right entry may be off, at a machine precision."""
    return 1e-3 if eps > 1e-10 else 1e-6


def ladder(smallest: float, largest: float, eps: float, position: float = 0.0) -> np.ndarray:
    """Falling steps that suit a function which varies on any length between the two given."""
    # A step below the spacing of floats at `position` would not move the argument.
    top, bottom = 1.61 * largest, max(smallest * eps**0.5 / 30, 2 * eps * position)
    return top / RATIO ** np.arange(min(int(np.log(top / bottom) / np.log(RATIO)) + 1, 80))


def richardson(values: np.ndarray, powers: tuple[int, ...], ratio: float = RATIO) -> np.ndarray:
    """Values along a ladder (the first axis), rid of the terms in these powers of the step."""
    for power in powers:
        values = values[1:] + (values[1:] - values[:-1]) / (ratio**power - 1)
    return values


def finite_size(values: np.ndarray) -> np.ndarray:
    """Absolute values, with zero for what is not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)


@np.errstate(all="ignore")
def extrapolate(
    centre: np.ndarray,
    ahead: np.ndarray,
    behind: np.ndarray,
    steps: np.ndarray,
    eps: float,
    magnitude: np.ndarray,
    variation: np.ndarray,
    reach: float = np.inf,
) -> Slopes:
    """Derivatives from values at ± each step of a ladder, which runs along the first axis.

    For each entry, `magnitude` is the size of the numbers whose rounding it carries, and
    `variation` is how far it moves over the ladders of all the arguments. Steps beyond `reach`
    count only where f proves to be nearly linear over them.
    """
    steps = np.broadcast_to(steps.reshape(-1, *(1,) * (ahead.ndim - 1)), ahead.shape)
    slopes = richardson((ahead - behind) / (2 * steps), (2, 4))
    kinks = richardson((ahead + behind - 2 * centre) / (2 * steps), (1, 3, 5))
    slopes, steps, changes = slopes[1:], steps[RUNGS_PER_SLOPE:], np.diff(slopes, axis=0)
    misfit = np.nan_to_num((np.abs(changes) + np.abs(kinks)) * steps, nan=np.inf, posinf=np.inf)
    rounding = np.maximum(misfit[-3:].max(0), eps * magnitude)
    # A long step may pass over a narrow feature, so it answers for all the shorter ones.
    roughness = np.maximum(np.maximum.accumulate(misfit[::-1], axis=0)[::-1], rounding)
    trusted = (steps <= max(reach, steps.min())) | _is_linear(slopes * steps, roughness, rounding)
    roughness = np.where(trusted, roughness, np.inf)

    def at(rung: np.ndarray) -> Estimate:
        error = _SAFETY * roughness / steps + 4 * eps * finite_size(slopes)
        return Estimate(_take(slopes, rung), _take(error, rung))

    # Code that does not move at all under the shortest steps is rounding to a coarser grid.
    staircase = (ahead[-1] == centre) & (behind[-1] == centre)
    share = np.where(staircase, _BRANCH_SHARE, relative_tolerance(eps))
    fine = _settled(slopes, _SAFETY * roughness / steps)
    best = _first_plateau(roughness, steps, share * variation, fine)
    wide = _first_plateau(roughness, steps, _BRANCH_SHARE * variation, best)
    rough = _take(roughness, best) > 100 * eps * magnitude
    return Slopes(at(best), at(fine), at(wide), _take(steps, best), rough)


def _is_linear(changes: np.ndarray, roughness: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The rungs at which some entry clearly moves and none bends.

    A step of several turns passes over whole periods, and so shows a faint slope as a precise zero.
    """
    entries = tuple(range(1, changes.ndim))
    moves = np.abs(changes) > 100 * roughness
    bends = ~moves & (roughness > 30 * rounding)
    return moves.any(entries, keepdims=True) & ~bends.any(entries, keepdims=True)


def _take(values: np.ndarray, rung: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, rung[None], 0)[0]


def _settled(slopes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The rung with the least error among those that no shorter step contradicts."""
    lowest = np.fmax.accumulate((slopes - errors)[::-1], axis=0)[::-1]
    highest = np.fmin.accumulate((slopes + errors)[::-1], axis=0)[::-1]
    sound = (slopes + errors >= lowest) & (slopes - errors <= highest)
    return np.where(sound, errors, np.inf).argmin(0)


def _first_plateau(
    roughness: np.ndarray, steps: np.ndarray, limit: np.ndarray, otherwise: np.ndarray
) -> np.ndarray:
    """The best rung above the first at which the error grows as noise does, with a shorter step.

    Truncation falls with the step, and a kink's error stays level. Only roughness up to `limit`
    can be noise.
    """
    errors = np.where(roughness <= limit, roughness / steps, np.inf)
    level = np.isfinite(errors[:-2]) & (roughness[2:] > 0.6 * roughness[:-2])
    rungs = np.arange(len(errors)).reshape(-1, *(1,) * (errors.ndim - 1))
    best = np.where(rungs <= level.argmax(0), errors, np.inf).argmin(0)
    return np.where(level.any(0), best, otherwise)
