"""Read a claimed Jacobian, in whichever layout it comes, as one matrix."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from rotjax.checker.probe import Probe, call
from rotjax.checker.spaces.leaves import MatrixEntriesLeaf, coarsest_eps
from rotjax.checker.spaces.matrices import block_diagonal
from rotjax.checker.spaces.trees import Tree, is_numbers


class Claim(NamedTuple):
    """A claim's arrays in float64, and the precision that they came in."""

    arrays: list[np.ndarray]
    eps: float

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(array.size for array in self.arrays)

    @property
    def shape(self) -> Any:
        """As given."""
        return self.arrays[0].shape if len(self.arrays) == 1 else [x.shape for x in self.arrays]


def evaluate(claimed: Any, probe: Probe) -> Claim:
    """The claim at the probe's point."""
    if callable(claimed):
        given = [leaf.value for leaf in probe.inputs.leaves]
        copies = (np.copy(x) if type(x) is np.ndarray else x for x in given)
        claimed = call(claimed, probe.arguments(probe.inputs.rebuild(copies)))
    leaves = jax.tree.leaves(claimed, is_leaf=lambda node: is_numbers(node, (list,)))
    leaves = [x.toarray() if hasattr(x, "toarray") else x for x in leaves]  # SciPy's sparse types
    if not leaves or not all(is_numbers(leaf, (list,)) for leaf in leaves):
        raise TypeError(
            "claimed must be real arrays, or a function that returns them, got "
            f"{type(claimed).__name__}"
        )
    return Claim([np.array(leaf, float) for leaf in leaves], coarsest_eps(leaves))


def as_matrix(claim: Claim, probe: Probe) -> np.ndarray | None:
    """The claim as a matrix. If no reading of it fits, that has the wrong shape or is None."""
    first, *others = claim.arrays
    matrix = _joined(claim, probe) if others else _reshaped(first, probe)
    if matrix is not None and matrix.shape[1] == probe.inputs.size:
        return along_rotations(matrix, probe)
    return matrix


def along_rotations(matrix: np.ndarray, probe: Probe) -> np.ndarray:
    """A matrix's nine parameters are constrained, so only changes along the rotations count."""
    matrix = matrix.copy()
    for leaf, span in zip(probe.inputs.leaves, probe.inputs.spans, strict=True):
        if isinstance(leaf, MatrixEntriesLeaf):
            matrix[:, span] = matrix[:, span] @ (2 * leaf.rates.T @ leaf.rates)
    return matrix


def shape_message(claim: Claim, probe: Probe) -> str:
    """What was expected of a claim that does not fit."""
    shape = (*probe.outputs.shape, *probe.inputs.shape)
    return f"claimed must have shape {shape} for wrt={probe.wrt!r}, got {claim.shape}"


def _reshaped(array: np.ndarray, probe: Probe) -> np.ndarray:
    rows, columns = probe.outputs.shape, probe.inputs.shape
    m, n = probe.outputs.size, probe.inputs.size
    if array.shape in ((*rows, *columns), (*rows, n)) or (array.size == m * n and 1 in (m, n)):
        return array.reshape(m, n)
    leaves = probe.inputs.leaves
    batch_axes = len(leaves[0].group.shape if len(leaves) == 1 and leaves[0].group else columns)
    for rank in range(1, min(len(rows), batch_axes) + 1):
        batch = rows[:rank]
        count = math.prod(batch)
        if batch == columns[:rank] == array.shape[:rank] and array.size * count == m * n:
            return block_diagonal(array.reshape(count, m // count, n // count))
    if array.ndim > 2 and array.shape[: len(rows)] == rows:
        return array.reshape(m, -1)
    return array.reshape(-1, array.shape[-1] if array.ndim else 1)


def _joined(claim: Claim, probe: Probe) -> np.ndarray | None:
    """One matrix from a grid of blocks, divided by leaves, by arguments, or not at all."""
    for heights, widths in itertools.product(*map(_divisions, (probe.outputs, probe.inputs))):
        shapes = list(itertools.product(heights, widths))
        if len(shapes) == len(claim.arrays) and all(map(_fills, claim.arrays, shapes)):
            blocks = iter(claim.arrays)
            return np.block([[next(blocks).reshape(m, n) for n in widths] for m in heights])
    return None


def _fills(block: np.ndarray, shape: tuple[int, int]) -> bool:
    """Whether a block's axes divide into these rows and columns; a transposed one's do not."""
    heights = [math.prod(block.shape[:k]) for k in range(block.ndim + 1)]
    return block.size == math.prod(shape) and (shape[0] in heights or 1 in shape)


def _divisions(tree: Tree) -> list[list[int]]:
    bands = [band.span.stop - band.span.start for band in tree.bands]
    return [[leaf.size for leaf in tree.leaves], tree.widths, [tree.size], bands]
