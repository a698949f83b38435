"""An attitude filter's first state, found with no guess.

Filters start from attitudes all over SO(3), and run forward and back through the recording. At
each end they forget most of what they know, which frees them from their early, badly linearised
updates. The likeliest one wins, and its rivals' disagreement is added to its covariance.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler import chunks, host
from rotjax._compiler.batching import pad_leading, row_count
from rotjax._numerics import ud
from rotjax.calculus.tangent import flatten, local
from rotjax.filters import kalman, passes
from rotjax.filters.arguments import Job, with_time_axis
from rotjax.filters.base import Filter, Rows
from rotjax.filters.gyro_model import Directed
from rotjax.filters.kalman import Belief, Motion
from rotjax.filters.results import FilterState
from rotjax.geometry.quaternion import Quaternion

SEARCH_STD = 0.7  # rad, about the distance between neighbouring starts
_STARTS = 24
_SPIRAL = math.sqrt(2), 1.533751168755204  # the second solves x⁴ = x + 4
_PASSES = 4  # an even number, to end at the first row
_DISCOUNT = 16.0  # divides the readings' information, since the next pass takes them again
_WIDEST_STD = 1.5  # rad; a half turn is then about 2σ, and sigma points stay short of it
_OPEN_STD = 1.0  # rad
_MISFIT = 9.0  # NIS for each number in a reading


class _Tally(NamedTuple):
    """A pass so far: its log-likelihood, and by sensor its readings and those that did not fit."""

    log_likelihood: Any
    readings: dict[str, Any]
    misfits: dict[str, Any]


class _Search(NamedTuple):
    """One filter of the search: its state now, and its belief at the latest reading."""

    state: FilterState
    at_reading: Belief
    tally: _Tally


def search(job: Job) -> Any:
    """The state before the first row. The job's state holds the prior of all but the attitude."""
    if not row_count(job.rows, len(job.batch)):
        raise ValueError("acquire needs at least one row")
    belief, covariance, tally, memory = chunks.map_rows(
        _conclude, job.batch, _to_and_fro(job), job.state, rewrite=False
    )
    if all(map(host.is_local, jax.tree.leaves((covariance, tally)))):
        _warn(*host.fetch((covariance, tally)))
    variances = covariance.diagonal(axis1=-2, axis2=-1).copy()
    return job.model._start(belief, variances, memory)


def _to_and_fro(job: Job) -> _Search:
    """Every filter after its last pass, along a new last batch axis."""
    xp = np if host.drives(job.batch, job[:3]) else jnp
    prior, rows = with_time_axis((job.state, job.rows), len(job.batch))
    bank, axis = job._replace(batch=(*job.batch, _STARTS)), len(job.batch) + 1
    length = row_count(rows, axis)
    duration = xp.broadcast_to(rows.dt, (*rows.dt.shape[:-1], length)).sum(-1)
    walk = pad_leading(job.model._process_noise()["gyro"].bias_walk, 0, axis)

    def one_pass(carry: tuple[_Search, Rows], _: None = None) -> tuple[tuple, _Search]:
        start, rows = carry
        found = passes.sweep(bank, _search_row, start, rows)[0]
        elapsed = xp.where(rows.control.direction[..., 0] > 0, duration, 0)
        start = chunks.map_rows(_restart, bank.batch, found, prior, walk, elapsed, rewrite=False)
        return (start, _reversed(rows, axis, length + 1)), found

    start = _spread_out(prior, axis, rows)
    start = jax.tree.map(lambda x: xp.broadcast_to(x, bank.batch + x.shape[axis:]), start)
    forward = Directed(rows.control, np.ones((1,) * (axis + 1), rows.dt.dtype))
    carry = start, _after_blank_row(rows._replace(control=forward), axis, length)
    if xp is jnp:
        return jax.tree.map(lambda x: x[-1], lax.scan(one_pass, carry, length=_PASSES)[1])
    for _ in range(_PASSES):
        carry, found = one_pass(carry)
    return found


def _spread_out(prior: FilterState, rank: int, rows: Rows) -> _Search:
    """The prior at each start: Alexa's super-Fibonacci spiral, which is even but not symmetric."""
    share = (np.arange(_STARTS) + 0.5) / _STARTS
    angles = 2 * np.pi * _STARTS * share[:, None] / _SPIRAL
    radii = np.sqrt([share, 1 - share]).T
    starts = np.hstack([radii * np.sin(angles), radii * np.cos(angles)]).astype(rows.dt.dtype)

    mean = prior.mean._replace(attitude=Quaternion(pad_leading(starts, 1, rank)))
    belief, zero = prior._belief._replace(mean=mean), np.zeros((1,) * rank, starts.dtype)
    counts = dict.fromkeys(rows.readings, zero.astype(np.int32))
    return _Search(prior._replace(_belief=belief), belief, _Tally(zero, counts, counts))


def _taken(tree: Any, axis: int, order: np.ndarray) -> Any:
    index = (slice(None),) * axis + (order,)
    return jax.tree.map(lambda x: x if x.shape[axis] == 1 else x[index], tree)


def _after_blank_row(rows: Rows, axis: int, length: int) -> Rows:
    """The rows after one with no readings, which marks the time where a backward pass ends."""
    order = np.arange(-1, length)

    def blank(leaf: Any) -> Any:
        is_blank = (order < 0).reshape((1,) * axis + (-1,) + (1,) * (leaf.ndim - axis - 1))
        return host.namespace(leaf).where(is_blank, np.nan, leaf)

    rows = _taken(rows, axis, np.maximum(order, 0))
    readings = {
        name: reading._replace(parts=[jax.tree.map(blank, reading.parts[0]), *reading.parts[1:]])
        for name, reading in rows.readings.items()
    }
    return rows._replace(readings=readings)


def _reversed(rows: Rows, axis: int, length: int) -> Rows:
    """The rows from last to first. Each reading then follows the step that came after it."""
    order = np.arange(length)[::-1]
    (reading, direction), dt = _taken((rows.control, rows.dt), axis, np.roll(order, 1))
    return Rows(Directed(reading, -direction), dt, _taken(rows.readings, axis, order))


def _search_row(model: Filter, found: _Search, row: Rows) -> tuple[_Search, None]:
    """One row of one filter. Until a pass's first reading no time passes, as it would only blur."""
    tally = found.tally
    started = sum(tally.readings.values(), jnp.int32(0)) > 0
    state, fit = model._advance(found.state, row._replace(dt=row.dt * started.astype(row.dt.dtype)))
    readings, misfits, is_read = {}, {}, jnp.array(False)
    for name, nis in fit.nis.items():
        present = ~jnp.isnan(nis)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(row.readings[name].parts[0]))
        readings[name] = tally.readings[name] + present.astype(jnp.int32)
        misfits[name] = tally.misfits[name] + (nis > _MISFIT * numbers).astype(jnp.int32)
        is_read |= present
    at_reading = jax.tree.map(
        lambda a, b: jnp.where(is_read, a, b), state._belief, found.at_reading
    )
    tally = _Tally(tally.log_likelihood + fit.log_likelihood, readings, misfits)
    return _Search(state, at_reading, tally), None


def _restart(found: _Search, prior: FilterState, bias_walk: Array, elapsed: Array) -> _Search:
    """A filter as its next pass begins, some seconds after the time of the prior."""
    variances = prior._gate.initial.at[3:6].add(jnp.broadcast_to(bias_walk**2 * elapsed, 3))
    belief, log_likelihood = _discounted(found.at_reading, prior.mean, variances)
    tally = jax.tree.map(jnp.zeros_like, found.tally)._replace(log_likelihood=log_likelihood)
    return _Search(prior._replace(_belief=belief, _memory=found.state._memory), belief, tally)


def _discounted(belief: Belief, centre: Any, variances: Array) -> tuple[Belief, Array]:
    """A belief with little left of its readings but all of its prior, and the prior's log density.

    The prior has this centre and these variances, except that its attitude is the belief's.
    """
    offset = flatten(local(belief.mean, centre._replace(attitude=belief.mean.attitude), "world"))
    identity = jnp.eye(len(offset), dtype=offset.dtype)
    factor = belief.factor * (1 + (_DISCOUNT - 1) * identity)
    # What remains of the belief still holds a share of the prior, so these readings are the rest.
    variances = variances / (1 - 1 / _DISCOUNT) + math.sqrt(jnp.finfo(offset.dtype).tiny)

    def absorb(carry: tuple[Array, Array], reading: tuple) -> tuple[tuple[Array, Array], Array]:
        (factor, error), (row, residual, noise) = carry, reading
        surprise = residual - ud.product(row, error)
        factor, gain, spread = ud.observe(factor, row, noise)
        return (factor, error + gain * surprise), surprise**2 / spread

    start = factor, jnp.zeros_like(offset)
    (factor, error), nis = lax.scan(absorb, start, (identity, offset, variances))
    return Belief(kalman.moved(belief.mean, error, "world"), factor), -nis.sum() / 2


def _conclude(bank: _Search, prior: FilterState) -> tuple:
    """The likeliest filter's belief, world covariance, tally and memory."""
    scores = bank.tally.log_likelihood
    scores = jnp.where(jnp.isfinite(scores), scores, -jnp.inf)
    best = jax.tree.map(lambda x: x[jnp.argmax(scores)], bank)
    weights = jax.nn.softmax(scores)
    offsets = jax.vmap(lambda x: flatten(local(best.state.mean, x, "world")))(bank.state.mean)
    offsets = jnp.where(weights[:, None] > 0, offsets, 0)
    variances = prior._gate.initial.at[:3].set(_WIDEST_STD**2)
    identity = jnp.eye(len(variances), dtype=variances.dtype)

    def widened(weights: Array) -> Belief:
        doubt = Motion(best.state.mean, identity, offsets.T, weights)
        return _discounted(kalman.predict(best.state._belief, doubt), prior.mean, variances)[0]

    # Rivals widen the covariance but leave the mean alone: between two answers lies no answer.
    both = lax.map(widened, jnp.stack([jnp.zeros_like(weights), weights]))
    belief = Belief(jax.tree.map(lambda x: x[0], both.mean), both.factor[1])
    covariance = ud.covariance(belief.factor, identity)
    memory = best.state._memory._replace(age=prior._memory.age)
    return belief, covariance, best.tally, memory


def _warn(covariance: np.ndarray, tally: _Tally) -> None:
    """Say what is wrong with a result. The covariance (..., n, n) is in the world frame."""

    def say(flags: Any, message: str) -> None:
        if flags.any():
            streams = (
                f" ({flags.sum()} of {flags.size} streams, first {np.argwhere(flags)[0].tolist()})"
            )
            warnings.warn(message + (streams if flags.ndim else ""), stacklevel=5)

    lost = ~np.isfinite(covariance).all((-2, -1))
    say(lost, "acquire found no finite state; a sensor's prediction may be NaN")
    for name, count in tally.readings.items():
        say(
            2 * tally.misfits[name] > count,
            f"acquire found no attitude that fits most of readings[{name!r}]; check the units, "
            "frames and times, and that bias_std and the noise values are large enough",
        )
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance[..., :3, :3]))
    is_open = variances > _OPEN_STD**2
    if (flags := is_open.any(-1)).any():
        first = tuple(np.argwhere(flags)[0])
        count, axis = is_open[first].sum(), axes[first][:, -1]
        axis = np.round(axis * np.sign(axis[np.abs(axis).argmax()]), 2) + 0.0
        which = (
            f"the world axis ({', '.join(f'{x:.2f}' for x in axis)})"
            if count == 1
            else f"{count} axes"
        )
        say(
            flags,
            f"the readings leave the attitude open about {which}; a second sensor, or a longer "
            "recording in which the reference turns, would settle it",
        )
