"""What filters return: the state between rows, and the track over many."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rotjax._compiler import chunks, host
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
        belief, size = self._belief, self._belief.factor.shape[-1]
        batch = belief.factor.shape[: -1 if self._packed else -2]
        states = ud.packed_size(size) if self._packed else size
        function = _COVARIANCE[self._frame]
        return host.deliver(
            chunks.map_rows(function, batch, belief, rewrite=ud.is_unrolled(states))
        )


def _from_body(belief: Belief, frame: str = "body") -> Array:
    factor = belief.factor if belief.factor.ndim == 2 else ud.unpack(belief.factor)
    return ud.positive_covariance(factor, to_body(belief.mean, frame))


def _from_world(belief: Belief) -> Array:
    return _from_body(belief, "world")


_COVARIANCE = {"body": _from_body, "world": _from_world}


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
    final: FilterState
    _converged: Bool[Array, "..."] | None = None  # no leaf unless the smoother iterated

    _packed: ClassVar[bool] = True

    @property
    def converged(self) -> Bool[Array, "..."]:
        """False for a stream on which the parallel smoother did not settle. Otherwise True."""
        if self._converged is None:
            return jnp.ones(self.log_likelihood.shape, bool)
        return self._converged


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
    def mean(self) -> AttitudeAndBias:
        """The attitude and the bias together."""
        return self._belief.mean

    @property
    def attitude(self) -> Quaternion:
        """Body to world."""
        return self._belief.mean.attitude

    @property
    def bias(self) -> Float[Array, "... 3"]:
        """The gyro's bias in rad/s: reading = rate + bias."""
        return self._belief.mean.bias


class AttitudeState(_OfAttitude, FilterState):
    """The state of an `AttitudeFilter`: `.attitude`, `.bias` and their `.covariance`.

    That is 6×6, unless the gyro's `.mean.scale` or `.mean.misalignment` is estimated too.
    """


class AttitudeTrack(_OfAttitude, Track):
    """The track of an `AttitudeFilter`: a `Track` with `.attitude` and `.bias`."""

    if TYPE_CHECKING:
        final: AttitudeState
