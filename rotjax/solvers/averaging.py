"""Many attitudes or poses from relative ones between pairs of them, with no starting guess."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import host
from rotjax._compiler.batching import over_batch, pad_leading
from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    cast,
    check_type,
    common_batch,
    float_dtype,
    raise_if,
)
from rotjax._numerics.linear import semidefinite_root
from rotjax._numerics.record import Record
from rotjax.geometry.missing import fill_missing
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.solvers import chordal, losses, multilevel
from rotjax.solvers.factor_graph import FactorGraph, Form, Group, as_jax, constant, each
from rotjax.solvers.factors import FactorSolution, solution
from rotjax.solvers.graph import Graph, build_graph
from rotjax.solvers.normal_equations import Solver
from rotjax.solvers.sparsity import Pattern, contract
from rotjax.solvers.status import Outcome, SolverStatus, check_limits, replaced, status_of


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
    """The steps tried, rejected ones included."""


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
    check_limits(max_steps)
    graph, dtype = build_graph(edges), float_dtype(relative, weights)
    form = Form(Partial(_chord), losses.checked_scale(loss, loss_scale, dtype), loss)
    weights = as_float_anywhere("weights", 1 if weights is None else weights, (), dtype)
    # Under transformations this never calls the host, so it can be exported and sharded.
    pattern = chordal.edge_pattern(graph, "attitude", 3)._replace(iterative=True)
    data = _per_edge(graph, relative, "weights", weights, weights.ndim)
    result, bad, apart = _run(_average_rotations, graph, pattern, form, data, max_steps)
    raise_if(bad, "relative must hold rotations, and weights must be finite and not negative")
    raise_if(apart, "the graph is disconnected without its NaN and zero-weight edges")
    return result


def average_poses(
    edges: Values,
    relative: Pose,
    information: Values | None = None,
    loss: str | None = None,
    *,
    loss_scale: Values = 1.0,
    max_steps: int = 200,
) -> FactorSolution:
    """The poses that best satisfy T_j ≈ T_i·relative along each edge (i, j). Needs no guess.

    It minimises ½ Σ ρ(ξᵀΩξ) with ξ = Log(relative⁻¹·T_i⁻¹·T_j), translation first, and node 0 fixed
    at the identity. The result's `value` holds the poses (..., N), its `residuals` each edge's six
    whitened errors, and `marginal("pose", index)` their covariances in the body tangent.

    Args:
        edges: (E, 2). They must connect the nodes 0 to N − 1, and cannot be traced.
        relative: Poses (..., E). An edge that holds NaN, here or in `information`, is skipped.
        information: Ω, (..., E, 6, 6) or (6, 6), symmetric and positive semi-definite, in 1/m² and
            1/rad². By default the identity.
        loss: None, "huber" or "cauchy": ρ, which discounts an edge beyond `loss_scale`.
        loss_scale: In standard deviations, as is √(ξᵀΩξ).
        max_steps: As in `least_squares`.
    """
    check_type("relative", relative, Pose)
    check_limits(max_steps)
    graph, dtype = build_graph(edges), float_dtype(relative, information)
    form = Form(Partial(_twist), losses.checked_scale(loss, loss_scale, dtype), loss)
    information = np.eye(6) if information is None else information
    information = as_float_anywhere("information", information, (6, 6), dtype)
    data = _per_edge(graph, relative, "information", information, information.ndim - 2)
    if not isinstance(information, jax.core.Tracer):
        _refuse_indefinite(graph, np.asarray(data[1]))
    pattern = chordal.edge_pattern(graph, "pose", 6)
    result, bad, apart = _run(_average_poses, graph, pattern, form, data, max_steps)
    raise_if(bad, "relative must hold finite poses")
    raise_if(apart, "the graph is disconnected without its NaN and zero-information edges")
    return result


def _per_edge(graph: Graph, relative: Any, name: str, values: Any, rank: int) -> tuple[Any, Any]:
    """The measurements and their weights, with equally many batch axes and in one dtype."""
    count = len(graph.first)
    if relative.shape[-1:] != (count,):
        raise ValueError(f"relative must have shape (..., {count}), got {relative.shape}")
    shape = common_batch(relative=relative.shape, **{name: values.shape[:rank]})
    if shape[-1] != count:
        raise ValueError(f"{name} must have a row for each of {count} edges, got {values.shape}")
    if host.is_local(values):
        values = np.asarray(values)
    relative = jax.tree.map(lambda leaf: cast(leaf, values.dtype), relative)
    return (
        pad_leading(relative, len(relative.shape), len(shape)),
        host.namespace(values).broadcast_to(values, shape + values.shape[rank:]),
    )


def _refuse_indefinite(graph: Graph, information: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        wrong = semidefinite_root(information)[1] & ~np.isnan(information).any((-2, -1))
    if wrong.any():
        edge = np.argwhere(wrong)[0][-1]
        raise ValueError(
            "information must be finite, symmetric and positive semi-definite, but is not at edge "
            f"{edge}, from node {graph.first[edge]} to node {graph.second[edge]}"
        )


def _run(
    average: Callable[..., Any], graph: Graph, pattern: Pattern, form: Form, data: tuple, steps: int
) -> Any:
    """One graph on the host, where no new size compiles; otherwise one traced program."""
    if len(data[0].shape) > 1 or not host.drives((1,), (form, data)):
        return _traced(average, graph, multilevel.with_clusters(pattern), form, data, steps)
    with np.errstate(all="ignore"):
        return host.deliver(average(graph, pattern, *host.fetch((form, *data)), steps))


@jax.jit(static_argnums=(0, 5))
def _traced(
    average: Callable[..., Any], graph: Graph, pattern: Pattern, form: Form, data: tuple, steps: int
) -> Any:
    # Or XLA would fold large constant edges, slowly.
    graph, pattern = lax.optimization_barrier((graph, pattern))
    form, data = as_jax((form, data))
    batch = data[1].shape[: len(data[0].shape) - 1]
    one = functools.partial(average, graph, pattern, form, max_steps=steps)
    return over_batch(one, batch, *data)


def _average_rotations(
    graph: Graph, pattern: Pattern, form: Form, relative: Rotation, weights: Any, max_steps: int
) -> tuple[AveragedRotations, Any, Any]:
    xp, (measured, matrices, missing) = host.namespace(weights), each(_unpack, relative)
    bad = (weights < 0).any() | xp.isinf(weights).any() | xp.isnan(matrices).any()
    weights = xp.where(missing | xp.isnan(weights), 0, weights)
    connected = graph.holds_together(weights > 0)
    if xp is np and (bad or not connected):
        return None, bad, ~connected  # type: ignore[return-value]
    # A graph that has no answer must still let its solves come to an end.
    usable = xp.where(connected & ~bad, weights, 1)
    usable, solver = usable / constant(usable.max()), Solver(pattern)
    start = chordal.attitudes(graph, pattern, solver, *constant((matrices, usable)))
    problem = FactorGraph(pattern, (Group(form, (measured,), usable),), solver)
    minimum = problem.minimize({"attitude": _rotations(start)}, max_steps, None, _annealing(form))
    q, end = minimum.x["attitude"].params, minimum.search
    squares, errors = each(_misfit, host.take(q, graph.first), host.take(q, graph.second), measured)
    cost = replaced(bad, np.nan, (weights * squares).sum())
    status = status_of(end.finite & xp.isfinite(cost), connected, end.settled)
    failed = status >= int(SolverStatus.RANK_DEFICIENT)
    value = _rotations(replaced(failed, np.nan, xp.where(q[:, :1] < 0, -q, q)))
    errors = xp.where(missing, 0, errors)
    return AveragedRotations(value, cost, errors, status, end.steps), bad, ~connected


def _average_poses(
    graph: Graph, pattern: Pattern, form: Form, relative: Pose, information: Any, max_steps: int
) -> tuple[FactorSolution, Any, Any]:
    xp, (turns, matrices, missing) = host.namespace(information), each(_unpack, relative.rotation)
    missing |= xp.isnan(relative.translation).any(1) | xp.isnan(information).any((1, 2))
    shifts = xp.where(missing[:, None], 0, relative.translation)
    information = xp.where(missing[:, None, None], 0, information)
    root, indefinite = semidefinite_root((information + information.swapaxes(1, 2)) / 2)
    bad = xp.isnan(matrices).any() | xp.isinf(shifts).any() | indefinite.any()
    diagonal = constant(xp.diagonal(information, 0, 1, 2))
    used = diagonal.sum(1) > 0
    connected = graph.holds_together(used)
    if xp is np and (bad or not connected):
        return None, bad, ~connected  # type: ignore[return-value]

    def strength(part: Any) -> Any:
        # An edge that measures only rotation, or only translation, must still hold the start.
        share = part.sum(1) / xp.where(part.any(), part.sum(1).max(), 1)
        return xp.where(connected & ~bad, xp.where(used, xp.maximum(share, 1e-6), 0), 1)

    solver, turning = Solver(pattern), chordal.edge_pattern(graph, "pose", 3, pattern)
    q = chordal.attitudes(graph, turning, solver, constant(matrices), strength(diagonal[:, 3:]))
    to_world = host.take(each(_unpack, _rotations(q))[1], graph.first)
    offsets = contract("nij,nj->ni", to_world, constant(shifts))
    positions = chordal.potentials(graph, pattern, solver, offsets, strength(diagonal[:, :3]))
    group = Group(form, (_poses(turns, shifts), root), xp.ones(1, q.dtype))
    problem, start = FactorGraph(pattern, (group,), solver), {"pose": _poses(q, positions)}
    minimum = problem.minimize(start, max_steps, problem.tolerance, _annealing(form))
    definite = (root[:, -1] != 0).any(1)
    result = solution(problem, minimum, ~bad, full_rank=graph.holds_together(definite))
    value = jax.tree.map(lambda x: replaced(bad | ~connected, np.nan, x), result.value["pose"])
    return result._replace(value=value), bad, ~connected


def _annealing(form: Form) -> int:
    """A robust loss starts this many doublings wide, so as to forgive the start."""
    return 4 if form.loss else 0


def _unpack(relative: Rotation) -> tuple[Array, Array, Array]:
    """The unit quaternion and the matrix, of the identity if it is missing, and whether it is."""
    relative, missing = fill_missing(relative)
    q = relative.as_wxyz()
    return q, quaternion.to_matrix(q), missing


def _chord(first: Quaternion, second: Quaternion, measured: Array) -> Array:
    """A vector of length 2·sin(θ/2) for a misfit θ. Its square is ½‖R_i·R_ij − R_j‖²_F."""
    return 2 * _discrepancy(first.params, second.params, measured)[1:]


def _misfit(first: Array, second: Array, measured: Array) -> tuple[Array, Array]:
    """‖R_i·R_ij − R_j‖²_F and θ."""
    q = _discrepancy(first, second, measured)
    return 8 * small.dot(q[1:], q[1:]), quaternion.angle(q)


def _discrepancy(first: Array, second: Array, measured: Array) -> Array:
    return quaternion.multiply(quaternion.conjugate(quaternion.multiply(first, measured)), second)


def _twist(first: Pose, second: Pose, measured: Pose, root: Array) -> Array:
    return small.matvec(root, (first @ measured).local(second))


# The constructors would move arrays off the host, and compile for each size.
def _rotations(q: Any) -> Quaternion:
    return Quaternion._from_quaternion(q)


def _poses(q: Any, translation: Any) -> Pose:
    return object.__new__(Pose)._replace(rotation=_rotations(q), translation=translation)
