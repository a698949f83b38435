"""A graph's structure, worked out on the host: a spanning tree, connectedness and clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.host import namespace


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
    clusters: tuple[Any, ...] = ()
    """Its `cluster_tree`, where conjugate gradients need one."""

    @property
    def node_count(self) -> int:
        """The number of nodes."""
        return len(self.parent)

    def collect(self, at_first: Any, at_second: Any) -> Any:
        """For each node, the sum of what its edges hold at its end."""
        shape = self.node_count, *at_first.shape[1:]
        if namespace(at_first) is jnp:
            total = jnp.zeros(shape, at_first.dtype)
            return total.at[self.first].add(at_first).at[self.second].add(at_second)
        ends, values = np.concatenate(self[:2]), np.concatenate([at_first, at_second])
        sums = [np.bincount(ends, column) for column in values.reshape(len(ends), -1).T]
        return np.stack(sums, 1).reshape(shape)

    def holds_together(self, used: Any) -> Any:
        """Whether the edges in use, which may be traced, still join every node to the root."""
        if namespace(used) is np:
            from scipy.sparse.csgraph import connected_components

            if used.all():
                return np.True_
            links = adjacency(self.first[used], self.second[used], self.node_count)
            return np.bool_(connected_components(links, directed=False)[0] == 1)

        def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, _ = state
            a, b = labels[self.first], labels[jnp.where(used, self.second, self.first)]
            merged = labels.at[jnp.maximum(a, b)].min(jnp.minimum(a, b))
            merged = merged[merged]
            return merged, (merged != labels).any()

        start = jnp.arange(self.node_count, dtype=jnp.int32), jnp.ones((), bool)
        return (lax.while_loop(lambda state: state[1], merge, start)[0] == 0).all()


def build_graph(edges: Any) -> Graph:
    """The graph of (E, 2) node indices, refusing one that falls apart."""
    from scipy.sparse import csgraph  # JAX's own dependency, but slow to import

    edges = _checked(edges)
    first, second = edges.T
    count = int(edges.max()) + 1
    links = adjacency(first, second, count)
    reached, parent = csgraph.breadth_first_order(links, 0, directed=False)
    if len(reached) < count:
        parts, labels = csgraph.connected_components(links, directed=False)
        raise ValueError(
            f"edges must form a connected graph on nodes 0 to {count - 1}, but it is disconnected: "
            f"it has {parts} components, and no path joins node 0 to node "
            f"{np.argmax(labels != labels[0])}. Average each component on its own"
        )
    parent[0] = 0
    parent_edge = np.zeros(count, np.int32)
    for child, other in ((first, second), (second, first)):
        (joining,) = np.nonzero(parent[child] == other)
        parent_edge[child[joining]] = joining
    return Graph(first, second, parent, parent_edge)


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


def adjacency(first: np.ndarray, second: np.ndarray, count: int) -> Any:
    """The sparse matrix that counts the edges from each node to each other."""
    from scipy.sparse import csr_array

    ends = first.astype(np.int32), second.astype(np.int32)
    return csr_array((np.ones(len(first)), ends), (count, count))


def cluster_tree(first: np.ndarray, second: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For each level, from single nodes up, every member's cluster in the level above.

    Each level joins every cluster to the neighbour that it shares most edges with.
    """
    from scipy.sparse import csgraph

    levels = []
    ties = np.random.default_rng(0)  # ties broken in index order would swallow a chain whole
    while (apart := first != second).any():
        first, second = first[apart], second[apart]
        links = adjacency(np.minimum(first, second), np.maximum(first, second), count).tocoo()
        order = np.argsort(links.data + ties.random(links.nnz))
        ends = np.stack([links.row[order], links.col[order]])
        best = np.zeros(count, int)
        np.maximum.at(best, ends.ravel(), np.tile(np.arange(len(order)), 2))
        chosen = adjacency(ends[0, best], ends[1, best], count)
        count, labels = csgraph.connected_components(chosen, directed=False)
        first, second = labels[first], labels[second]
        levels.append(labels)
    return tuple(levels)
