"""The normal equations on the host, by SciPy's sparse factorisation, in float64.

A factorisation costs as much as dozens of solves with it. So it is kept, and preconditions
conjugate gradients on later matrices for as long as those converge quickly.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from rotjax._numerics.linear import conjugate_gradients
from rotjax.solvers.graph import adjacency
from rotjax.solvers.sparsity import Jacobian, Pattern

_PATIENCE = 5  # iterations with an old factorisation, before a new one is the cheaper way
_WIDE = 150  # the bandwidth, in elements, beyond which a factorisation may cost more than it saves

# With pivots on the diagonal, LU is Cholesky's factorisation up to a scaling.
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class _Factorization(NamedTuple):
    matrix: Any
    diagonal: np.ndarray
    order: np.ndarray
    lu: Any

    def is_of(self, matrix: Any, diagonal: np.ndarray) -> bool:
        own, other = (self.diagonal, self.matrix.data), (diagonal, matrix.data)
        return all(map(np.array_equal, own, other))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        result = np.empty_like(vector)
        result[self.order] = self.lu.solve(vector[self.order])
        return result


class Cholesky:
    """Solves with Jacobians on one graph of elements, whatever their tangent sizes."""

    def __init__(self, pattern: Pattern) -> None:
        self._identity = _identity(pattern)
        self._graph, self._hubs = _element_graph(pattern)
        self._trials = _iterations_worth_trying(self._graph)
        self._kept: _Factorization | None = None

    def fits(self, pattern: Pattern) -> bool:
        """Whether this is the graph that was analysed."""
        return self._identity == _identity(pattern)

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
        if kept and reuse and len(kept.order) == len(target):
            x, done = iterate(kept.solve, tolerance, _PATIENCE)
            if done:
                return x
        if not (kept and kept.is_of(matrix, diagonal)):
            kept = self._kept = None  # so that two never take memory at once
            kept = self._kept = self._factorize(jacobian.pattern, matrix, diagonal)
        if kept is None:
            return np.full(target.shape, np.nan)
        if damping >= jacobian.least_damping:
            return kept.solve(target)
        return iterate(kept.solve, tolerance, _PATIENCE)[0]

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """Each element's turn to be eliminated: by minimum degree, with the hubs last."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        # SciPy gives an ordering only with a factorisation, here of one number for each element.
        dominant = sparse.csc_array(sparse.diags_array(self._graph.sum(0) + 1.0) - self._graph)
        return splu(dominant, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c + len(self._hubs) * self._hubs

    def _factorize(self, pattern: Pattern, matrix: Any, diagonal: Any) -> _Factorization | None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        _, counts, sizes = zip(*pattern.variables, strict=True)
        order = np.argsort(np.repeat(self._places, np.repeat(sizes, counts)), kind="stable")
        places = np.argsort(order).astype(matrix.indices.dtype)[matrix.indices]
        ordered = sparse.csr_array((matrix.data, places, matrix.indptr), matrix.shape)
        normal = ordered.T @ ordered + sparse.diags_array(diagonal[order], format="csc")
        try:
            lu = splu(normal, "NATURAL", relax=1, panel_size=6, **_SYMMETRIC)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return None  # with a positive diagonal added, only overflow leads here
        return _Factorization(matrix, diagonal, order, lu)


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


def _identity(pattern: Pattern) -> tuple:
    indices = [index.tobytes() for group in pattern.indices for index in group]
    return [variable[:2] for variable in pattern.variables], pattern.names, indices
