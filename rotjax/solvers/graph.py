"""What rotation averaging needs from a graph: a spanning tree and a fast Laplacian solve.

The structure is worked out on the host from the edges alone; weights may be traced.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Graph(NamedTuple):
    """A connected graph, rooted at node 0."""

    first: Any
    """Each edge's i."""
    second: Any
    """Each edge's j."""
    parent: Any
    """Each node's parent in a breadth-first tree; the root is its own."""
    parent_edge: Any
    """The edge that joins each node to its parent."""
    clusters: list[Any]
    """For each level, from the nodes up, every member's cluster in the level above."""

    def difference(self, values: Array) -> Array:
        """values[i] − values[j] for each edge."""
        return values[self.first] - values[self.second]

    def collect(self, at_first: Array, at_second: Array) -> Array:
        """For each node, the sum of what its edges hold at its end."""
        total = jax.ops.segment_sum(at_first, self.first, len(self.parent))
        return total.at[self.second].add(at_second)

    def preconditioner(self, weights: Array) -> Callable[[Array], Array]:
        """An approximate inverse of the Laplacian with a spring of unit stiffness at the root.

        It lets every cluster of every level move as one, against the edges that leave it. Long
        chains then take about √N conjugate-gradient steps in place of N.
        """
        sizes = [*map(len, self.clusters), 1]
        starts = [0, *itertools.accumulate(sizes)]
        above = jnp.concatenate([x + at for x, at in zip(self.clusters, starts[1:], strict=False)])

        def climb(state: tuple, _: None) -> tuple[tuple, None]:
            stiffness, ends = state
            leaving = jnp.where(ends[0] == ends[1], 0, weights)
            stiffness = stiffness.at[ends].add(leaving[None])
            return (stiffness, above[ends]), None

        start = jnp.zeros(starts[-1], weights.dtype), jnp.stack([self.first, self.second])
        (stiffness, _), _ = lax.scan(climb, start, length=len(self.clusters))
        stiffness = stiffness.at[np.array(starts[:-1])].add(1)  # the root is in each first cluster
        compliances = jnp.split(1 / jnp.where(stiffness > 0, stiffness, 1)[:, None], starts[1:-1])

        def apply(force: Array, level: int = 0) -> Array:
            own = compliances[level] * force
            if level == len(self.clusters):
                return own
            above = jax.ops.segment_sum(force, self.clusters[level], sizes[level + 1])
            return own + apply(above, level + 1)[self.clusters[level]]

        return apply

    def holds_together(self, used: Array) -> Array:
        """Whether the edges in use, which may be traced, still join every node to the root."""

        def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, _ = state
            a, b = labels[self.first], labels[jnp.where(used, self.second, self.first)]
            merged = labels.at[jnp.maximum(a, b)].min(jnp.minimum(a, b))
            merged = merged[merged]
            return merged, (merged != labels).any()

        start = jnp.arange(len(self.parent), dtype=jnp.int32), jnp.ones((), bool)
        return (lax.while_loop(lambda state: state[1], merge, start)[0] == 0).all()


def build_graph(edges: Any) -> Graph:
    """The graph of (E, 2) node indices, refusing one that falls apart."""
    from scipy.sparse import csgraph  # JAX's own dependency, but slow to import

    edges = _checked(edges)
    first, second = edges.T
    count = int(edges.max()) + 1
    adjacency = _adjacency(first, second, count)
    parts, labels = csgraph.connected_components(adjacency, directed=False)
    if parts > 1:
        raise ValueError(
            f"edges must form a connected graph on nodes 0 to {count - 1}, but it is disconnected: "
            f"it has {parts} components, and no path joins node 0 to node "
            f"{np.argmax(labels != labels[0])}. Average each component on its own"
        )
    parent = np.maximum(csgraph.breadth_first_order(adjacency, 0, directed=False)[1], 0)
    parent_edge = np.zeros(count, np.int32)
    for child, other in ((first, second), (second, first)):
        (joining,) = np.nonzero(parent[child] == other)
        parent_edge[child[joining]] = joining
    return Graph(first, second, parent, parent_edge, _clusters(first, second, count))


def _checked(edges: Any) -> np.ndarray:
    if any(
        isinstance(leaf, jax.core.Tracer) for leaf in (edges if type(edges) is list else [edges])
    ):
        raise TypeError(
            "edges fix the number of unknowns, so they cannot be traced: under jit or vmap, close "
            "over them as a NumPy array"
        )
    edges = np.asarray(edges)
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        raise ValueError(f"edges must have shape (E, 2) with E at least 1, got {edges.shape}")
    if not np.issubdtype(edges.dtype, np.integer):
        raise TypeError(f"edges must hold integers, got {edges.dtype}")
    if edges.min() < 0:
        raise ValueError(f"edges must number the nodes from 0, got {edges.min()}")
    if edges.max() > len(edges):
        raise ValueError(
            f"the graph is disconnected: {len(edges)} edges cannot connect nodes 0 to {edges.max()}"
        )
    return edges.astype(np.int32)


def _adjacency(first: np.ndarray, second: np.ndarray, count: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(first)), (first, second)), (count, count))


def _clusters(first: np.ndarray, second: np.ndarray, count: int) -> list[np.ndarray]:
    """Join each member to the neighbour it shares most edges with, until one cluster is left."""
    from scipy.sparse import csgraph

    levels = []
    ties = np.random.default_rng(0)  # ties broken in index order would swallow a chain whole
    while count > 1:
        first, second = first[first != second], second[first != second]
        links = _adjacency(np.minimum(first, second), np.maximum(first, second), count).tocoo()
        order = np.argsort(links.data + ties.random(links.nnz))
        ends = np.stack([links.row[order], links.col[order]])
        best = np.zeros(count, int)
        np.maximum.at(best, ends.ravel(), np.tile(np.arange(len(order)), 2))
        chosen = _adjacency(ends[0, best], ends[1, best], count)
        count, labels = csgraph.connected_components(chosen, directed=False)
        levels.append(labels)
        first, second = labels[first], labels[second]
    return levels
