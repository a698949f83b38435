"""Many attitudes or poses from relative ones between pairs of them, with no starting guess."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler import host
from rotjax._compiler.batching import over_batch, pad_leading
from rotjax._numerics import whole_arrays as whole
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
from rotjax.solvers import chordal, losses
from rotjax.solvers.factor_graph import as_jax, each
from rotjax.solvers.factors import FactorSolution, solution
from rotjax.solvers.graph import Graph, build_graph, cluster_tree
from rotjax.solvers.laplacian import Laplacian
from rotjax.solvers.pose_graph import Edges, fit_poses
from rotjax.solvers.rotation_graph import RotationGraph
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
    scale = losses.checked_scale(loss, loss_scale, dtype)
    weights = as_float_anywhere("weights", 1 if weights is None else weights, (), dtype)
    data = _per_edge(graph, relative, "weights", weights, weights.ndim)
    result, bad, apart = _run(_average_rotations, graph, scale, data, loss, max_steps)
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
    scale = losses.checked_scale(loss, loss_scale, dtype)
    information = np.eye(6) if information is None else information
    information = as_float_anywhere("information", information, (6, 6), dtype)
    data = _per_edge(graph, relative, "information", information, information.ndim - 2)
    if not host.is_traced(information) and not _on_host(scale, data):
        with np.errstate(all="ignore"):
            known = np.asarray(data[1])
            _refuse_indefinite(graph, semidefinite_root(known)[1] & ~np.isnan(known).any((-2, -1)))
    result, bad, apart = _run(_average_poses, graph, scale, data, loss, max_steps)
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
    # The batch axes stay as they are: NumPy cannot broadcast to the open sizes of an export.
    values = pad_leading(values, rank, len(shape))
    rows = (*values.shape[: len(shape) - 1], count, *values.shape[len(shape) :])
    relative = pad_leading(relative, len(relative.shape), len(shape))
    return relative, host.namespace(values).broadcast_to(values, rows)


def _refuse_indefinite(graph: Graph, wrong: np.ndarray) -> None:
    if wrong.any():
        edge = np.argwhere(wrong)[0][-1]
        raise ValueError(
            "information must be finite, symmetric and positive semi-definite, but is not at edge "
            f"{edge}, from node {graph.first[edge]} to node {graph.second[edge]}"
        )


def _on_host(scale: Any, data: tuple) -> bool:
    return len(data[0].shape) == 1 and host.drives((1,), (scale, data))


def _run(average: Callable[..., Any], graph: Graph, scale: Any, data: tuple, *options: Any) -> Any:
    """One graph in NumPy, which compiles nothing; otherwise one traced program."""
    if not _on_host(scale, data):
        graph = graph._replace(clusters=cluster_tree(graph.first, graph.second, graph.node_count))
        return _traced(average, graph, scale, data, options)
    with np.errstate(all="ignore"):
        result, *flags = average(graph, *options, *host.fetch((scale, *data)))
    return host.deliver(result), *flags


@jax.jit(static_argnums=(0, 4))
def _traced(
    average: Callable[..., Any], graph: Graph, scale: Any, data: Any, options: tuple
) -> Any:
    graph, scale, data = as_jax((graph, scale, data))
    graph = lax.optimization_barrier(graph)  # or XLA would fold large constant edges, slowly
    batch = jnp.broadcast_shapes(data[0].shape, data[1].shape[: len(data[0].shape)])[:-1]
    return over_batch(functools.partial(average, graph, *options, scale), batch, *data)


def _average_rotations(
    graph: Graph, loss: str | None, max_steps: int, scale: Any, relative: Rotation, weights: Any
) -> tuple[AveragedRotations, Any, Any]:
    xp, dtype = host.namespace(weights), weights.dtype
    measured, missing = _quaternions(relative)
    bad = (weights < 0).any() | xp.isinf(weights).any() | xp.isnan(measured).any()
    weights = xp.where(missing | xp.isnan(weights), 0, weights)
    connected = graph.holds_together(weights > 0)
    if xp is np and (bad or not connected):
        return None, bad, ~connected  # type: ignore[return-value]
    # A graph that has no answer must still let its solves come to an end.
    usable, laplacian = xp.where(connected & ~bad, weights, 1), Laplacian(graph)
    tolerance, data = (
        float(np.finfo(dtype).eps) ** (2 / 3),
        (measured, usable / usable.max(), scale),
    )
    if xp is np:
        end = RotationGraph(laplacian, loss, *map(np.float64, data)).minimize(max_steps, tolerance)
        q = end.point.x.astype(dtype)
    else:  # with no host callback, so that it can be exported and sharded
        end = RotationGraph(laplacian, loss, *lax.stop_gradient(data)).minimize(
            max_steps, tolerance
        )
        q = RotationGraph(laplacian, loss, *data).follow(end.point.x)
    misfits = chordal.misfits(graph, q, measured)
    cost = replaced(bad, np.nan, 8 * (weights * whole.squares(misfits[:, 1:])[:, 0]).sum())
    status = status_of(end.finite & xp.isfinite(cost), connected, end.settled)
    failed = status >= int(SolverStatus.RANK_DEFICIENT)
    value = Quaternion._from_quaternion(replaced(failed, np.nan, xp.where(q[:, :1] < 0, -q, q)))
    # The floor keeps the gradient finite where an edge fits exactly.
    angles = xp.sqrt(whole.squares(whole.log(misfits))[:, 0] + float(np.finfo(dtype).tiny) ** 0.75)
    errors = xp.where(missing, 0, angles)
    return AveragedRotations(value, cost, errors, status, end.steps), bad, ~connected


def _average_poses(
    graph: Graph, loss: str | None, max_steps: int, scale: Any, relative: Pose, information: Any
) -> tuple[FactorSolution, Any, Any]:
    xp, (turns, missing) = host.namespace(information), _quaternions(relative.rotation)
    missing = missing | xp.isnan(information).any((1, 2)) | xp.isnan(relative.translation).any(1)
    shifts = xp.where(missing[:, None], 0, relative.translation)
    information = xp.where(missing[:, None, None], 0, information)
    if xp is not np:  # so that derivatives are symmetric
        information = (information + information.swapaxes(1, 2)) / 2
    root, indefinite = semidefinite_root(information)
    if xp is np:
        _refuse_indefinite(graph, indefinite)
    bad = xp.isnan(turns).any() | xp.isinf(shifts).any() | indefinite.any()
    connected = graph.holds_together(information.any((1, 2)))
    if xp is np and (bad or not connected):
        return None, bad, ~connected  # type: ignore[return-value]
    edges = Edges(turns, shifts, information, root, scale, loss)
    result = solution(*fit_poses(graph, edges, connected & ~bad, max_steps), valid=~bad)
    value = jax.tree.map(lambda x: replaced(bad | ~connected, np.nan, x), result.value["pose"])
    return result._replace(value=value), bad, ~connected


def _quaternions(relative: Rotation) -> tuple[Any, Any]:
    """Unit quaternions, with the identity for those that are missing, and which those are."""
    if type(relative) is not Quaternion:
        return each(_filled, relative)
    xp, q = host.namespace(relative), relative.params
    missing = xp.isnan(q).any(1)
    q = xp.where(missing[:, None], xp.eye(1, 4, dtype=q.dtype), q)
    return whole.normalize(q / abs(q).max(1, keepdims=True)), missing


def _filled(relative: Rotation) -> tuple[Array, Array]:
    relative, missing = fill_missing(relative)
    return relative.as_wxyz(), missing
