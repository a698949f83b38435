"""A filter's passes over its rows: forward, and backward to smooth or to differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import chunks, host
from rotjax._compiler.batching import row_count
from rotjax._compiler.settings import warn_if_loops_are_slow
from rotjax._compiler.user_code import traced_step
from rotjax._numerics import ud
from rotjax._numerics.checks import Values
from rotjax.filters import kalman, parallel
from rotjax.filters.arguments import Job, prepare, with_time_axis
from rotjax.filters.base import Filter, RowFit, Rows
from rotjax.filters.kalman import Belief
from rotjax.filters.results import FilterState


def process(model: Filter, mode: str, state: Any, control: Any, readings: Any, dt: Values) -> Any:
    """The result of the `mode` "step", "run", "smooth" or "parallel"."""
    job = prepare(model, state, control, readings, dt, timed=mode != "step")
    if mode == "step":
        return sweep(job, _step_row, job.state, job.rows, chunk=1)[0]
    if mode == "parallel":
        parallel.check(job)
        if row_count(job.rows, len(job.batch)):
            return parallel.smooth(
                job, lambda function, rows: _bound(job, function, job.state, rows)
            )
    if mode == "run":
        final, (beliefs, fit) = sweep(job, _run_row, job.state, job.rows)
    else:
        final, earlier, fit = _record(job)
        steps = earlier, job.rows._replace(readings={})
        _, beliefs = sweep(job, _smooth_row, final._belief, steps, reverse=True)
    track = model._track_type(beliefs, fit.nis, fit.rejected, fit.log_likelihood.sum(-1), final)
    return host.deliver(track)


def likelihood_and_gradient(job: Job) -> tuple[Array, Any]:
    """A batch's log-likelihood, and its gradient by the model's `_fitted` values.

    This is reverse mode written as a backward pass, so that it too compiles once for any length.
    """
    final, earlier, fit = _record(job)
    xp = host.namespace(fit)

    def zeros(leaf: Any, leading: tuple[int, ...] = ()) -> Any:
        return xp.zeros(leading + leaf.shape, leaf.dtype)

    by_state = jax.tree.map(zeros, _differentiable(job.model, final))
    by_model = jax.tree.map(lambda leaf: zeros(leaf, job.batch), job.model._fitted())
    (_, by_model), _ = sweep(job, _pull_back_row, (by_state, by_model), (earlier, job.rows), True)
    by_model = host.fetch(by_model) if xp is not jnp else by_model
    streams = tuple(range(len(job.batch)))
    return fit.log_likelihood.sum(), jax.tree.map(lambda leaf: leaf.sum(streams), by_model)


def sweep(
    job: Job,
    function: Callable,
    state: Any,
    rows: Any,
    reverse: bool = False,
    chunk: int | None = None,
) -> Any:
    step = _bound(job, function, state, rows)
    # A backward step is twice as long, so it outgrows scalar code a little sooner.
    rewrite = ud.is_unrolled(job.state._belief.factor.shape[-1] + reverse)
    return chunks.sweep(step, state, rows, job.batch, reverse=reverse, rewrite=rewrite, chunk=chunk)


def _bound(job: Job, function: Callable, state: Any, rows: Any) -> Partial:
    """`function(model, state, row)` as a step, for states and rows like these."""
    warn_if_loops_are_slow()
    if (traces := job.model._traces) is None:
        return Partial(function, job.model)
    return traced_step(function, job.model, state, rows, len(job.batch), traces)


def _record(job: Job) -> tuple[FilterState, FilterState, RowFit]:
    """The forward pass, with the packed state before each row."""
    final, (earlier, fit) = sweep(job, _record_row, job.state, job.rows)
    if job.model.gate is None:
        earlier = earlier._replace(_gate=with_time_axis(job.state._gate, len(job.batch)))
    return final, earlier, fit


def _unpacked(state: FilterState) -> FilterState:
    return state._replace(_belief=state._belief.unpacked())


def _step_row(model: Filter, before: FilterState, row: Rows) -> tuple[FilterState, None]:
    return model._advance(before, row)[0], None


def _run_row(model: Filter, before: FilterState, row: Rows) -> tuple[FilterState, tuple]:
    after, fit = model._advance(before, row)
    return after, (after._belief.packed(), fit)


def _record_row(model: Filter, before: FilterState, row: Rows) -> tuple[FilterState, tuple]:
    after, fit = model._advance(before, row)
    gate = None if model.gate is None else before._gate  # which then never changes
    return after, (before._replace(_belief=before._belief.packed(), _gate=gate), fit)


def _smooth_row(model: Filter, later: Belief, step: tuple[FilterState, Rows]) -> tuple:
    before, row = _unpacked(step[0]), step[1]
    motion, _ = model._predict(before, row)
    return kalman.smooth(before._belief, motion, later, before._frame), later.packed()


def _differentiable(model: Filter, state: FilterState) -> tuple:
    return state._belief, state._memory, None if model.gate is None else state._gate.widening


def _pull_back_row(model: Filter, gradients: tuple, step: tuple[FilterState, Rows]) -> tuple:
    before, row = _unpacked(step[0]), step[1]

    def advance(values: tuple, noise: Any) -> tuple[tuple, Array]:
        belief, memory, widening = values
        gate = before._gate if widening is None else before._gate._replace(widening=widening)
        after, fit = model._with_fitted(noise)._advance(type(before)(belief, gate, memory), row)
        return _differentiable(model, after), fit.log_likelihood

    (_, likelihood), pull_back = jax.vjp(advance, _differentiable(model, before), model._fitted())
    by_state, by_noise = pull_back((gradients[0], jnp.ones_like(likelihood)))
    return (by_state, jax.tree.map(jnp.add, gradients[1], by_noise)), None
