"""The attitudes that fit a graph of relative rotations, all in NumPy or all traced.

In world-frame tangents the Hessian is close to the graph's Laplacian, whatever the attitudes. So a
step solves for one number at each node and axis, and without a loss one factorisation serves all.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler.host import namespace
from rotjax._numerics import whole_arrays as whole
from rotjax._numerics.linear import norm
from rotjax.solvers import chordal, losses
from rotjax.solvers.implicit import following_step
from rotjax.solvers.laplacian import Laplacian
from rotjax.solvers.levenberg_marquardt import Point, Scales, Search, anneal
from rotjax.solvers.sparse_problem import STEP_TOLERANCE


class RotationGraph(NamedTuple):
    """The cost is ½ Σ w·ρ(4·sin²(θ/2)) for misfits θ, and 4·sin²(θ/2) is ½‖R_i·R_ij − R_j‖²_F."""

    laplacian: Laplacian
    loss: str | None
    measured: Any
    weights: Any
    scale: Any

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.weights.dtype).eps)

    def minimize(self, max_steps: int, tolerance: float) -> Search:
        """From the chordal start. It has no derivatives."""
        start = chordal.attitudes(self.laplacian, self.measured, self.weights, bool(self.loss))
        return anneal(self._widened, bool(self.loss), start, max_steps, tolerance)

    def follow(self, q: Array) -> Array:
        """The minimiser q, with derivatives."""
        stiffness = lax.stop_gradient(self._evaluate(q)[1])
        free = jnp.ones_like(q[:, 1:], bool).at[0].set(False)
        preconditioner = functools.partial(self.laplacian.preconditioner, stiffness)

        def cost(step: Array) -> Array:
            return self._evaluate(self.move(q, step))[0]

        return self.move(q, following_step(cost, free, q.dtype, preconditioner, 100 + 12 * len(q)))

    def visit(self, q: Any, ceiling: Any, first: Any) -> Point:
        xp, graph = namespace(q), self.laplacian.graph
        cost, stiffness, descent, length = self._evaluate(q)
        descent = xp.where(cost <= ceiling, descent, 0)
        step = self.laplacian.solve(stiffness, descent, STEP_TOLERANCE)
        # Large misfits make the cost softer than the Laplacian. The slope that a step leaves says
        # how much further to go, and twice as far is still safe.
        before = (descent * step).sum()
        after = (self._evaluate(self.move(q, step))[2] * step).sum()
        left = xp.maximum(after / xp.where(before == 0, 1, before), 0)
        step = step / xp.maximum(1 - left, 0.5)
        columns = xp.sqrt(graph.collect(stiffness, stiffness))[:, None]
        noise = self.eps * (length + 3**0.5 * norm(columns))
        scales = Scales(columns, xp.ones_like(columns), length, noise)
        return Point(q, cost, scales, step, xp.sqrt(abs((descent * step).sum())), model=None)

    def damped_step(self, point: Point, damping: Any, metric: Any) -> tuple[Any, Any]:
        # The Laplacian is stiffer than the cost, so steps seldom fail and may keep their direction.
        xp, curvature = namespace(damping), point.slope**2
        damped = curvature + damping * norm(metric * point.step) ** 2
        share = curvature / xp.where(damped == 0, 1, damped)
        return share * point.step, share * curvature

    def move(self, q: Any, step: Any) -> Any:
        return whole.normalize(whole.multiply(whole.nudge(step), q)) if step.ndim else q

    def _evaluate(self, q: Any) -> tuple[Any, Any, Any, Any]:
        """The cost, each edge's stiffness, minus the gradient, and the residuals' weighted norm."""
        graph = self.laplacian.graph
        misfits = chordal.misfits(graph, q, self.measured)
        squares = 4 * whole.squares(misfits[:, 1:])[:, 0]
        cost = (self.weights * losses.penalty(self.loss, squares, self.scale)).sum() / 2
        stiffness = self.weights * losses.influence(self.loss, squares, self.scale)
        pulls = 2 * stiffness[:, None] * misfits[:, :1] * misfits[:, 1:]
        return cost, stiffness, graph.collect(-pulls, pulls), (stiffness * squares).sum() ** 0.5

    def _widened(self, factor: Any) -> "RotationGraph":
        return self._replace(scale=self.scale * factor.astype(self.scale.dtype))
