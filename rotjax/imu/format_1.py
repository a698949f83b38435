"""The state of the filter that format 1 stored, and its migration.

The classes keep their names and fields because pickles hold those. Nothing else uses them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.batching import over_batch
from rotjax._numerics import ud
from rotjax.filters.kalman import Belief
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import error_state, heading, motion_model, packing, rows, square_root, tilt
from rotjax.imu.field import Shape
from rotjax.imu.passes import Memory, first_filters
from rotjax.imu.report import report

_ERRORS = {"position": 2, "sway": 2, "tilt": 2, "yaw": 1, "bias": 3, "scale": 9, "lag": 1}


class Sums(NamedTuple):
    """The readings since the last step."""

    time: Array
    axes: Array
    turn: Array
    rate_squared: Array
    lost: Array
    gyro_time: Array
    gyro: Array
    accel_time: Array
    accel: Array
    force: Array
    force_by_lag: Array
    field_count: Array
    field: Array
    field_by_delay: Array


class Strapdown(NamedTuple):
    """The integration between steps."""

    attitude: Quaternion
    rate: Array
    last_turn: Array
    gyro_age: Array
    clock: Array
    rows: Array
    sums: Sums


class TiltMean(NamedTuple):
    """The tilt filter's state."""

    position: Array
    velocity: Array
    attitude: Quaternion
    bias: Array
    scale: Array
    lag: Array


class Stillness(NamedTuple):
    """The rest detector."""

    gyro: Array
    accel: Array
    anchor: Array
    duration: Array


class Tilt(NamedTuple):
    """The tilt filter."""

    belief: Belief
    covariance: Array
    started: Array
    age: Array
    stillness: Stillness
    impulse: Array
    sway: Array
    last_fix: Array
    surplus: Array
    rest: Array


class HeadingMean(NamedTuple):
    """The heading filter's state."""

    yaw: Array
    drift: Array
    delay: Array


class FieldWatch(NamedTuple):
    """The field's usual shape."""

    reference: Array
    weight: Array
    trusted_time: Array
    candidate: Array
    candidate_time: Array
    mismatch: Array
    disturbed: Array


class Heading(NamedTuple):
    """The heading filter."""

    belief: Belief
    started: Array
    unread_time: Array
    watch: FieldWatch


class Carry(NamedTuple):
    """The whole state."""

    strapdown: Strapdown
    tilt: Tilt
    heading: Heading


def _filled(kind: Any, **parts: Any) -> Any:
    return kind(**dict.fromkeys(kind._fields, 0) | parts)


def _structure() -> Any:
    turn = Quaternion._from_quaternion(np.zeros(4))  # type: ignore[arg-type]
    mean, north = _filled(TiltMean, attitude=turn), _filled(HeadingMean)
    carry = Carry(
        _filled(Strapdown, attitude=turn, sums=_filled(Sums)),
        _filled(Tilt, belief=_filled(Belief, mean=mean), stillness=_filled(Stillness)),
        _filled(Heading, belief=_filled(Belief, mean=north), watch=_filled(FieldWatch)),
    )
    return jax.tree.structure(carry)


LEAVES = _structure().num_leaves


def holds(leaves: Sequence[Any]) -> bool:
    """Whether these are format 1's leaves, which begin with a quaternion."""
    return np.shape(leaves[0])[-1:] == (4,)


@jax.jit
def migrate(leaves: Sequence[Array]) -> Array:
    """Today's `Memory`, packed, with the same attitude, errors of the sensors and covariance."""
    carry = jax.tree.unflatten(_structure(), leaves)
    return over_batch(lambda old: packing.pack(_memory(old)), carry.tilt.age.shape, carry)


def _memory(old: Carry) -> Memory:
    mean, dtype = old.tilt.belief.mean, old.tilt.age.dtype
    fresh, (first_tilt, first_compass) = (
        Memory.start(dtype, True, False),
        first_filters(dtype, True, False),
    )
    sums = _carried_over(fresh.strapdown.sums, old.strapdown.sums)
    sums = sums._replace(missed=old.strapdown.sums.lost, force_by_lag=sums.force_by_lag[:2])
    errors, root = rows.SensorErrors(mean.lag, mean.bias, mean.scale), _root(old.tilt)
    level = _tilt(first_tilt, old.tilt)
    estimate = tilt.summary(level, errors, error_state.reported_covariance(root), old.tilt.rest)
    level = level._replace(vertical_bias_variance=estimate.vertical_bias_variance)
    compass = _carried_over(first_compass, old.heading)._replace(
        belief=old.heading.belief._replace(mean=heading.Mean(*old.heading.belief.mean)),
        shape=Shape(*old.heading.watch),
    )
    return Memory(
        _carried_over(fresh.strapdown, old.strapdown)._replace(sums=sums),
        errors,
        report(estimate, compass),
        packing.pack((root, level, compass)),
    )


def _carried_over(new: Any, old: Any) -> Any:
    """`new`, with the fields that `old` has under the same names."""
    return new._replace(**{name: x for name, x in old._asdict().items() if name in new._fields})


def _tilt(fresh: tilt.Tilt, old: Tilt) -> tilt.Tilt:
    mean = old.belief.mean
    stillness = _carried_over(fresh.stillness, old.stillness)
    travel = jnp.where(old.rest, 0, fresh.activity.manoeuvring * old.sway)
    lost = fresh.activity.lost + 0.01  # so that the whole covariance is reported, as it was
    return _carried_over(fresh, old)._replace(
        attitude=mean.attitude,
        position=mean.position,
        sway=mean.velocity,
        stillness=stillness._replace(strength=jnp.linalg.norm(old.stillness.accel)),
        activity=fresh.activity._replace(
            force=old.surplus[0], swaying=old.sway, manoeuvring=travel, lost=lost
        ),
    )


def _root(old: Tilt) -> Array:
    """The old errors keep their covariance, and the new ones start as they do in a fresh filter."""
    sizes, (upper, _, variances) = error_state.states(False), ud.axes(old.belief.factor)
    before, stds = error_state.places(_ERRORS), motion_model.initial_stds(False)
    kept = np.zeros((len(stds), len(upper)), upper.dtype)
    for name, place in error_state.places(sizes).items():
        if name in before:
            kept[place, before[name]], stds[place] = np.eye(sizes[name]), 0
    sources = jnp.hstack(
        [ud.product(jnp.asarray(kept), upper), np.eye(len(stds), dtype=kept.dtype)]
    )
    weights = jnp.concatenate([variances, np.square(stds, dtype=kept.dtype)])
    return square_root.from_factor(ud.of_sources(sources, weights))
