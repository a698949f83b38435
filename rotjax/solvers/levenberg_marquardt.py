"""The Levenberg-Marquardt loop, for dense and sparse problems, on the host or traced."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._compiler import control
from rotjax._compiler.host import namespace
from rotjax._numerics.linear import norm
from rotjax.calculus.tangent import is_group
from rotjax.geometry.pose import Pose

# A step is suspect if it shrinks a column of the Jacobian, or multiplies an unknown, by so much.
_COLLAPSE, _LEAP = 0.01, 10
_WIDEST = 16  # times its own scale, at which an annealed loss starts


class Scales(NamedTuple):
    """The sizes by which a linear model is judged."""

    columns: Any
    """The length of each column of the Jacobian."""
    magnitudes: Any
    """The size of each unknown, to which its rounding is proportional."""
    length: Any
    """Of the weighted residuals."""
    noise: Any
    """The residuals' rounding."""

    @property
    def units(self) -> Any:
        """What to divide the columns by."""
        return namespace(self.columns).where(self.columns == 0, 1, self.columns)


class Point(NamedTuple):
    """An iterate with its linear model."""

    x: Any
    cost: Any
    scales: Scales
    step: Any
    """The Gauss-Newton step, as a flat tangent."""
    slope: Any
    """How far that step would change the residuals."""
    model: Any


class Problem(Protocol):
    """What the loop needs. With gradient g, a step solves (JᵀJ + damping·metric²)·step = −g."""

    @property
    def eps(self) -> float:
        """The precision of the unknowns and residuals."""

    def visit(self, x: Any, ceiling: Any, first: Any) -> Point:
        """Linearise at x. The point needs no step if its cost is above the ceiling."""

    def damped_step(self, point: Point, damping: Any, metric: Any) -> tuple[Any, Any]:
        """The step, and −g·step."""

    def move(self, x: Any, step: Any) -> Any:
        """x after a step."""


class Damping(NamedTuple):
    """How steps are held back, and what that has come to."""

    amount: Any
    metric: Any
    """The weight of each unknown in the length of a step."""
    failures: Any
    """The poor steps in a row."""
    helped: Any
    """Whether the cost has fallen since the last undamped step."""


class Search(NamedTuple):
    """The loop's state."""

    point: Point
    """The best so far."""
    origin: Point
    """Where the next step begins: that point, unless the last step was a detour."""
    detours: Any
    """How many more may be made."""
    damping: Damping
    steps: Any
    settled: Any
    finite: Any


def measure(x: Any, squares: Any, length: Any, eps: float) -> Scales:
    """The scales at x, from the squared lengths of the Jacobian's columns."""
    xp, columns, magnitudes, start = namespace(squares), [], [], 0
    for element in jax.tree.leaves(x, is_leaf=is_group):
        if is_group(element):
            ones = xp.ones((*element.shape, 3), element.dtype)
            parts = [element.translation, ones] if isinstance(element, Pose) else [ones]
        magnitude = (xp.concatenate(parts, -1) if is_group(element) else element).ravel()
        own, start = squares[start : start + magnitude.size], start + magnitude.size
        # Scaled alone, an axis that the residuals feel only through rounding would look determined.
        columns.append(xp.repeat(own.reshape(-1, 3).max(1), 3) if is_group(element) else own)
        magnitudes.append(abs(magnitude).astype(squares.dtype))
    lengths, sizes = xp.sqrt(xp.concatenate(columns)), xp.concatenate(magnitudes)
    return Scales(lengths, sizes, length, noise=eps * (length + norm(lengths * sizes)))


def search(
    problem: Problem,
    x0: Any,
    max_steps: Any,
    tolerance: float | None,
    damped: bool = True,
    detours: int = 0,
) -> Search:
    """Descend from x0 to a minimum. Without `damped` this is Gauss-Newton.

    A full step that bends a long chain stretches it too, which the next step repairs. So up to
    `detours` steps in a row may fail before the search goes back to its best point and damps.
    """
    xp = namespace(x0)
    tolerance = problem.eps ** (2 / 3) if tolerance is None else tolerance

    def attempt(state: Search) -> Search:
        best, damping, first = state.point, state.damping, state.steps < 0
        old = state.origin if detours else best
        step, descent = problem.damped_step(old, damping.amount, damping.metric)
        predicted = (descent + damping.amount * norm(damping.metric * step) ** 2) / 2
        rounding = 4 * best.scales.noise * (best.scales.length + best.scales.noise)
        bold = (state.detours > 0) & (damping.amount == 0) & (predicted > rounding)
        unlimited = xp.full_like(best.cost, xp.inf)
        ceiling = xp.where(first | bold | (not damped), unlimited, best.cost + rounding)
        new = problem.visit(problem.move(old.x, step), ceiling, first)
        fall, finite = best.cost - new.cost, xp.isfinite(new.cost + new.scales.noise + new.slope)
        # Near the minimum rounding hides the fall in cost, but not yet the fall in slope.
        better = finite & ((fall > rounding) | ((fall >= -rounding) & (new.slope < best.slope)))
        if damped:
            better &= ~_is_overlong(old, new, step, predicted, rounding)
        better |= first
        # A long step that overflows says nothing about the neighbourhood of the point.
        short = (abs(step) <= problem.eps**0.5 * (old.scales.magnitudes + 1)).all()
        stalled = ~better & (predicted <= rounding) & (finite | short) & (old.cost == best.cost)
        detour = bold & finite & ~better
        point = control.select(better if damped else first | (finite & ~stalled), new, best)
        if damped:
            # Damping may be what hides a fall that the undamped model still promises.
            again = stalled & damping.helped & (best.slope**2 > rounding)
            gain = (old.cost - new.cost) / xp.where(predicted == 0, 1, predicted)
            gain = xp.where(better, xp.where(predicted > rounding, gain, 1), 0)
            adapted = _adapted(damping, point, gain, fell=better & (fall > rounding))
            damping = control.select(first | again | detour, _undamped(point), adapted)
            stalled &= ~again
            finite |= ~(stalled | first)
        converged = point.slope <= tolerance * point.scales.length + point.scales.noise
        return Search(
            point=point,
            origin=control.select(detour, new, point) if detours else state.origin,
            detours=xp.where(better, xp.int32(detours), xp.where(detour, state.detours - 1, 0)),
            damping=damping,
            steps=state.steps + 1,
            settled=stalled | converged,
            finite=finite,
        )

    def unfinished(state: Search) -> Any:
        return ~state.settled & state.finite & (state.steps < max_steps)

    return control.while_loop(unfinished, attempt, _before_start(problem, x0))


def anneal(
    widened: Callable[[Any], Problem],
    robust: bool,
    x0: Any,
    max_steps: int,
    tolerance: float,
    detours: int = 0,
) -> Search:
    """`search`, in which a robust loss starts wide, so as to forgive x0, and halves with each step.

    `widened` gives the problem with its loss's scale multiplied by an integer.
    """
    xp = namespace(x0)
    problem = widened(xp.int32(1))
    if not robust:
        return search(problem, x0, max_steps, tolerance, detours=detours)

    def stage(state: tuple) -> tuple:
        last, width = state
        left = max_steps - last.steps
        limit = xp.where(width > 1, left.clip(0, 1), left)
        end = search(widened(width), last.point.x, limit, tolerance, detours=detours)
        return end._replace(steps=last.steps + end.steps), width // 2

    start = _before_start(problem, x0)._replace(steps=xp.int32(0)), xp.int32(_WIDEST)
    return control.while_loop(lambda state: state[1] > 0, stage, start)[0]


def _before_start(problem: Problem, x: Any) -> Search:
    """The state before step −1, which moves by zero and visits x.

    The residual is thus compiled into the loop alone.
    """
    xp, point = namespace(x), _blank_point(problem, x)
    no, none = xp.zeros((), bool), xp.int32(0)
    return Search(point, point, none, _undamped(point), steps=none - 1, settled=no, finite=~no)


def _blank_point(problem: Problem, x: Any) -> Point:
    if namespace(x) is np:
        zero = np.zeros(())
        return Point(x, zero, Scales(zero, zero, zero, zero), zero, slope=zero, model=None)
    shapes = jax.eval_shape(problem.visit, x, np.inf, np.True_)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)._replace(x=x)


def _is_overlong(old: Point, new: Point, step: Any, predicted: Any, rounding: Any) -> Any:
    """Whether a step went far beyond where the linear model holds, even if the cost fell.

    Such steps end on plateaus, as when an exponential saturates, from which no gradient leads back.
    """
    error = abs(old.cost - new.cost - predicted) - rounding
    collapsed = (new.scales.columns < _COLLAPSE * old.scales.columns).any()
    leapt = (abs(step) > _LEAP * (old.scales.magnitudes + 1)).any()
    return (collapsed & (error > predicted / 1000)) | (leapt & (error > predicted / 4))


def _undamped(point: Point) -> Damping:
    xp, (columns, magnitudes, length, _) = namespace(point.cost), point.scales
    # Weighed by its column alone, an unknown that the residuals barely feel would leap by many
    # times its own size. So relative changes weigh at least as they do for the strongest unknown.
    strongest = xp.maximum(length, (columns * magnitudes).max())
    metric = xp.maximum(columns, strongest / (magnitudes + 1))
    metric = xp.where(metric == 0, 1, metric)
    return Damping(xp.zeros_like(point.cost), metric, xp.int32(0), helped=xp.zeros((), bool))


def _adapted(old: Damping, point: Point, gain: Any, fell: Any) -> Damping:
    """After a step that achieved the share `gain` of its predicted fall; 0 if it was rejected."""
    xp = namespace(point.cost)
    # A metric that never shrinks keeps an unknown from drifting to where it has no effect (Moré).
    metric = xp.maximum(old.metric, _undamped(point).metric)
    # The curvature along the Gauss-Newton step is the damping that about halves that step.
    length = norm(metric * point.step)
    halving = (point.slope / xp.where(length == 0, 1, length)) ** 2
    failures = xp.where(gain < 0.25, old.failures + 1, 0)
    growth = (1 << xp.minimum(failures, 4)).astype(old.amount.dtype)
    amount = old.amount * xp.where(gain <= 0, growth, xp.maximum(0.1, 1 - (2 * gain - 1) ** 3))
    amount = xp.where((amount < halving / 64) & (failures == 0), 0, amount)
    # One poor step along a curved valley calls for none: the next often makes up for it.
    begins = (amount == 0) & ((gain <= 0) | (failures > 1))
    amount = xp.where(begins, xp.maximum(halving, xp.finfo(amount.dtype).tiny), amount)
    return Damping(amount, metric, failures, helped=(old.amount > 0) & (old.helped | fell))
