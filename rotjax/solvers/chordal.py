"""Starting values for a graph of relative rotations or poses, from linear problems alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.host import namespace
from rotjax._numerics import whole_arrays as whole
from rotjax.solvers.graph import Graph
from rotjax.solvers.laplacian import Laplacian


def attitudes(laplacian: Laplacian, measured: Any, weights: Any, robust: bool) -> Any:
    """Quaternions (N, 4) nearest to the matrices that minimise Σ w‖X_i·R_ij − X_j‖², X_0 = 1.

    Noise makes X fade with distance from node 0, so a false edge from there would outvote the true
    ones at its other end. A `robust` start solves again with every node pulled at full length.
    """
    xp, graph = namespace(measured), laplacian.graph
    eye, is_root = xp.eye(3, dtype=weights.dtype)[None], (xp.arange(graph.node_count) == 0)[:, None]
    # Conjugate gradients seek corrections to rough attitudes, since the preconditioner suits
    # turns that are small.
    rough = None if xp is np else _rough(laplacian, measured, weights)
    turns = whole.to_matrix(measured if rough is None else misfits(graph, rough, measured))
    springs = xp.where(xp.stack([graph.second, graph.first]) == 0, weights[None], 0)[
        ..., None, None
    ]
    forces = graph.collect(springs[0] * turns.swapaxes(1, 2), springs[1] * turns)

    def relax(pull: Any) -> Any:
        x = laplacian.solve(weights, forces + weights.mean() * pull, 1e-4, turns)
        x = xp.where(is_root[:, None], eye, x)
        size = abs(x).max((1, 2), keepdims=True)
        seen = size > xp.finfo(size.dtype).tiny ** 0.5
        return xp.where(seen, x / xp.where(seen, size, 1), 0)

    if rough is None:
        x, reached = relax(relax(0) if robust else 0), 0
        # Where X fades to nothing, the nodes that were reached carry it further.
        while reached < (reached := x.any((1, 2)).sum()) < graph.node_count:
            x = relax(x)
        q = whole.nearest(x)
    else:  # a faint pull everywhere keeps X in sight
        pull = jnp.broadcast_to(eye * (0.1 / graph.node_count), forces.shape)
        q = whole.multiply(
            whole.nearest(lax.fori_loop(0, 1 + robust, lambda _, x: relax(x), pull)), rough
        )
    return xp.where(is_root, xp.eye(1, 4, dtype=q.dtype), q)


def potentials(laplacian: Laplacian, differences: Any, weights: Any, tolerance: float) -> Any:
    """The vectors p (N, 3) that minimise Σ w·|p_j − p_i − differences|², with p_0 = 0."""
    pulls = weights[:, None] * differences
    return laplacian.solve(weights, laplacian.graph.collect(-pulls, pulls), tolerance)


def misfits(graph: Graph, q: Any, measured: Any) -> Any:
    """R_i·R_ij·R_jᵀ for each edge: the turn, in the world frame, by which it disagrees."""
    return whole.multiply(
        whole.multiply(q[graph.first], measured), whole.conjugate(q[graph.second])
    )


def _rough(laplacian: Laplacian, measured: Array, weights: Array) -> Array:
    """Attitudes along the spanning tree, with the drift of its loops spread out."""
    graph = laplacian.graph
    steps = measured[graph.parent_edge]
    downward = graph.first[graph.parent_edge] == graph.parent
    steps = jnp.where(downward[:, None], steps, whole.conjugate(steps))
    steps = steps.at[0].set(jnp.eye(4, dtype=steps.dtype)[0])

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        q, ancestor = state
        return whole.normalize(whole.multiply(q[ancestor], q)), ancestor[ancestor]

    def spread(q: Array, _: None) -> tuple[Array, None]:
        turns = potentials(laplacian, whole.log(misfits(graph, q, measured)), weights, 0.01)
        return whole.multiply(whole.nudge(turns), q), None

    along_tree = lax.while_loop(lambda state: state[1].any(), double, (steps, graph.parent))[0]
    return lax.scan(spread, along_tree, length=3)[0]
