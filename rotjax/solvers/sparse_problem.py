"""What the Levenberg-Marquardt loop needs from a problem with a block-sparse Jacobian."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from rotjax._compiler import host
from rotjax.solvers import multilevel
from rotjax.solvers.implicit import following_step
from rotjax.solvers.levenberg_marquardt import Point, Search, measure
from rotjax.solvers.normal_equations import Solver
from rotjax.solvers.sparsity import Jacobian, Pattern, without_fixed

DETOURS = 2  # full steps in a row that may fail
STEP_TOLERANCE = 0.01  # of a step's linear solve; the next step takes up what is left


class Linearized(NamedTuple):
    """One factor, or with a leading axis a group of them."""

    residual: Any
    cost: Any
    weighted: Any
    """The residual times the root of its weight, the loss's included."""
    jacobian: Any
    """Weighted likewise."""


class Model(NamedTuple):
    """The linear model at a point."""

    blocks: tuple
    rigid: dict
    gradient: Any
    residuals: tuple


class Minimum(NamedTuple):
    """Where a search ended."""

    x: dict[str, Any]
    cost: Any
    residuals: tuple
    jacobian: Jacobian


@dataclasses.dataclass(frozen=True)
class SparseProblem(abc.ABC):
    """All in NumPy or all traced. A subclass says how to linearise and how to move."""

    pattern: Pattern
    solver: Solver
    dtype: np.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @abc.abstractmethod
    def linearize(self, x: dict[str, Any]) -> list[Linearized]:
        """Each group of factors at x."""

    def visit(self, x: dict[str, Any], ceiling: Any, first: Any) -> Point:
        xp, parts = host.namespace(x), self.linearize(x)
        blocks, squares = without_fixed(self.pattern, [part.jacobian for part in parts])
        wide = float if xp is np else None
        weighted, cost = [x.weighted for x in parts], sum(x.cost.sum(dtype=wide) for x in parts)
        length = xp.sqrt(sum((r * r).sum(dtype=wide) for r in weighted))
        scales = measure(x, squares, length, self.eps)
        rigid = {} if xp is np else multilevel.rigid_motions(x)
        jacobian = Jacobian(self.pattern, blocks, scales.units, rigid)
        gradient = jacobian.transposed_times(weighted)
        target = xp.where(cost <= ceiling, -gradient, 0)
        step = self.solver.solve(
            jacobian, jacobian.least_damping, target, STEP_TOLERANCE, reuse=~first
        )
        model = Model(blocks, rigid, gradient, tuple(part.residual for part in parts))
        return Point(x, cost, scales, step, slope=xp.sqrt(abs((target * step).sum())), model=model)

    def damped_step(self, point: Point, damping: Any, metric: Any) -> tuple[Any, Any]:
        xp = host.namespace(damping)
        if xp is np and damping == 0:
            return point.step, point.slope**2
        jacobian = Jacobian(self.pattern, point.model.blocks, metric, point.model.rigid)
        target = xp.where(damping > 0, -point.model.gradient, 0)
        amount = damping + jacobian.least_damping
        step = self.solver.solve(jacobian, amount, target, STEP_TOLERANCE, reuse=True)
        step = xp.where(damping > 0, step, point.step)
        return step, -(point.model.gradient * step).sum()

    def minimum(self, end: Search) -> Minimum:
        x, cost, scales, _, _, model = end.point
        jacobian = Jacobian(self.pattern, model.blocks, scales.units, model.rigid)
        return Minimum(x, cost, model.residuals, jacobian)

    def following_step(self, cost: Callable[[Array], Array], jacobian: Jacobian) -> Array:
        """`implicit.following_step` at a minimum with this Jacobian."""

        def solve_normal(target: Array) -> Array:
            return self.solver.solve(jacobian, jacobian.least_damping, target, 1e-5)

        if self.pattern.iterative:
            undamped: Any = np.zeros((), self.dtype)
            preconditioner: Any = functools.partial(multilevel.preconditioner, jacobian, undamped)
            limit = 100 + 4 * self.pattern.size
        else:  # JᵀJ is close to the Hessian, so few iterations are left
            preconditioner, limit = lambda: solve_normal, 500
        return following_step(cost, self.pattern.free, self.dtype, preconditioner, limit)
