"""The normal equations on the host, by SciPy's sparse factorisation, in float64.

A factorisation costs as much as dozens of solves with it. So it is kept, and preconditions
conjugate gradients on later matrices for as long as those converge quickly.
"""

import functools
import itertools
import math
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
    blocks: tuple
    diagonal: np.ndarray
    order: np.ndarray
    lu: Any

    def is_of(self, blocks: tuple, diagonal: np.ndarray) -> bool:
        return all(map(np.array_equal, (self.diagonal, *self.blocks), (diagonal, *blocks)))

    def solve(self, target: np.ndarray) -> np.ndarray:
        result = np.empty_like(target)
        # The matrix is symmetric, and SuperLU's transposed solve is the quicker for one column.
        result[self.order] = self.lu.solve(target[self.order], "T" if target.ndim == 1 else "N")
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
        """(JᵀJ + damping·units²)⁻¹·target, for a vector or columns.

        With `reuse`, any kept factorisation is tried first.
        """
        if not target.any():
            return np.zeros(target.shape)
        squares, target = np.asarray(jacobian.units, float) ** 2, np.asarray(target, float)
        if not np.isfinite(squares.sum() + target.sum() + damping):
            return np.full(target.shape, np.nan)
        kept, diagonal = self._kept, max(damping, jacobian.least_damping) * squares
        squares = squares.reshape(-1, *[1] * (target.ndim - 1))

        def iterate(precondition: Any, tolerance: float, limit: int) -> tuple[np.ndarray, bool]:
            matrix, springs = _as_sparse(jacobian, _tile_width(jacobian.pattern)), damping * squares
            transposed = matrix.T

            def multiply(x: np.ndarray) -> np.ndarray:
                return transposed @ (matrix @ x) + springs * x

            return conjugate_gradients(multiply, precondition, target, tolerance, limit)

        if self._trials:
            # A small remainder says less about the error than it does after a factorisation.
            x, done = iterate(lambda rest: rest / squares, min(tolerance, 1e-5), self._trials)
            if done:
                return x
            self._trials = 0
        if not (kept and kept.is_of(jacobian.blocks, diagonal)):
            if kept and reuse and len(kept.order) == len(target):
                x, done = iterate(kept.solve, tolerance, _PATIENCE)
                if done:
                    return x
            kept = self._kept = None  # so that two never take memory at once
            kept = self._kept = self._factorize(jacobian, diagonal)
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

    def _factorize(self, jacobian: Jacobian, diagonal: np.ndarray) -> _Factorization | None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        pattern, width = jacobian.pattern, _tile_width(jacobian.pattern)
        _, counts, sizes = zip(*pattern.variables, strict=True)
        order = np.argsort(np.repeat(self._places, np.repeat(sizes, counts)), kind="stable")
        matrix = _as_sparse(jacobian, width, np.argsort(order[::width]))
        springs = diagonal[order].reshape(-1, width, 1) * np.eye(width)
        strips = np.arange(len(springs) + 1, dtype=np.int32)
        normal = matrix.T @ matrix + sparse.bsr_array((springs, strips[:-1], strips))
        normal.sort_indices()
        normal = normal.tocsr().T  # by columns, since it is symmetric
        try:
            lu = splu(normal, "NATURAL", relax=1, panel_size=6, **_SYMMETRIC)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return None  # with a positive diagonal added, only overflow leads here
        return _Factorization(tuple(map(np.array, jacobian.blocks)), diagonal, order, lu)


_latest: list[Cholesky] = []


def solve_again(jacobian: Jacobian, *arguments: Any) -> np.ndarray:
    """`Cholesky.solve` for callers that can hold no object between solves. One is kept for them."""
    solver = next((x for x in _latest[:] if x.fits(jacobian.pattern)), None)
    _latest[:] = [solver := solver or Cholesky(jacobian.pattern)]
    return solver.solve(jacobian, *arguments)


def _as_sparse(jacobian: Jacobian, width: int, places: np.ndarray | None = None) -> Any:
    """J in tiles of `width` columns. Each such strip of columns may move to one of the `places`."""
    from scipy.sparse import bsr_array

    height = math.gcd(*(block.shape[1] for block in jacobian.blocks))
    tiles, strips, counts = [], [], [np.zeros(1, int)]
    for block, columns in zip(jacobian.blocks, jacobian.pattern.columns, strict=True):
        down, across = block.shape[1] // height, block.shape[2] // width
        tiles.append(block.reshape(-1, height, across, width).swapaxes(1, 2).ravel())
        strips.append(np.repeat(columns[:, ::width] // width, down, 0).ravel())
        counts.append(np.full(len(block) * down, across))
    data = np.concatenate(tiles, dtype=float).reshape(-1, height, width)
    index = np.int32 if data.size < 2**31 else np.int64
    starts, indices = np.cumsum(np.concatenate(counts), dtype=index), np.concatenate(strips)
    indices = indices if places is None else places.astype(index)[indices]
    return bsr_array((data, indices, starts), (height * (len(starts) - 1), jacobian.pattern.size))


def _tile_width(pattern: Pattern) -> int:
    return math.gcd(*(size for *_, size in pattern.variables))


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

    if (count := graph.shape[0]) <= _WIDE:
        return 0
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths, links = np.zeros(count), graph.tocoo()
    np.maximum.at(widths, links.row, (place[links.row] - place[links.col]).astype(float))
    width = np.sqrt(np.mean(widths**2))
    # A planar graph is about √count wide, and factorises well at any size.
    return int(width) if width > max(_WIDE, 2 * count**0.5) else 0


def _identity(pattern: Pattern) -> tuple:
    indices = [index.tobytes() for group in pattern.indices for index in group]
    return [variable[:2] for variable in pattern.variables], pattern.names, indices
