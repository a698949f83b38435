"""What filters return: the state between rows, and the track over many."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Array, Bool, Float

from rotjax._compiler import unroll
from rotjax._compiler.batching import over_batch
from rotjax._numerics import ud
from rotjax._numerics.record import Record
from rotjax.filters.gate import GateMemory
from rotjax.filters.kalman import Belief, to_body
from rotjax.geometry.quaternion import Quaternion


class Uncertain(Record, abc.ABC):
    """A result whose covariance is stored in a compact form and multiplied out on first use."""

    @abc.abstractmethod
    def _expand(self) -> Array:
        """The covariance."""

    @property
    def covariance(self) -> Float[Array, "... n n"]:
        """The error's covariance in the body tangent, in the order of the state's leaves."""
        if "_covariance" in vars(self):
            return vars(self)["_covariance"]
        covariance = self._expand()
        if not isinstance(covariance, jax.core.Tracer):
            self._set(_covariance=covariance)
        return covariance


class Estimate(Uncertain):
    """A mean and its covariance."""

    _belief: Belief
    _frame: ClassVar[str] = "body"
    _packed: ClassVar[bool] = False

    @property
    def mean(self) -> Any:
        """The estimated state: the pytree that the filter started from, with the batch axes."""
        return self._belief.mean

    def _expand(self) -> Array:
        return _body_covariance(self._belief, self._frame, self._packed)


@functools.partial(jax.jit, static_argnames=("frame", "packed"))
def _body_covariance(belief: Belief, frame: str, packed: bool) -> Array:
    def one(mean: Any, factor: Array) -> Array:
        return ud.positive_covariance(ud.unpack(factor) if packed else factor, to_body(mean, frame))

    batch = belief.factor.shape[: -1 if packed else -2]
    return over_batch(functools.partial(unroll.call, one), batch, *belief)


class FilterState(Estimate):
    """All that a filter carries from one row to the next. Made by `init`."""

    _gate: GateMemory
    _memory: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self._belief.factor.shape[:-2]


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

    _packed: ClassVar[bool] = True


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
