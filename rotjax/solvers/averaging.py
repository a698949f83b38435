"""Rotation averaging: many attitudes from relative rotations between pairs of them.

In world-frame tangents the Gauss-Newton matrix is close to the graph's Laplacian, whatever the
attitudes. Each step solves with it by conjugate gradients, in memory linear in the edges.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._numerics import procrustes, quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_type,
    common_batch,
    float_dtype,
    nan_where,
    raise_if,
)
from rotjax._numerics.linear import conjugate_gradients
from rotjax._numerics.record import Record, static
from rotjax.geometry.missing import fill_missing
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.solvers import losses
from rotjax.solvers.graph import Graph, build_graph
from rotjax.solvers.status import Outcome, SolverStatus, check_max_steps, status_of

_ANNEALING_STEPS = 4  # a robust loss starts this many doublings wide, so as to forgive the start


class AveragedRotations(Outcome, Record):
    """The result of `average_rotations`."""

    value: Rotation
    """The attitudes (..., N). Node 0 is the identity, since only relative turns are measured."""
    cost: Array
    """Σ w‖R_i·R_ij − R_j‖²_F, also with a robust loss."""
    errors: Array
    """The angle (..., E) by which each edge disagrees with the result; 0 for a NaN edge."""
    status: Array
    """A `SolverStatus` value."""
    steps: Array
    """The Gauss-Newton steps taken."""


def average_rotations(
    edges: Values,
    relative: Rotation,
    weights: Values | None = None,
    loss: str | None = None,
    *,
    loss_scale: Values = 0.1,
    max_steps: int = 200,
) -> AveragedRotations:
    """The attitudes that best satisfy R_j ≈ R_i·relative along each edge (i, j). Needs no guess.

    `edges` (E, 2) must connect the nodes 0 to N − 1, and cannot be traced. `relative` and `weights`
    have shape (..., E); an edge that is NaN in either is skipped. `loss` is None, "huber" or
    "cauchy", and discounts edges that are off by more than about `loss_scale` radians.
    """
    check_type("relative", relative, Rotation)
    check_max_steps(max_steps)
    graph = build_graph(edges)
    dtype = float_dtype(relative, weights)
    scale = losses.checked_scale(loss, loss_scale, dtype)
    weights = as_float("weights", 1 if weights is None else weights, (), dtype)
    if relative.shape[-1:] != graph.first.shape:
        raise ValueError(
            f"relative must have shape (..., {len(graph.first)}), got {relative.shape}"
        )
    shape = common_batch(relative=relative.shape, weights=weights.shape)
    relative, weights = relative.astype(dtype).broadcast_to(shape), jnp.broadcast_to(weights, shape)
    result, bad, apart = _average_batch(graph, relative, weights, scale, loss, max_steps)
    raise_if(bad, "relative must hold rotations, and weights must be finite and not negative")
    raise_if(apart, "the graph is disconnected without its NaN and zero-weight edges")
    return result


@jax.jit(static_argnums=(4, 5))
def _average_batch(
    graph: Graph, relative: Rotation, weights: Array, scale: Array, loss: str | None, max_steps: int
) -> tuple[AveragedRotations, Array, Array]:
    def average(relative: Rotation, weights: Array) -> tuple[AveragedRotations, Array, Array]:
        relative, missing = fill_missing(relative)
        measured = relative.as_wxyz()
        bad = (weights < 0).any() | jnp.isinf(weights).any() | jnp.isnan(measured).any()
        weights = jnp.where(missing | jnp.isnan(weights), 0, weights)
        size = procrustes.peak([weights.max()])
        problem = _Problem(graph, measured, nan_where(bad, weights / size), scale, loss)
        connected = graph.holds_together(weights > 0)
        # A graph that falls apart gets no answer, but its solves must still come to an end.
        solvable = jnp.where(connected, problem.weights, 1)
        fixed = lax.stop_gradient(problem._replace(weights=solvable))
        q, steps, settled = fixed.refine(fixed.chordal_start(), max_steps)
        q = problem.follow_minimum(quaternion.multiply(quaternion.conjugate(q[0]), q), connected)
        cost = size * (problem.weights * problem.squares(q)).sum()
        errors = jnp.where(missing, 0, quaternion.angle(problem.misfits(q)))
        status = status_of(jnp.isfinite(cost), connected, settled)
        value = Quaternion(nan_where(status >= int(SolverStatus.RANK_DEFICIENT), q))
        return AveragedRotations(value, cost, errors, status, steps), bad, ~connected

    graph = lax.optimization_barrier(graph)  # or XLA would fold large constant edges, slowly
    batched: Callable[..., Any] = average
    for _ in relative.shape[:-1]:
        batched = jax.vmap(batched)
    return batched(relative, weights)


def _turned(q: Array, turns: Array) -> Array:
    """q after small turns in the world frame: Exp to second order, and far quicker to compile."""
    return quaternion.renormalize(quaternion.multiply(small.join([2, *small.split(turns)]), q))


class _Problem(Record):
    """Attitudes q are unit quaternions (N, 4). A spring at node 0 stops them turning as one."""

    graph: Graph
    measured: Array
    weights: Array
    scale: Array
    loss: str | None = static()

    def misfits(self, q: Array) -> Array:
        """R_i·R_ij·R_jᵀ for each edge."""
        predicted = quaternion.multiply(q[self.graph.first], self.measured)
        return quaternion.multiply(predicted, quaternion.conjugate(q[self.graph.second]))

    def squares(self, q: Array) -> Array:
        """‖R_i·R_ij − R_j‖²_F, which is 2θ² for a small misfit θ."""
        vector = self.misfits(q)[:, 1:]
        return 8 * small.dot(vector, vector)

    def objective(self, q: Array, scale: Array) -> Array:
        """A quarter of the cost, so that its Gauss-Newton matrix is the Laplacian."""
        return (self.weights * losses.penalty(self.loss, self.squares(q) / 2, scale)).sum() / 2

    def stiffness(self, q: Array, scale: Array) -> Array:
        return self.weights * losses.influence(self.loss, self.squares(q) / 2, scale)

    def solve(self, multiply: Callable, weights: Array, target: Array, tolerance: float) -> Array:
        precondition = self.graph.preconditioner(weights)
        limit = 100 + 4 * len(target)
        return conjugate_gradients(multiply, precondition, target, tolerance, limit)

    def relax(self, weights: Array, misfits: Array) -> tuple[Array, Array]:
        """The turns that best cancel misfit vectors (E, 3) to first order, and the pull behind."""

        def pull(gaps: Array) -> Array:
            return self.graph.collect(weights[:, None] * gaps, -weights[:, None] * gaps)

        def laplacian(turns: Array) -> Array:
            return pull(self.graph.difference(turns)).at[0].add(turns[0])

        descent = -pull(misfits)
        return self.solve(laplacian, weights, descent, 0.01), descent

    def along_tree(self) -> Array:
        """The attitudes that satisfy the spanning tree's edges, by doubling each node's reach."""
        graph = self.graph
        steps = self.measured[graph.parent_edge]
        downward = graph.first[graph.parent_edge] == graph.parent
        steps = jnp.where(downward[:, None], steps, quaternion.conjugate(steps))
        steps = steps.at[0].set(Quaternion.identity(dtype=steps.dtype).params)

        def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
            q, ancestor = state
            return quaternion.renormalize(quaternion.multiply(q[ancestor], q)), ancestor[ancestor]

        return lax.while_loop(lambda state: state[1].any(), double, (steps, graph.parent))[0]

    def chordal_start(self) -> Array:
        """The rotations nearest to the matrices that minimise the cost without constraints.

        They are sought as corrections X to rough attitudes, with X_i·misfit ≈ X_j. While misfits
        are small that system resembles the Laplacian, and so shares its preconditioner.
        """

        def spread(q: Array, _: None) -> tuple[Array, None]:
            # A tree leaves the drift of each long loop on the one edge that closes it.
            turns, _descent = self.relax(self.weights, quaternion.log(self.misfits(q)))
            return _turned(q, turns), None

        graph, (q, _) = self.graph, lax.scan(spread, self.along_tree(), length=3)
        misfits, weights = quaternion.to_matrix(self.misfits(q)), self.weights[:, None, None]

        def product(a: Array, b: Array) -> Array:
            return small.total(a[:, :, k, None] * b[:, None, k] for k in range(3))

        def multiply(flat: Array) -> Array:
            x = flat.reshape(-1, 3, 3)
            gaps = weights * (product(x[graph.first], misfits) - x[graph.second])
            forces = graph.collect(product(gaps, misfits.mT), -gaps)
            return forces.at[0].add(x[0]).reshape(-1, 9)

        one = jnp.broadcast_to(jnp.eye(3, dtype=q.dtype).reshape(1, 9), (len(q), 9))
        # Noise makes X fade with distance from node 0; a faint pull everywhere keeps it in sight.
        pull = (one * (0.1 / len(q))).at[0].add(one[0])
        x = self.solve(multiply, self.weights, pull, 1e-4)
        return quaternion.multiply(procrustes.nearest(x.reshape(-1, 3, 3)), q)

    def refine(self, q: Array, max_steps: int) -> tuple[Array, Array, Array]:
        """Reweighted Gauss-Newton steps: the attitudes, the steps, and whether they settled."""
        eps = float(jnp.finfo(q.dtype).eps)

        def advance(state: tuple) -> tuple:
            q, steps, _ = state
            doublings = jnp.maximum((_ANNEALING_STEPS if self.loss else 0) - steps, 0)
            scale = self.scale * (1 << doublings).astype(q.dtype)
            weights, misfits = self.stiffness(q, scale), self.misfits(q)
            turns, descent = self.relax(weights, 2 * misfits[:, :1] * misfits[:, 1:])
            before, floor = self.objective(q, scale), 4 * eps**2 * weights.sum()
            ceiling = before + 16 * jnp.sqrt(floor * before) + floor

            def overshoots(length: Array) -> Array:
                after = self.objective(_turned(q, length * turns), scale)
                return (after > ceiling) & (length > eps)

            length = lax.while_loop(overshoots, lambda x: x / 2, jnp.ones((), q.dtype))
            moving = (descent * turns).sum() > eps ** (4 / 3) * before + floor
            return _turned(q, length * turns), steps + 1, ~moving & (doublings == 0)

        start = q, jnp.int32(0), jnp.zeros((), bool)
        return lax.while_loop(lambda state: ~state[2] & (state[1] < max_steps), advance, start)

    def follow_minimum(self, q: Array, connected: Array) -> Array:
        """q, with the derivatives that keep it a minimum, through the true Hessian."""
        weights = lax.stop_gradient(self.stiffness(q, self.scale))
        tolerance = float(jnp.finfo(q.dtype).eps) ** (2 / 3)

        def objective(turns: Array) -> Array:
            springs = (turns[0] ** 2).sum() + jnp.where(connected, 0, (turns**2).sum())
            return self.objective(_turned(q, turns), self.scale) + springs / 2

        def solve(hessian: Callable, target: Array) -> Array:
            return lax.custom_linear_solve(
                hessian, target, lambda h, b: self.solve(h, weights, b, tolerance), symmetric=True
            )

        turns = lax.custom_root(
            jax.grad(objective), jnp.zeros_like(q[:, 1:]), lambda _, x: x, solve
        )
        return quaternion.positive(_turned(q, turns))
