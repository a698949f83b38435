"""The normal equations on the host, by SciPy's sparse factorisation, in float64.

A factorisation costs as much as dozens of solves with it. So it is kept, and preconditions
conjugate gradients on later matrices for as long as those converge quickly.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from rotjax._numerics.linear import conjugate_gradients
from rotjax.solvers.graph import adjacency
from rotjax.solvers.sparsity import Jacobian, Pattern

_PATIENCE = 8  # iterations with an old factorisation, before a new one is the cheaper way
_WIDE = 150  # the bandwidth, in elements, beyond which a factorisation may cost more than it saves

# With pivots on the diagonal, LU is Cholesky's factorisation up to a scaling.
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class _Factorization(NamedTuple):
    matrix: Any
    diagonal: np.ndarray
    lu: Any


class Cholesky:
    """Solves with Jacobians of one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = jax.tree.map(np.array, pattern)  # a callback's arguments do not last
        self._graph, self._hubs = _element_graph(pattern)
        self._trials = _iterations_worth_trying(self._graph)
        self._order: np.ndarray | None = None
        self._kept: _Factorization | None = None

    def fits(self, pattern: Pattern) -> bool:
        """Whether this is the pattern that was analysed."""
        own, other = self._pattern, pattern
        return (own.variables, own.names) == (other.variables, other.names) and all(
            map(np.array_equal, own.columns, other.columns)
        )

    def solve(
        self, jacobian: Jacobian, damping: float, target: np.ndarray, tolerance: float, reuse: bool
    ) -> np.ndarray:
        """(JᵀJ + damping·units²)⁻¹·target. With `reuse`, any kept factorisation is tried first."""
        if not target.any():
            return np.zeros(target.shape)
        matrix, squares = _as_csr(jacobian), np.asarray(jacobian.units, float) ** 2
        transposed, target = matrix.T, np.asarray(target, float)
        if not np.isfinite(squares.sum() + target.sum() + damping):
            return np.full(target.shape, np.nan)

        def iterate(precondition: Any, tolerance: float, limit: int) -> tuple[np.ndarray, bool]:
            def multiply(x: np.ndarray) -> np.ndarray:
                return transposed @ (matrix @ x) + damping * squares * x

            return conjugate_gradients(multiply, precondition, target, tolerance, limit)

        if self._trials:
            # A small remainder says less about the error than it does after a factorisation.
            x, done = iterate(lambda rest: rest / squares, min(tolerance, 1e-5), self._trials)
            if done:
                return x
            self._trials = 0
        kept, diagonal = self._kept, max(damping, jacobian.least_damping) * squares
        if kept and reuse:
            x, done = iterate(self._inverse(kept), tolerance, _PATIENCE)
            if done:
                return x
        same = kept and np.array_equal(kept.diagonal, diagonal)
        if not (kept and same and np.array_equal(kept.matrix.data, matrix.data)):
            kept = self._kept = None  # so that two never take memory at once
            kept = self._kept = self._factorize(matrix, diagonal)
        if kept is None:
            return np.full(target.shape, np.nan)
        if damping >= jacobian.least_damping:
            return self._inverse(kept)(target)
        return iterate(self._inverse(kept), tolerance, _PATIENCE)[0]

    def _inverse(self, kept: _Factorization) -> Any:
        def apply(vector: np.ndarray) -> np.ndarray:
            result = np.empty_like(vector)
            result[self._order] = kept.lu.solve(vector[self._order])
            return result

        return apply

    def _factorize(self, matrix: Any, diagonal: np.ndarray) -> _Factorization | None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if self._order is None:
            self._order = _elimination_order(self._pattern, self._graph, self._hubs)
        places = np.argsort(self._order).astype(matrix.indices.dtype)[matrix.indices]
        ordered = sparse.csr_array((matrix.data, places, matrix.indptr), matrix.shape)
        normal = ordered.T @ ordered + sparse.diags_array(diagonal[self._order], format="csc")
        try:
            lu = splu(normal, "NATURAL", relax=1, panel_size=6, **_SYMMETRIC)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return None  # with a positive diagonal added, only overflow leads here
        return _Factorization(matrix, diagonal, lu)


_latest: list[Cholesky] = []


def solve_again(jacobian: Jacobian, *arguments: Any) -> np.ndarray:
    """`Cholesky.solve` for callers that can hold no object between solves. One is kept for them."""
    solver = next((x for x in _latest[:] if x.fits(jacobian.pattern)), None)
    _latest[:] = [solver := solver or Cholesky(jacobian.pattern)]
    return solver.solve(jacobian, *arguments)


def _as_csr(jacobian: Jacobian) -> Any:
    from scipy.sparse import csr_array

    blocks, columns = jacobian.blocks, jacobian.pattern.columns
    data = np.concatenate([block.ravel() for block in blocks], dtype=float)
    places = [np.repeat(at, x.shape[1], 0).ravel() for x, at in zip(blocks, columns, strict=True)]
    widths = np.repeat([0, *(x.shape[2] for x in blocks)], [1, *(x[..., 0].size for x in blocks)])
    starts = np.cumsum(widths, dtype=np.int32 if len(data) < 2**31 else np.int64)
    shape = len(starts) - 1, jacobian.pattern.size
    return csr_array((data, np.concatenate(places), starts), shape)


def _element_graph(pattern: Pattern) -> tuple[Any, np.ndarray]:
    """Which elements share a factor, leaving out the hubs, such as a bias that all rows share."""
    names, counts, _ = zip(*pattern.variables, strict=True)
    starts, count = dict(zip(names, np.cumsum([0, *counts]), strict=False)), sum(counts)
    pairs = [np.zeros((2, 0), int)]
    for group in zip(pattern.names, pattern.indices, strict=True):
        nodes = [starts[name] + index for name, index in zip(*group, strict=True)]
        pairs += map(np.stack, itertools.permutations(nodes, 2))
    first, second = np.concatenate(pairs, 1)
    hubs = np.diff(adjacency(first, second, count).indptr) > 10 * count**0.5
    ordinary = ~(hubs[first] | hubs[second])
    return adjacency(first[ordinary], second[ordinary], count), hubs


def _iterations_worth_trying(graph: Any) -> int:
    """Graphs with shortcuts everywhere fill in when factorised, but are well conditioned."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = graph.shape[0]
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths, links = np.zeros(count), graph.tocoo()
    np.maximum.at(widths, links.row, (place[links.row] - place[links.col]).astype(float))
    width = np.sqrt(np.mean(widths**2))
    # A planar graph is about √count wide, and factorises well at any size.
    return int(width) if width > max(_WIDE, 2 * count**0.5) else 0


def _elimination_order(pattern: Pattern, graph: Any, hubs: np.ndarray) -> np.ndarray:
    """The unknowns by minimum degree, with each element's together and the hubs last."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    # SciPy gives an ordering only with a factorisation, here of one number for each element.
    dominant = sparse.csc_array(sparse.diags_array(graph.sum(0) + 1.0) - graph)
    place = splu(dominant, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c + len(hubs) * hubs
    _, counts, sizes = zip(*pattern.variables, strict=True)
    return np.argsort(np.repeat(place, np.repeat(sizes, counts)), kind="stable")
