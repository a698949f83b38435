"""Compare a claim with the reference: right, wrong, or undecided, entry by entry."""

from typing import NamedTuple

import numpy as np

from rotjax.checker.differences import Estimate, finite_size
from rotjax.checker.probe import Probe
from rotjax.checker.reference import Reference, tolerance

# "Right" has to rule out an error of 1% in any entry that is at least a tenth of the largest.
_RESOLUTION, _SIGNIFICANT = 0.009, 0.1

NOT_FINITE = "f is not finite here. Try another point."
NOT_SMOOTH = "f has a kink, a jump or a pole here, or rounding hides its changes"
ROUNDING = "f's rounding, or a jump, hides its changes"
HOLE = (
    "f is smooth around this point, but at the point itself it fails, is not finite or has another "
    "value. Give it a special case that is the limit of its general formula."
)
BRANCH = (
    "f's slope very near this point differs from its slope a little further out, so it has a "
    "narrow branch or loses a term to rounding. Look at its small-angle or other special case."
)


class Comparison(NamedTuple):
    """Masks and values in the shape of the Jacobian."""

    truth: Estimate
    allowed: np.ndarray
    """The tolerance, on top of the truth's error bar."""
    wrong: np.ndarray
    undecided: np.ndarray
    reason: str
    """Why some entries are undecided."""

    @property
    def verdict(self) -> str:
        """On the whole matrix."""
        return verdict_of(self.wrong, self.undecided)


def verdict_of(wrong: np.ndarray, undecided: np.ndarray) -> str:
    """One wrong entry decides, whatever else is unknown."""
    return "wrong" if wrong.any() else "undecided" if undecided.any() else "right"


def compare(probe: Probe, reference: Reference, claim: np.ndarray, eps: float) -> Comparison:
    """Judge a matrix of the right shape, at the precision `eps`."""
    allowed = tolerance(probe, reference.truth, eps)
    inside = reference.inside.covers(claim, allowed) & ~reference.truth.covers(claim, allowed)
    truth = reference.inside.where(inside, reference.truth)
    if not np.isfinite(probe.outputs.magnitudes()).all() or not np.isfinite(probe.centre()).all():
        everywhere = np.ones(claim.shape, bool)
        return Comparison(truth, allowed, ~everywhere, everywhere, NOT_FINITE)

    fits = truth.covers(claim, allowed)
    contested = ~fits & _fits_another_scale(reference, claim, allowed)
    largest = max(truth.resolved().max(), finite_size(claim).max())
    needed = _RESOLUTION * np.maximum(finite_size(claim), _SIGNIFICANT * largest)
    # A claim of all zeros has no scale but that of the function's own changes.
    needed = needed if largest else np.full(claim.shape, 1e-3)
    blurred = fits & ~(np.abs(claim - truth.value) + truth.error <= needed)
    broken = _broken_bands(probe, truth, reference.slopes.rough, claim)
    wrong = ~fits & ~contested & ~broken
    undecided = contested | blurred | broken
    reason = BRANCH
    if not contested.any():
        cause = NOT_SMOOTH if broken.any() else ROUNDING
        advice = "another point, or float64" if probe.eps > 1e-10 else "another point"
        reason = (
            f"{cause}: entries up to {largest:.2g} are known only to "
            f"±{truth.error.max():.2g}. Try {advice}."
        )
    return Comparison(truth, allowed, wrong, undecided, reason)


def has_branch(reference: Reference, allowed: np.ndarray) -> np.ndarray:
    """Where f's own slope is clearly not that of its surroundings."""
    truth, wide = reference.truth, reference.slopes.wide
    gap = np.abs(truth.value - wide.value)
    return gap > 5 * (truth.error + wide.error) + 100 * allowed


def _fits_another_scale(reference: Reference, claim: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Where the claim matches a slope of f that conflicts with the one taken for true."""
    truth, found = reference.truth, np.zeros(claim.shape, bool)
    for other in (reference.slopes.fine, reference.slopes.wide):
        conflicts = np.abs(other.value - truth.value) > other.error + truth.error
        found |= conflicts & other.covers(claim, allowed)
    return found


def _broken_bands(
    probe: Probe, truth: Estimate, rough: np.ndarray, claim: np.ndarray
) -> np.ndarray:
    """The rows of results that jump. Their other entries depend on which side f happens to take."""
    resolved, broken = truth.resolved(), np.zeros(claim.shape, bool)
    # Rounding is harmless beside a large claim. A kink is not: a right claim is huge at a pole.
    for counts, sizes in ((rough, resolved), (~rough, np.maximum(resolved, finite_size(claim)))):
        negligible = _RESOLUTION * _SIGNIFICANT * (sizes.max() or 1)
        for rows in (band.span for band in probe.outputs.bands):
            limit = max(_SIGNIFICANT * sizes[rows].max(), negligible)
            broken[rows] |= not (truth.error[rows][counts[rows]] <= limit).all()
    return broken
