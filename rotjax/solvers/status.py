"""How an iterative solver ended."""

import enum
from typing import Any

import numpy as np
from jax import Array

from rotjax._compiler.host import namespace


class SolverStatus(enum.IntEnum):
    """The values in a solver's `status` array."""

    CONVERGED = 0
    STEP_LIMIT = 1
    RANK_DEFICIENT = 2
    NON_FINITE = 3

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    SolverStatus.CONVERGED: "Converged.",
    SolverStatus.STEP_LIMIT: (
        "Reached the step limit before converging. Try a larger max_steps or tolerance, or in "
        'least_squares a closer start or method="lm".'
    ),
    SolverStatus.RANK_DEFICIENT: (
        "Rank deficient: the data leave some combination of the unknowns free. Try adding "
        "measurements or a prior, or holding one unknown fixed."
    ),
    SolverStatus.NON_FINITE: (
        "The residuals or their derivatives are not finite (NaN or infinite). Try removing such "
        "data, or a start inside the residual's domain; audit_derivatives finds NaN derivatives."
    ),
}


def status_of(finite: Any, full_rank: Any, converged: Any) -> Any:
    """The gravest status that applies, as int32."""
    xp = namespace(finite, full_rank, converged)
    status = xp.where(converged, xp.int32(SolverStatus.CONVERGED), int(SolverStatus.STEP_LIMIT))
    status = xp.where(full_rank, status, int(SolverStatus.RANK_DEFICIENT))
    return xp.where(finite, status, int(SolverStatus.NON_FINITE))


class Outcome:
    """What the results of the iterative solvers share."""

    status: Array

    @property
    def converged(self) -> Array:
        """Where the status is `SolverStatus.CONVERGED`."""
        return self.status == int(SolverStatus.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try, a line for each status in the batch. Not under `jit`."""
        return "\n".join(SolverStatus(code).message for code in np.unique(self.status))


def replaced(condition: Any, number: float, array: Any) -> Any:
    """The array with a number, such as NaN, wherever the condition holds. NumPy or JAX."""
    xp = namespace(condition, array)
    return xp.where(condition, xp.full_like(array, number), array)


def check_limits(max_steps: int, tolerance: float | None = None) -> None:
    """Refuse a step limit that is no count, and a negative tolerance."""
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps must be a whole number, not negative, got {max_steps!r}")
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")


def rescaled(covariance: Array, cost: Array, spare: Any) -> Array:
    """A covariance times the residuals' variance, from `spare` more residuals than unknowns."""
    if isinstance(spare, int) and spare <= 0:
        raise ValueError("rescale needs more residuals than unknowns")
    return covariance * (2 * cost / spare)[..., None, None]
