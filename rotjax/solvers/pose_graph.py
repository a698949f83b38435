"""The poses that fit a graph of relative poses, with Jacobians in closed form.

The formulas run in NumPy as well as in JAX. So on a CPU the host runs the whole search, even for a
traced problem, and XLA compiles only the derivatives of its result.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from rotjax._compiler import host
from rotjax._numerics import whole_arrays as whole
from rotjax._numerics.checks import cast
from rotjax._numerics.record import Record, static
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion
from rotjax.solvers import chordal, losses, multilevel
from rotjax.solvers.graph import Graph
from rotjax.solvers.implicit import with_derivatives_of
from rotjax.solvers.laplacian import Laplacian, edge_pattern
from rotjax.solvers.levenberg_marquardt import anneal
from rotjax.solvers.normal_equations import Solver
from rotjax.solvers.sparse_problem import DETOURS, Linearized, Minimum, SparseProblem
from rotjax.solvers.sparsity import Jacobian, without_fixed
from rotjax.solvers.status import status_of

_TOLERANCE = 1e-7  # of the residuals, which leaves 1e-14 of the cost


class Edges(Record):
    """The measurements, with zero information for those that are missing."""

    turns: Any
    shifts: Any
    information: Any
    root: Any
    """U with UᵀU = Ω."""
    scale: Any
    loss: str | None = static()


def fit_poses(
    graph: Graph, edges: Edges, solvable: Any, max_steps: int
) -> tuple[Minimum, Any, Any]:
    """The minimum, its status and the steps tried. Traced, the minimum has derivatives."""
    if host.namespace(edges) is np:
        return _search(graph, edges, solvable, max_steps)
    pattern = multilevel.with_levels(edge_pattern(graph, 6), {"pose": graph.clusters})

    def numbers(graph: Graph, edges: Edges, solvable: Any) -> tuple:
        (x, cost, residuals, jacobian), *rest = _search(graph, edges, solvable, max_steps)
        return x, cost, residuals, jacobian.blocks, jacobian.units, *rest

    def on_host(*arguments: Any) -> tuple:
        with np.errstate(all="ignore"):
            return numbers(*host.fetch(arguments))

    arguments, traced = lax.stop_gradient((graph, edges, solvable)), jax.jit(numbers)
    shapes = traced.eval_shape(*arguments)
    call_back = functools.partial(jax.pure_callback, on_host, shapes, vmap_method="sequential")
    found = lax.platform_dependent(*arguments, cpu=call_back, default=traced)
    x, cost, residuals, blocks, units, status, steps = found
    jacobian = Jacobian(pattern, blocks, units, multilevel.rigid_motions(x))
    problem = PoseGraph(pattern, Solver(), edges.root.dtype, graph, edges)
    return problem.follow(Minimum(x, cost, residuals, jacobian)), status, steps


def _search(graph: Graph, edges: Edges, solvable: Any, max_steps: int) -> tuple[Minimum, Any, Any]:
    xp, dtype, laplacian = host.namespace(edges), edges.root.dtype, Laplacian(graph)
    pattern, solver = edge_pattern(graph, 6), Solver()
    if xp is np:
        edges, solver = jax.tree.map(np.float64, edges), Solver(laplacian.cholesky)
    else:
        pattern = multilevel.with_levels(pattern, {"pose": graph.clusters})
    diagonal = xp.diagonal(edges.information, 0, 1, 2)

    def strength(part: Any) -> Any:
        # An edge that measures only rotation, or only translation, must still hold the start.
        share = part.sum(1) / xp.where(part.any(), part.sum(1).max(), 1)
        return xp.where(solvable, xp.where(diagonal.any(1), xp.maximum(share, 1e-6), 0), 1)

    q = chordal.attitudes(laplacian, edges.turns, strength(diagonal[:, 3:]), bool(edges.loss))
    offsets = whole.apply(whole.to_matrix(q)[graph.first], edges.shifts)
    start = _poses(q, chordal.potentials(laplacian, offsets, strength(diagonal[:, :3]), 1e-3))
    problem = PoseGraph(pattern, solver, q.dtype, graph, edges)
    tolerance = max(float(np.finfo(dtype).eps) ** (2 / 3), _TOLERANCE)
    end = anneal(problem.widened, bool(edges.loss), start, max_steps, tolerance, DETOURS)
    minimum = jax.tree.map(lambda x: cast(x, dtype), problem.minimum(end))
    definite = graph.holds_together((edges.root[:, -1] != 0).any(1))
    full_rank = solver.has_full_rank(minimum.jacobian, known=definite)
    return minimum, status_of(end.finite, full_rank, end.settled), end.steps


@dataclasses.dataclass(frozen=True)
class PoseGraph(SparseProblem):
    """The cost is ½ Σ ρ(ξᵀΩξ), with ξ = Log(Z⁻¹·T_i⁻¹·T_j)."""

    graph: Graph
    edges: Edges

    def widened(self, factor: Any) -> "PoseGraph":
        scale = self.edges.scale * factor.astype(self.dtype)
        return dataclasses.replace(self, edges=self.edges._replace(scale=scale))

    def linearize(self, x: dict[str, Any]) -> list[Linearized]:
        xp, edges, (twists, jacobian) = host.namespace(x), self.edges, self._twists(x)
        r = whole.apply(edges.root, twists)
        squares = whole.squares(r)
        weight = xp.sqrt(losses.influence(edges.loss, squares, edges.scale))
        cost = losses.penalty(edges.loss, squares, edges.scale) / 2
        return [Linearized(r, cost, weight * r, jacobian(weight[:, None] * edges.root))]

    def move(self, x: dict[str, Any], step: Any) -> dict[str, Any]:
        return _composed(x, *whole.exp(step.reshape(-1, 6))) if step.ndim else x

    def follow(self, known: Minimum) -> Minimum:
        """The minimum, with derivatives."""

        def moved(step: Array) -> dict[str, Any]:
            step = step.reshape(-1, 6)
            return _composed(known.x, whole.nudge(step[:, 3:]), step[:, :3])

        def cost(x: dict[str, Any]) -> Array:
            twists, _ = self._twists(x)
            squares = (twists * whole.apply(self.edges.information, twists)).sum(1)
            return losses.penalty(self.edges.loss, squares, self.edges.scale).sum() / 2

        x = moved(self.following_step(lambda step: cost(moved(step)), known.jacobian))
        (part,) = self.linearize(x)
        afresh = x, cost(x), (part.residual,), without_fixed(self.pattern, [part.jacobian])[0]
        *values, blocks = with_derivatives_of(afresh, (*known[:3], known.jacobian.blocks))
        return Minimum._make([*values, known.jacobian._replace(blocks=blocks)])

    def _twists(self, x: dict[str, Any]) -> tuple[Any, Any]:
        """Each edge's ξ, and a function from U to the Jacobian (E, 6, 12) of U·ξ."""
        xp, (q, positions), i, j = host.namespace(x), jax.tree.leaves(x), *self.graph[:2]
        undone = whole.conjugate(self.edges.turns)
        turn = whole.log(whole.multiply(undone, whole.multiply(whole.conjugate(q[i]), q[j])))
        seen = whole.apply(whole.to_matrix(q)[i].swapaxes(1, 2), positions[j] - positions[i])
        back = whole.to_matrix(undone)
        gap = whole.apply(back, seen - self.edges.shifts)
        t, cross = whole.squares(turn), whole.hat(turn)
        gain, once = whole.inverse_jacobian_gain(t), whole.apply(cross, gap)
        twice = whole.apply(cross, once)

        def jacobian(root: Any) -> Any:
            c, eye = gain[:, None], xp.eye(3, dtype=t.dtype)[None]
            inverse = eye - cross / 2 + c * whole.product(cross, cross)
            # How the twist's translation, inverse·gap, changes with its turn.
            outer = turn[:, :, None] * gap[:, None]
            along = (turn * gap).sum(1)[:, None, None] * eye
            bend = whole.hat(gap) / 2 + c * (along + outer - 2 * outer.swapaxes(1, 2))
            bend += (2 * whole.inverse_jacobian_slope(t, gain) * twice)[:, :, None] * turn[:, None]
            by_shift = root[:, :, :3]
            by_turn = root[:, :, 3:] + whole.product(by_shift, bend)
            first, second = -whole.product(inverse, back), inverse.swapaxes(1, 2)
            shift_i, shift_j = whole.product(by_shift, first), whole.product(by_shift, second)
            turn_i = whole.product(by_turn, first) - whole.product(shift_i, whole.hat(seen))
            return xp.concatenate([shift_i, turn_i, shift_j, whole.product(by_turn, second)], 2)

        return xp.concatenate([gap - once / 2 + gain * twice, turn], 1), jacobian


def _composed(x: dict[str, Any], turns: Any, shifts: Any) -> dict[str, Any]:
    q, positions = jax.tree.leaves(x)
    return _poses(
        whole.normalize(whole.multiply(q, turns)),
        positions + whole.apply(whole.to_matrix(q), shifts),
    )


def _poses(q: Any, translation: Any) -> dict[str, Any]:
    # The constructors would move arrays off the host, and compile for each size.
    rotation = Quaternion._from_quaternion(q)
    return {"pose": object.__new__(Pose)._replace(rotation=rotation, translation=translation)}
