"""Linear problems with a value at each node of a graph, and a spring along each edge."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.host import namespace
from rotjax._numerics.linear import conjugate_gradients
from rotjax.solvers.cholesky import Cholesky
from rotjax.solvers.graph import Graph
from rotjax.solvers.sparsity import Jacobian, Pattern, build_pattern, contract, without_fixed


def edge_pattern(graph: Graph, size: int) -> Pattern:
    """The pattern of a factor on each edge, with `size` unknowns at each node and node 0 fixed."""
    ends = [("pose", graph.first), ("pose", graph.second)]
    return build_pattern(
        {"pose": (graph.node_count, size)}, [ends], {"pose": np.zeros(1, np.int32)}
    )


class Laplacian:
    """By factorisation for a graph on the host, and by conjugate gradients for a traced one."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        if namespace(graph) is np:
            self._patterns = {size: edge_pattern(graph, size) for size in (1, 3)}
            self.cholesky = Cholesky(self._patterns[1])

    def solve(self, weights: Any, forces: Any, tolerance: float, turns: Any = None) -> Any:
        """The x (N, 3) that minimises ½ Σ w·|x_i − x_j|² − forces·x, with x_0 = 0.

        With rotation matrices `turns` (E, 3, 3), x is (N, 3, 3) and the gaps are x_i·turn − x_j.
        """
        if namespace(weights) is np:
            return self._factorized(weights, forces, tolerance, turns)
        graph = self.graph

        def multiply(x: Array) -> Array:
            ahead = x[graph.first] if turns is None else _times(x[graph.first], turns)
            gaps = _scaled(weights, ahead - x[graph.second])
            return graph.collect(gaps if turns is None else _times(gaps, turns.mT), -gaps)

        precondition, limit = self.preconditioner(weights), 100 + 4 * graph.node_count
        return conjugate_gradients(multiply, precondition, forces, tolerance, limit)[0]

    def preconditioner(self, weights: Array) -> Callable[[Array], Array]:
        """An approximate inverse, which ignores the force on node 0 and leaves it still.

        As in `multilevel`, each cluster moves as one against the edges that leave it.
        """
        graph, ends = self.graph, jnp.stack([self.graph.first, self.graph.second])
        sizes = [*map(len, graph.clusters), 1]
        starts = np.cumsum([0, *sizes]).tolist()
        above = jnp.concatenate([*map(jnp.add, graph.clusters, starts[1:]), jnp.zeros(1, "int32")])
        anchored, moving = (ends == 0).any(0), ends != 0

        def climb(state: tuple, _: None) -> tuple[tuple, None]:
            stiffness, ends = state
            stretched = moving & (anchored | (ends[0] != ends[1]))[None]
            return (stiffness.at[ends].add(jnp.where(stretched, weights[None], 0)), above[ends]), _

        start = jnp.zeros(starts[-1], weights.dtype), ends
        (stiffness, _), _ = jax.lax.scan(climb, start, length=len(sizes))
        compliances = jnp.split(1 / jnp.where(stiffness > 0, stiffness, 1), starts[1:-1])

        def moves(forces: Array, level: int = 0) -> Array:
            own = _scaled(compliances[level], forces)
            if level == len(graph.clusters):
                return own
            shared = jax.ops.segment_sum(forces, graph.clusters[level], sizes[level + 1])
            return own + moves(shared, level + 1)[graph.clusters[level]]

        free = (jnp.arange(graph.node_count) > 0).astype(weights.dtype)
        return lambda forces: _scaled(free, moves(_scaled(free, forces)))

    def _factorized(self, weights: Any, forces: Any, tolerance: float, turns: Any) -> np.ndarray:
        ahead = np.ones((len(weights), 1, 1)) if turns is None else turns.swapaxes(1, 2)
        size = ahead.shape[1]
        block = np.concatenate([ahead, np.broadcast_to(-np.eye(size), ahead.shape)], 2)
        pattern = self._patterns[size]
        blocks, squares = without_fixed(pattern, [_scaled(np.sqrt(weights), block)])
        jacobian = Jacobian(pattern, blocks, np.sqrt(np.where(squares == 0, 1, squares)), {})
        # Each row of a node's x is a problem of its own, with the same matrix.
        target = forces.reshape(-1, 3, size).swapaxes(1, 2).reshape(-1, 3) * pattern.free[:, None]
        x = self.cholesky.solve(jacobian, jacobian.least_damping, target, tolerance, reuse=True)
        return x.reshape(-1, size, 3).swapaxes(1, 2).reshape(forces.shape)


def _scaled(factors: Any, rows: Any) -> Any:
    return factors.reshape(-1, *[1] * (rows.ndim - 1)) * rows


def _times(a: Array, b: Array) -> Array:
    return contract("nik,nkj->nij", a, b)
