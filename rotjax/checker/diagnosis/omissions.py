"""Terms that are left out of a block, and known by their form."""

import itertools
from collections.abc import Iterable

import numpy as np

from rotjax.checker.diagnosis.causes import Suspects, suspect
from rotjax.checker.diagnosis.evidence import Evidence, precision
from rotjax.checker.diagnosis.quantities import Quantities
from rotjax.checker.diagnosis.slips import fitted_factor, is_plain
from rotjax.checker.spaces.matrices import on_host
from rotjax.geometry.algebra import hat


def plain_terms(block: Evidence) -> Suspects:
    """The identity, a cross product, or the term from normalising the result."""
    claim, truth, result = block.claim, block.truth, block.rows.numbers
    if truth.shape[0] == truth.shape[1] > 1:
        yield suspect("missing", truth - np.eye(len(truth)), "the identity term is missing")
        yield suspect("missing", (truth + truth.T) / 2, "a cross-product term v^× is missing")
    if result is not None and abs(np.linalg.norm(result) - 1) < 1e-3:
        along = np.outer(result, result) / (result @ result)
        advice = "the term −u uᵀ from normalising the result is missing"
        yield suspect("missing", truth + along @ claim, advice)


def chain_rule_terms(block: Evidence, neighbours: Iterable[Evidence]) -> Suspects:
    """A term that runs through another block of the Jacobian."""
    for other in neighbours:
        factor = fitted_factor(block.truth - block.claim, other.truth)
        if factor and not is_plain(other.truth) and np.linalg.matrix_rank(other.truth) > 1:
            advice = f"a term is missing, which is {factor:.4g} times the block {other.name}"
            yield suspect("missing", block.truth - factor * other.truth, advice)


def depth_term(block: Evidence, row: Iterable[Evidence]) -> Suspects:
    """The term of a projection x/z that comes from z. `row` holds the blocks of the same result.

    It has rank one, and the same direction in all blocks. Without it, each row of a block by the
    point or by the camera is orthogonal to the other's true row.
    """
    for other in row if len(block.truth) == 2 else ():
        gap = other.truth - other.claim
        if not (other.wrong.any(1).all() and gap.shape[1] == 3 and np.isfinite(gap).all()):
            continue
        crossed = np.abs(other.truth @ other.claim.T)
        if max(crossed[0, 1], crossed[1, 0]) < precision(block.eps) * crossed.max():
            direction = np.linalg.svd(gap)[0][:, :1]
            term = direction @ direction.T @ (block.truth - block.claim)
            advice = "the term from dividing by the depth is missing"
            yield suspect("missing", block.truth - term, advice)


def cross_products(block: Evidence, row: Iterable[Evidence], known: Quantities) -> Suspects:
    """A term A·v^× for a known vector, such as a lever arm or gravity, in any known frame."""
    if block.truth.shape[1] != 3:
        return
    frames = [np.eye(3), *(matrix for _, matrix in known.rotations)]
    gains = [x.truth for x in row if x is not block and x.truth.shape == block.truth.shape]
    gains = [x for x in gains if x.any()] + frames * (len(block.truth) == 3)
    for name, vector in known.vectors:
        crosses = [on_host(hat, frame @ vector) for frame in frames]
        for gain, cross in itertools.product(gains, crosses):
            if factor := fitted_factor(block.truth - block.claim, gain @ cross):
                advice = f"a term in {name}^× is missing, or is one too many"
                yield suspect("missing", block.truth - factor * gain @ cross, advice)
