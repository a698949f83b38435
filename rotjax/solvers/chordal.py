"""Starting values for a graph of relative rotations or poses, from linear problems alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.host import namespace
from rotjax._numerics import procrustes, quaternion
from rotjax.solvers.factor_graph import each
from rotjax.solvers.graph import Graph
from rotjax.solvers.normal_equations import Solver
from rotjax.solvers.sparsity import Jacobian, Pattern, build_pattern, contract, without_fixed


def edge_pattern(graph: Graph, name: str, size: int, like: Pattern | None = None) -> Pattern:
    """The pattern of a factor on each edge, with node 0 fixed and the clusters of `like`."""
    ends = [(name, graph.first), (name, graph.second)]
    pattern = build_pattern(
        {name: (len(graph.parent), size)}, [ends], {name: np.zeros(1, np.int32)}
    )
    if like is None:
        return pattern
    return like._replace(variables=pattern.variables, columns=pattern.columns, free=pattern.free)


def attitudes(graph: Graph, pattern: Pattern, solver: Solver, matrices: Any, weights: Any) -> Any:
    """Quaternions (N, 4) nearest to the matrices that minimise Σ w‖X_i·R_ij − X_j‖², X_0 = 1.

    `matrices` are the R_ij (E, 3, 3), and the pattern has three unknowns at each node.
    """
    xp, count = namespace(matrices), len(graph.parent)
    eye = xp.eye(3, dtype=matrices.dtype)[None]
    # Each row x of X is a problem of its own, with residuals R_ijᵀ·x_i − x_j.
    blocks = xp.concatenate([matrices.swapaxes(1, 2), xp.broadcast_to(-eye, matrices.shape)], 2)
    blocks = xp.sqrt(weights)[:, None, None] * blocks
    is_root = (xp.arange(count) == 0)[:, None, None]
    pull: Any
    if xp is np:
        rigid, pull = {}, np.zeros((count, 3, 3))
    else:
        rough = quaternion.to_matrix(_rough(graph, pattern, matrices, weights))
        rigid = {pattern.variables[0][0]: rough.mT}
        # Noise makes X fade with distance from node 0; a faint pull everywhere keeps it in sight.
        pull = jnp.where(is_root, 0, rough * (0.1 / count * weights.mean()))
    jacobian, anchor = _jacobian(pattern, blocks, rigid), xp.where(is_root, eye, 0)

    def relax(pull: Any) -> Any:
        def row(k: Any) -> Any:
            gaps = contract("nmk,nk->nm", blocks, *pattern.gather(anchor[:, k].ravel()))
            target = pull[:, k].ravel() - jacobian.transposed_times([gaps])
            return solver.solve(jacobian, jacobian.least_damping, target, 1e-4).reshape(count, 3)

        x = anchor + _for_each_axis(row, xp)
        size = abs(x).max((1, 2), keepdims=True)
        return xp.where(
            size > xp.finfo(size.dtype).tiny ** 0.5, x / xp.where(size == 0, 1, size), 0
        )

    x, reached = relax(pull), 0
    # Where X fades to nothing, the nodes that were reached carry it further.
    while xp is np and reached < (reached := x.any((1, 2)).sum()) < count:
        x = relax(np.where(is_root, 0, x))
    q = each(procrustes.nearest, x.astype(matrices.dtype))
    return xp.where(is_root[:, 0], xp.eye(1, 4, dtype=q.dtype), q)


def potentials(graph: Graph, like: Pattern, solver: Solver, differences: Any, weights: Any) -> Any:
    """The vectors p (N, 3) that minimise Σ w·|p_j − p_i − differences|², with p_0 = 0."""
    xp, root = namespace(differences), namespace(weights).sqrt(weights)
    pattern = edge_pattern(graph, like.variables[0][0], 1, like)
    jacobian = _jacobian(pattern, xp.stack([-root, root], 1)[:, None], {})

    def axis(k: Any) -> Any:
        target = jacobian.transposed_times([(root * differences[:, k])[:, None]])
        return solver.solve(jacobian, jacobian.least_damping, target, 0.001)

    return _for_each_axis(axis, xp).astype(differences.dtype)


def _for_each_axis(function: Any, xp: Any) -> Any:
    if xp is np:
        return np.stack([function(k) for k in range(3)], 1)
    return lax.map(function, jnp.arange(3, dtype=jnp.int32)).swapaxes(0, 1)


def _jacobian(pattern: Pattern, block: Any, rigid: dict) -> Jacobian:
    xp, (blocks, squares) = namespace(block), without_fixed(pattern, [block])
    return Jacobian(pattern, blocks, xp.sqrt(xp.where(squares == 0, 1, squares)), rigid)


def _rough(graph: Graph, pattern: Pattern, matrices: Array, weights: Array) -> Array:
    """Attitudes close enough for conjugate gradients to move clusters as rigid bodies."""
    measured, _ = quaternion.from_matrix(matrices)
    steps = measured[graph.parent_edge]
    downward = graph.first[graph.parent_edge] == graph.parent
    steps = jnp.where(downward[:, None], steps, quaternion.conjugate(steps))
    steps = steps.at[0].set(jnp.eye(4, dtype=steps.dtype)[0])

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        q, ancestor = state
        return quaternion.renormalize(quaternion.multiply(q[ancestor], q)), ancestor[ancestor]

    def spread(q: Array, _: None) -> tuple[Array, None]:
        # A tree leaves the drift of each long loop on the one edge that closes it.
        predicted = quaternion.multiply(q[graph.first], measured)
        misfits = quaternion.multiply(predicted, quaternion.conjugate(q[graph.second]))
        turns = potentials(graph, pattern, Solver(), quaternion.log(misfits), weights)
        return quaternion.retract_left(q, turns), None

    along_tree = lax.while_loop(lambda state: state[1].any(), double, (steps, graph.parent))[0]
    return lax.scan(spread, along_tree, length=3)[0]
