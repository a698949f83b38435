"""What filters return: the state between rows, and the track over many."""

from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from rotjax._numerics.record import Record
from rotjax.estimation.gate import GateMemory
from rotjax.estimation.kalman import Belief, body_covariance
from rotjax.geometry.quaternion import Quaternion


class Estimate(Record):
    """A mean and its covariance."""

    _belief: Belief
    _frame: ClassVar[str] = "body"

    @property
    def mean(self) -> Any:
        """The estimated state: the pytree that the filter started from, with the batch axes."""
        return self._belief.mean

    @property
    def covariance(self) -> Float[Array, "... n n"]:
        """The error's covariance in the body tangent, in the order of the state's leaves.

        It is multiplied out from its stored factor on first use.
        """
        if "_covariance" in vars(self):
            return vars(self)["_covariance"]
        covariance = body_covariance(self._belief, self._frame)
        if not isinstance(covariance, jax.core.Tracer):
            self._set(_covariance=covariance)
        return covariance


class FilterState(Estimate):
    """All that a filter carries from one row to the next. Made by `init`."""

    _gate: GateMemory
    _memory: Any


class Track(Estimate):
    """The estimates after each row, with time as the last batch axis.

    Attributes:
        nis: By sensor, the normalised innovation squared (..., T); NaN without a reading.
        rejected: By sensor, where the gate refused the reading (..., T).
        log_likelihood: The log density (...) of this run's readings, given those before them.
        final: The state after the last row, which feeds the next run.
    """

    nis: dict[str, Float[Array, "... T"]]
    rejected: dict[str, Bool[Array, "... T"]]
    log_likelihood: Float[Array, "..."]
    final: Any


class AttitudeAndBias(NamedTuple):
    """The state that an `AttitudeFilter` estimates."""

    attitude: Quaternion
    bias: Float[Array, "... 3"]


class _OfAttitude:
    _belief: Belief

    # An error in the world frame does not turn with the body. That makes the transition sparse,
    # and keeps the turn about a lone reference vector exactly unobserved.
    _frame: ClassVar[str] = "world"

    @property
    def attitude(self) -> Quaternion:
        """Body to world."""
        return self._belief.mean.attitude

    @property
    def bias(self) -> Float[Array, "... 3"]:
        """The gyro's bias in rad/s: reading = rate + bias."""
        return self._belief.mean.bias


class AttitudeState(_OfAttitude, FilterState):
    """The state of an `AttitudeFilter`: `.attitude`, `.bias` and their 6×6 `.covariance`."""


class AttitudeTrack(_OfAttitude, Track):
    """The track of an `AttitudeFilter`: a `Track` with `.attitude` and `.bias`."""
