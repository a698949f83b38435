"""The smoother that works on all blocks of a long recording at once. See `stitching`."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import chunks, host, store
from rotjax._compiler.batching import over_batch, row_count
from rotjax._numerics import segment, ud
from rotjax.calculus.tangent import flatten, is_group, map_elements, zero_tangent
from rotjax.filters import kalman, stitching
from rotjax.filters.arguments import Job
from rotjax.filters.base import Filter, RowFit, Rows
from rotjax.filters.kalman import Belief, Innovation
from rotjax.filters.results import FilterState, Track
from rotjax.filters.stitching import BLOCK, Carry, Run, batched

_FORWARD_STEPS, _BACKWARD_STEPS = 40, 12  # the most steps of Newton's method
_SCOUTED_BLOCKS = 32  # that a filter runs through, to find the track from a wide prior
_FEW_BLOCKS = 32  # so many converge from any guess, as each step settles at least one more
_SPARE_BLOCKS = 2048  # that take far less time to run than a program takes to compile


class _Model(NamedTuple):
    """A filter's state before the first row, and its methods as functions of `(state, row)`."""

    first: FilterState
    predict: Partial
    innovations: Partial
    advance: Partial

    def state(self, carry: Carry) -> FilterState:
        return self.first._replace(_belief=carry.belief, _memory=carry.memory)


class _Caution(NamedTuple):
    """How far to doubt a reading whose residual is large. With zeros it is taken as it is.

    Attributes:
        by_residual: The share of the squared residual that joins its variance. A linearisation
            that far off is no better, and the filter then gains confidence only as it closes in.
        by_nis: One over the NIS at which the reading starts to fade out. A block that is lost then
            coasts, where it would mislead all later ones.
    """

    by_residual: Any
    by_nis: Any

    def unless(self, exact: Array, dtype: Any) -> "_Caution":
        """For each block, as a single row."""
        return _Caution(*(jnp.where(exact, 0, x).astype(dtype)[:, None] for x in self))


_SCOUTING, _SETTLING = _Caution(1.0, 0.0), _Caution(0.25, 0.03)


def check(job: Job) -> None:
    """Refuse what cannot be done in parallel."""
    if job.model.gate is not None:
        raise ValueError(
            "parallel=True cannot be used with a gate, whose every decision rests on all before "
            "it; use gate=None with NaN for the outliers, or parallel=False"
        )
    if jax.export.is_symbolic_dim(row_count(job.rows, len(job.batch))):
        raise ValueError("parallel=True needs to know the number of rows, which is symbolic here")


def smooth(job: Job, bind: Callable[[Callable, Rows], Partial]) -> Track:
    """The smoothed track. `bind(function, rows)` makes a step of `function(model, state, row)`."""
    axis, model = len(job.batch), job.model
    length = row_count(job.rows, axis)
    blind = job.rows._replace(readings={})
    steps = (
        bind(Filter._predict, blind),
        bind(_innovations, job.rows),
        bind(Filter._advance, job.rows),
    )
    blocks = -(-length // BLOCK)
    if on_host := host.drives(job.batch, (steps, job.state, job.rows)):
        blocks = _shared_size(blocks, math.prod(job.batch))
    xp, options = np if on_host else jnp, (job.batch, blocks, model.iterations)
    places = xp.minimum(xp.arange(blocks * BLOCK), length - 1).reshape(blocks, BLOCK)
    rows = job.rows if on_host else jax.tree.map(jnp.asarray, job.rows)
    rows = jax.tree.map(functools.partial(_in_blocks, axis, places), rows)

    program = (store.kept if on_host else functools.partial)(_smooth_streams, options)
    *found, totals = program(np.int32(length), steps, job.state, rows)
    found = host.fetch(found) if on_host else found
    beliefs, fit = jax.tree.map(lambda x: x[(slice(None),) * axis + (slice(length),)], found)
    log_likelihood, final, converged = totals
    if not host.is_traced(converged) and converged.is_fully_addressable and not np.all(converged):
        warnings.warn(
            "The parallel smoother did not converge, so do not trust a track whose `converged` is "
            "False. Use parallel=False, or smooth the recording in shorter pieces.",
            RuntimeWarning,
            stacklevel=4,
        )
    track = model._track_type(beliefs, fit.nis, fit.rejected, log_likelihood, final, converged)
    return host.deliver(track)


def _shared_size(blocks: int, streams: int) -> int:
    """At least so many blocks, from a few sizes, so that most new lengths compile nothing."""
    size = _FEW_BLOCKS if _FEW_BLOCKS * streams <= _SPARE_BLOCKS else 1
    while size < blocks:
        size *= 8 if 8 * size * streams <= _SPARE_BLOCKS else 2
    return size


def _in_blocks(axis: int, places: Any, leaf: Any) -> Any:
    """The rows at some places (blocks, BLOCK). A single row stays one, as (1, 1)."""
    return leaf[(slice(None),) * axis + (None if leaf.shape[axis] == 1 else places,)]


@jax.jit(static_argnums=0)
def _smooth_streams(options: tuple, length: Array, steps: tuple, state: Any, rows: Rows) -> tuple:
    batch, blocks, iterations = options
    real = jnp.arange(blocks * BLOCK, dtype=length.dtype).reshape(blocks, BLOCK) < length

    def stream(state: FilterState, rows: Rows) -> tuple:
        model = _Model(state, *steps)
        ends, (earlier, fit), filtered = _forward(model, iterations, real, rows)
        beliefs, smoothed = _backward(model, ends, real, (earlier, rows._replace(readings={})))
        final = model.state(jax.tree.map(lambda x: x[-1], ends))
        total = jnp.where(real, fit.log_likelihood, 0).sum()
        each_row = jax.tree.map(lambda x: x.reshape(real.size, *x.shape[2:]), (beliefs, fit))
        return *each_row, (total, final, filtered & smoothed)

    return over_batch(stream, batch, state, rows)


def _forward(model: _Model, iterations: int, real: Array, rows: Rows) -> tuple[Carry, Any, Array]:
    """The filter: each block's end, what `_record_row` gives, and whether it converged."""
    first = Carry(model.first._belief, model.first._memory)
    record = functools.partial(_sweep, Partial(_record_row, model), real, rows)
    starts, converged = batched(first), jnp.array(True)
    if len(real) > 1:
        starts, converged = _filter_starts(iterations, real, *lax.stop_gradient((model, rows)))
        starts = stitching.with_derivatives(
            lambda starts: record(Run(starts))[0].end, first, starts, model.first._frame
        )
    runs, outputs = record(Run(starts))
    return runs.end, outputs, converged


def _filter_starts(iterations: int, real: Array, model: _Model, rows: Rows) -> tuple[Carry, Array]:
    """The filter's belief before each block, and whether it converged."""
    first, frame = Carry(model.first._belief, model.first._memory), model.first._frame
    blocks, dtype = len(real), first.belief.factor.dtype
    step = Partial(functools.partial(_filter_row, iterations), model)
    searches = bool(rows.readings) and blocks > _FEW_BLOCKS
    reach = min(_SCOUTED_BLOCKS, blocks // 4)

    def run(starts: Carry, count: Array, cautious: Array) -> Run:
        exact = (jnp.arange(blocks, dtype=count.dtype) < reach + count) | ~cautious
        caution = _SETTLING.unless(exact, dtype) if searches else None
        blank = stitching.blank_run(starts, bool(rows.readings))
        return _sweep(step, real, (rows, caution), blank)[0]

    starts = batched(first, blocks)
    if searches:
        blind = rows._replace(readings={}), None
        coasting = _sweep(step, real, blind, stitching.blank_run(starts, False))[0]
        starts = stitching.stitch(first, starts, coasting, frame, jnp.array(True))
        starts = _scouted(step, reach, real, rows, starts)
    return stitching.settle(run, first, starts, frame, _FORWARD_STEPS)


def _scouted(step: Partial, reach: int, real: Array, rows: Rows, coasted: Carry) -> Carry:
    """Starts near the track, from filters that each run through `reach` blocks, side by side.

    Dead reckoning may be whole turns off, which Newton's method cannot undo. It still says how
    wide a prior these filters need.
    """

    def widest(element: Any) -> Array:
        unlimited = zero_tangent(element) + jnp.inf
        return unlimited.at[..., -3:].set(1) if is_group(element) else unlimited

    homes = np.arange(0, len(real), reach // 4, dtype=np.int32)
    (means, factors), memory = jax.tree.map(lambda x: x[homes], coasted)
    limits = jax.vmap(lambda mean: flatten(map_elements(widest, mean)))(means)
    wide = jax.vmap(ud.independent)(jnp.minimum(stitching.variances(factors), limits))
    scouts = Carry(Belief(means, wide.at[0].set(factors[0])), memory)
    caution = _SCOUTING.unless(homes == 0, factors.dtype)

    def advance(carry: tuple[Carry, Carry], count: Array) -> tuple[tuple[Carry, Carry], None]:
        (scouts, starts), here = carry, homes + count
        # Of the filters that pass a block, the last has come the longest way.
        starts = jax.tree.map(lambda x, new: x.at[here].set(new, mode="drop"), starts, scouts)
        mask, own = jax.tree.map(
            lambda x: x.at[here].get(mode="clip") if len(x) > 1 else x, (real, rows)
        )
        return (_sweep(step, mask, (own, caution), Run(scouts))[0].end, starts), None

    starts = lax.scan(advance, (scouts, coasted), jnp.arange(reach, dtype=jnp.int32))[0][1]
    return stitching.finite_or(starts, coasted)


def _backward(model: _Model, ends: Carry, real: Array, rows: Any) -> tuple[Belief, Array]:
    """The smoothed belief after each row, and whether it converged."""

    def turned(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[::-1], tree)

    def sweep(model: _Model, rows: Any, runs: Run) -> tuple[Run, Any]:
        return _sweep(Partial(_smooth_row, model), real, rows, runs, reverse=True)

    # The blocks are taken last first, so that each starts where the one before it ends.
    real, rows, starts = turned((real, rows, Carry(ends.belief, None)))
    first, frame = jax.tree.map(lambda x: x[0], starts), model.first._frame
    converged = jnp.array(True)
    if len(real) > 1:
        fixed = lax.stop_gradient((model, rows))
        starts, converged = stitching.settle(
            lambda starts, *_: sweep(*fixed, stitching.blank_run(starts, False))[0],
            *lax.stop_gradient((first, starts)),
            frame,
            _BACKWARD_STEPS,
        )
        starts = stitching.with_derivatives(
            lambda starts: sweep(model, rows, Run(starts))[0].end, first, starts, frame
        )
    return turned(sweep(model, rows, Run(starts))[1]), converged


def _sweep(step: Partial, real: Array, rows: Any, runs: Run, reverse: bool = False) -> tuple:
    """A step over the real rows of all blocks at once."""
    rewrite = ud.is_unrolled(runs.end.belief.factor.shape[-1])
    masked = Partial(_if_real, step)
    return chunks.sweep(masked, runs, (real, rows), (len(real),), reverse=reverse, rewrite=rewrite)


def _if_real(step: Partial, before: Run, row: tuple[Array, Any]) -> tuple[Run, Any]:
    after, output = step(before, row[1])
    return jax.tree.map(functools.partial(jnp.where, row[0]), after, before), output


def _innovations(model: Filter, state: FilterState, row: Rows) -> Mapping[str, Innovation]:
    return model._innovations(row, state._belief)


def _record_row(model: _Model, before: Run, row: Rows) -> tuple[Run, tuple[Carry, RowFit]]:
    after, fit = model.advance(model.state(before.end), row)
    earlier = before.end._replace(belief=before.end.belief.packed())
    return Run(Carry(after._belief, after._memory)), (earlier, fit)


def _filter_row(
    iterations: int, model: _Model, before: Run, given: tuple[Rows, _Caution | None]
) -> tuple[Run, None]:
    """`Filter._advance` with caution, and the same linearised steps on the run's segment."""
    (row, caution), frame = given, model.first._frame
    carry, found, retained = before

    def predict(memory: Any) -> tuple[Any, kalman.Motion]:
        state = model.state(carry._replace(memory=memory))
        motion, memory = model.predict(state, row._replace(readings={}))
        return memory, motion

    def innovations(about: Belief) -> dict[str, Innovation]:
        each = model.innovations(model.state(carry._replace(belief=about)), row).values()
        doubted = [_doubted(x.filled(), about.factor, caution) for x in each]
        return {"all": jax.tree.map(lambda *parts: jnp.concatenate(parts), *doubted)}

    if retained is None:
        memory, motion = predict(carry.memory)
    else:
        memory, retained, motion = jax.jvp(predict, (carry.memory,), (retained,), has_aux=True)
    about = prior = kalman.predict(carry.belief, motion)
    found = found and segment.predict(found, *motion[1:])
    if not row.readings:
        return Run(Carry(prior, memory), found, retained), None

    factor, error = prior.factor, flatten(zero_tangent(prior.mean))
    if iterations > 1:  # only the last linearisation counts
        about = kalman.correct(prior, innovations, frame, None, iterations - 1)[0]
        transport, offset = kalman.recentred(prior.mean, about.mean, frame)
        factor, error = kalman.transformed(factor, transport), -offset
        found = found and segment.predict(found, transport, transport[:, :0], transport[0, :0])
        found = found and segment.shifted(found, error)
    innovation = innovations(about)["all"]
    factor, error, _ = kalman.absorb(factor, error, innovation)
    found = found and segment.shifted(segment.observe(found, *innovation[:3]), -error)
    belief = Belief(kalman.moved(about.mean, error, frame), factor)
    return Run(Carry(belief, memory), found, retained), None


def _doubted(innovation: Innovation, factor: Array, caution: _Caution | None) -> Innovation:
    if caution is None:
        return innovation
    residual, jacobian, variance, _ = innovation
    spread = variance + ud.diagonal_of(ud.covariance(factor, jacobian))
    fading = jnp.minimum(caution.by_nis * (residual**2 / spread).sum(), 1e3) ** 3
    widening = caution.by_residual * (residual**2 / variance).sum()
    return innovation._replace(variance=variance * (1 + widening) * (1 + fading))


def _smooth_row(model: _Model, later: Run, given: tuple[Carry, Rows]) -> tuple[Run, Belief | None]:
    """A run with a segment carries that one's covariance, and leaves its own as it is."""
    before, row = given[0]._replace(belief=given[0].belief.unpacked()), given[1]
    motion, _ = model.predict(model.state(before), row)
    belief, found = later.end.belief, later.segment
    after = belief if found is None else belief._replace(factor=found.factor)
    new, gain = kalman.smooth_with_gain(before.belief, motion, after, model.first._frame)
    if found is None:
        return Run(Carry(new, None)), belief.packed()
    found = found._replace(response=ud.product(gain, found.response), factor=new.factor)
    return Run(Carry(belief._replace(mean=new.mean), None), found), None
