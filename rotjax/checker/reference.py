"""The true Jacobian and its uncertainty, from finite differences and from autodiff."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from rotjax.checker import differences
from rotjax.checker.differences import Estimate, Slopes, finite_size, relative_tolerance
from rotjax.checker.probe import Probe
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import GroupLeaf

_MORE_RUNGS = 6
_REACH = 0.2  # the step, in radians, whose slope is built from samples within a half turn


class Reference(NamedTuple):
    """What is known of the true Jacobian (m, n)."""

    truth: Estimate
    slopes: Slopes
    autodiff: str
    """Either "agrees", "disagrees" or "unavailable"."""
    inside: Estimate
    """`truth`, except where autodiff and the shortest steps agree on another slope."""


def measure(probe: Probe, trace: bool = True) -> Reference:
    """Autodiff stands unless the differences contradict it beyond their error bar."""
    slopes, traced = by_differences(probe), by_autodiff(probe) if trace else None
    truth, inside, status = slopes.best, slopes.best, "unavailable"
    if traced is not None:
        margin = traced.error + tolerance(probe, slopes.best, probe.eps)
        # An error bar is itself rough where a jump lies among the shortest steps.
        outer, inner = (
            x.covers(traced.value, margin + 2 * x.error) for x in (slopes.best, slopes.fine)
        )
        status = "agrees" if (outer | inner).all() else "disagrees"
        if status == "agrees":
            sharper = slopes.best.covers(traced.value) & (traced.error < slopes.best.error)
            truth = traced.where(sharper, slopes.best)
            inside = truth.where(outer, traced)
    slack = _input_defect(probe) * finite_size(truth.value).max()
    truth, inside = (Estimate(x.value, x.error + slack) for x in (truth, inside))
    return Reference(truth, slopes, status, inside)


def tolerance(probe: Probe, truth: Estimate, eps: float) -> np.ndarray:
    """How far a right claim may be off. Small rows, columns and blocks keep their own scale."""
    size, relative = finite_size(truth.value), relative_tolerance(eps)
    resolved = np.where(size > truth.error, size, 0)
    row, column = resolved.max(1, keepdims=True), resolved.max(0, keepdims=True)
    # A zero has no scale of its own: a right formula leaves its neighbours' rounding there.
    neighbours = np.where(row > 0, row, resolved.max() or 1e-2)
    floor = np.where(resolved > 0, 16 * eps * np.minimum(row, column), relative / 100 * neighbours)
    # A formula such as (1 − cos θ)/θ² leaves the small entries of a block with half their digits.
    for rows, columns in itertools.product(probe.outputs.bands, probe.inputs.bands):
        block = resolved[rows.span, columns.span]
        scale = np.minimum(block.max(1, keepdims=True), block.max(0, keepdims=True))
        floor[rows.span, columns.span] += relative / 100 * scale
    return relative * size + floor


def by_differences(probe: Probe) -> Slopes:
    """The Jacobian (m, n) with its error bars, with no tracing."""
    centre, positions = probe.centre(), probe.inputs.magnitudes()
    ladders = [
        differences.ladder(smallest, largest, probe.eps, min(position, largest))
        for (smallest, largest), position in zip(probe.lengths(), positions, strict=True)
    ]
    reaches = _REACH * np.fmax(positions, 1)
    samples = [probe.sample(column, steps) for column, steps in enumerate(ladders)]
    variation = np.max([finite_size(np.vstack(pair) - centre).max(0) for pair in samples], 0)

    def extrapolated(magnitude: np.ndarray) -> Slopes:
        columns = [
            differences.extrapolate(centre, *pair, steps, probe.eps, magnitude, variation, reach)
            for pair, steps, reach in zip(samples, ladders, reaches, strict=True)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts, -1), *columns)

    # A small result may be the difference of large terms, whose size the slopes give away.
    own = probe.outputs.magnitudes()
    first = extrapolated(own)
    terms = first.best.resolved() * finite_size(positions)
    magnitude = np.maximum(own, terms.max(1))
    # A faint dependence, as through a short time step, rises above rounding only in longer steps.
    error, size = first.best.error.max(0), first.best.resolved().max(0)
    coarse = error > relative_tolerance(probe.eps) / 20 * size
    longest = first.step.max(0) >= [steps[differences.RUNGS_PER_SLOPE] for steps in ladders]
    for column in np.flatnonzero(coarse & longest).tolist():
        above = ladders[column][0] * differences.RATIO ** np.arange(_MORE_RUNGS, 0, -1)
        ladders[column] = np.concatenate([above, ladders[column]])
        ahead, behind = np.concatenate([probe.sample(column, above), samples[column]], 1)
        samples[column] = ahead, behind
    return extrapolated(magnitude)


def by_autodiff(probe: Probe) -> Estimate | None:
    """The Jacobian (m, n) and how far rounding moves it, or None if JAX cannot trace f."""
    if not all(leaf.traceable for leaf in probe.inputs.leaves + probe.outputs.leaves):
        return None
    finest = min(leaf.eps for leaf in probe.inputs.leaves)
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if finest > 1e-10 else np.float64)
    eps = max(probe.eps, float(np.finfo(dtype).eps))
    # A few roundings show which digits mean anything. Longer nudges show a cancellation, which
    # holds still under short ones.
    sizes = np.array([4 * eps, 4 * eps, 2 * eps**0.5, 7 * eps**0.5])[:, None]
    nudges = np.random.default_rng(0).normal(size=(len(sizes), probe.inputs.size)) * sizes
    nudges *= np.maximum(probe.inputs.magnitudes(), probe.lengths()[:, 0])
    steps = np.concatenate([np.zeros_like(nudges[:1]), nudges, -nudges]).astype(dtype)
    jacobians = _differentiate(probe.traced_value, steps)
    if jacobians is None:
        return None
    exact, (ahead, behind) = jacobians[0], np.split(jacobians[1:] - jacobians[0], 2)
    short = 4 * np.abs([ahead[:2], behind[:2]]).max((0, 1))
    # Another branch may begin within a long nudge, so cancellation has to show in both.
    long = 4 * np.abs(ahead + behind)[2:].min(0)
    error = np.nan_to_num(short, nan=np.inf, posinf=np.inf) + finite_size(long)
    return Estimate(exact, error + 4 * eps * finite_size(exact))


def _differentiate(function: Callable, steps: np.ndarray) -> np.ndarray | None:
    def looped(derivative: Callable) -> Callable:  # for an f that branches on values
        return lambda steps: [derivative(step) for step in steps]

    for mode, each in itertools.product((jax.jacrev, jax.jacfwd), (jax.vmap, looped)):
        try:
            return np.asarray(each(mode(function))(steps), float)
        except jax.errors.TracerArrayConversionError:
            return None  # NumPy code, in any mode
        except Exception:  # untraceable code fails in ways of its own
            continue
    return None


def _input_defect(probe: Probe) -> float:
    """A bound on what normalising changed, as for a matrix that was typed with four digits."""
    declared = [
        forms.defect(leaf.value, leaf.form)
        for leaf in probe.inputs.leaves
        if isinstance(leaf, GroupLeaf) and leaf.form in forms.DECLARED.values()
    ]
    return 4 * max((defect for defect in declared if defect > 16 * probe.eps), default=0.0)
