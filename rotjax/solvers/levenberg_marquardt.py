"""The Levenberg-Marquardt loop, for dense and sparse problems, on the host or traced."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._compiler import control
from rotjax._compiler.host import namespace
from rotjax._numerics.linear import norm
from rotjax.calculus.tangent import is_group
from rotjax.geometry.pose import Pose

_COLLAPSE = 0.01  # a column of the Jacobian that shrinks to this share in one step is suspect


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
    """What the loop needs. With gradient g, a step solves (JᵀJ + damping·units²)·step = −g."""

    @property
    def eps(self) -> float:
        """The precision of the unknowns and residuals."""

    def visit(self, x: Any, ceiling: Any) -> Point:
        """Linearise at x. The point needs no step if its cost is above the ceiling."""

    def damped_step(self, point: Point, damping: Any) -> tuple[Any, Any]:
        """The step, and −g·step."""

    def move(self, x: Any, step: Any) -> Any:
        """x after a step."""


class Search(NamedTuple):
    """The loop's state."""

    point: Point
    damping: Any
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
    problem: Problem, x0: Any, max_steps: Any, tolerance: float | None, damped: bool = True
) -> Search:
    """Descend from x0 to a minimum. Without `damped` this is Gauss-Newton."""
    xp = namespace(x0)
    tolerance = problem.eps ** (2 / 3) if tolerance is None else tolerance

    def attempt(state: Search) -> Search:
        old, damping, first = state.point, state.damping, state.steps < 0
        step, descent = problem.damped_step(old, damping)
        predicted = (descent + damping * norm(old.scales.units * step) ** 2) / 2
        rounding = 4 * old.scales.noise * (old.scales.length + old.scales.noise)
        ceiling = xp.where(first | (not damped), xp.inf, old.cost + rounding)
        new = problem.visit(problem.move(old.x, step), ceiling)
        fall, finite = old.cost - new.cost, xp.isfinite(new.cost + new.scales.noise + new.slope)
        # Near the minimum rounding hides the fall in cost, but not yet the fall in slope.
        better = finite & ((fall > rounding) | ((fall >= -rounding) & (new.slope < old.slope)))
        if damped:
            better &= ~_lands_on_plateau(old, new, predicted, rounding)
        better |= first
        # A long step that overflows says nothing about the neighbourhood of the point.
        short = (abs(step) <= problem.eps**0.5 * (old.scales.magnitudes + 1)).all()
        stalled = ~better & (predicted <= rounding) & (finite | short)
        if damped:
            good = first | (better & ((4 * fall >= predicted) | (predicted <= rounding)))
            damping = _next_damping(damping, old, better, good)
            finite |= ~(stalled | first)
        else:
            better = first | (finite & ~stalled)
        point = control.select(better, new, old)
        settled = stalled | (point.slope <= tolerance * point.scales.length + point.scales.noise)
        return Search(point, damping, state.steps + 1, settled, finite)

    def unfinished(state: Search) -> Any:
        return ~state.settled & state.finite & (state.steps < max_steps)

    # Step −1 moves by zero and visits x0, so that the residual is compiled into the loop alone.
    blank, no = blank_point(problem, x0), xp.zeros((), bool)
    start = Search(blank, blank.cost, xp.int32(-1), settled=no, finite=~no)
    return control.while_loop(unfinished, attempt, start)


def blank_point(problem: Problem, x: Any) -> Point:
    """A point at x that holds zeros, to start a loop with."""
    if namespace(x) is np:
        zero = np.zeros(())
        return Point(x, zero, Scales(zero, zero, zero, zero), zero, slope=zero, model=None)
    shapes = jax.eval_shape(problem.visit, x, np.inf)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)._replace(x=x)


def _lands_on_plateau(old: Point, new: Point, predicted: Any, rounding: Any) -> Any:
    """Whether a step all but freed the residuals from an unknown, against the model's forecast.

    The cost may well fall, as when an exponential saturates, but no gradient leads back.
    """
    collapsed = (new.scales.columns < _COLLAPSE * old.scales.columns).any()
    forecast = old.cost - predicted
    return collapsed & (abs(new.cost - forecast) > 1e-3 * predicted + rounding)


def _next_damping(damping: Any, point: Point, better: Any, good: Any) -> Any:
    xp = namespace(point.slope)
    # The curvature along the Gauss-Newton step is the damping that about halves it.
    length = norm(point.scales.units * point.step)
    halving = (point.slope / xp.where(length == 0, 1, length)) ** 2
    raised = xp.maximum(xp.where(better, 2 * damping, 8 * damping), halving)
    return xp.where(good, xp.where(damping < halving / 64, 0, damping / 4), raised)
