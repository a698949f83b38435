"""Find the mistakes that explain a wrong claim: one for the whole matrix, or each block's own."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from rotjax.checker.claims import along_rotations
from rotjax.checker.diagnosis import (
    exp_terms,
    frames,
    layouts,
    misreadings,
    omissions,
    quaternions,
    slips,
)
from rotjax.checker.diagnosis.causes import Cause, Suspect, Suspects, cause, merged, suspect
from rotjax.checker.diagnosis.evidence import Evidence, precision
from rotjax.checker.diagnosis.quantities import Quantities
from rotjax.checker.differences import Estimate
from rotjax.checker.probe import Probe

_MOST_BLOCKS = 60  # to explain one by one


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis:
    """A claim, the truth, and what is known of f. Costly suspects are only measured if needed."""

    probe: Probe
    claim: np.ndarray
    truth: Estimate
    wrong: np.ndarray
    allowed: np.ndarray
    steps: np.ndarray
    """A good finite-difference step for each column."""
    eps: float

    @functools.cached_property
    def blocks(self) -> list[Evidence]:
        """Row by row."""
        blocks = []
        for rows, columns in itertools.product(self.probe.outputs.bands, self.probe.inputs.bands):
            at = rows.span, columns.span
            matrices = self.claim[at], self.truth.value[at], self.wrong[at]
            blocks.append(Evidence(rows, columns, *matrices, self.truth.error[at].max(), self.eps))
        return blocks

    @functools.cached_property
    def _bad(self) -> list[Evidence]:
        return [block for block in self.blocks if block.wrong.any()]

    def by_block(self) -> list[list[Cause]]:
        """The causes of each of `blocks`; none for a right one, or where nothing explains it."""
        if not self._bad:
            return [[] for _ in self.blocks]
        if relaid := self._in_another_layout():
            return relaid
        shared = self._of_whole() if len(self._bad) > 1 or len(self.blocks) == 1 else []
        explained = self._bad if shared else self._bad[:_MOST_BLOCKS]
        found = {block: merged(shared or self._of_block(block)) for block in explained}
        return [found.get(block, []) for block in self.blocks]

    def of_other_shape(self) -> list[Cause]:
        """The mistakes that explain a claim whose shape is not the truth's."""
        limit = precision(self.eps) * np.abs(self.claim).max()
        singles = [*slips.whole(self.truth.value), *self._conventions]
        for suspects in (singles, _slipped(singles)):
            fitting = (s for s in suspects if s.matrix.shape == self.claim.shape)
            found = [s.causes for s in fitting if np.abs(s.matrix - self.claim).max() < limit]
            if found:
                return merged(itertools.chain(*found) if suspects is singles else found[0])
        return []

    def _in_another_layout(self) -> list[list[Cause]] | None:
        """If another order of the blocks mends half of the wrong ones, the rest are read in it."""
        readings = []
        for mistake, rows, columns in layouts.conventions(self.probe):
            claim = self.claim[np.ix_(np.argsort(rows), np.argsort(columns))]
            wrong = ~self.truth.covers(claim, self.allowed)
            readings.append((mistake, dataclasses.replace(self, claim=claim, wrong=wrong)))
        if not readings:
            return None
        mistake, other = min(readings, key=lambda reading: len(reading[1]._bad))
        if 2 * len(other._bad) > len(self._bad):
            return None
        return [
            merged([mistake, *causes]) if block.wrong.any() or causes else []
            for block, causes in zip(self.blocks, other.by_block(), strict=True)
        ]

    def _of_whole(self) -> list[Cause]:
        """Every single mistake that gives the whole claim."""
        truth = self.truth.value
        swaps = (
            Suspect((mistake,), truth[np.ix_(rows, columns)])
            for mistake, rows, columns in layouts.swaps(self.probe)
        )
        suspects = [
            *slips.whole(truth),
            *self._conventions,
            *self._twists,
            *itertools.islice(self._giving(swaps), 1),
        ]
        if len(self.blocks) > 1:
            found = [*self._giving(suspects)] or [*self._giving(self._adjoints)][:1]
            return [item for causes, _ in found for item in causes]
        (block,) = self.blocks
        named = (
            s for s in self._exp_terms(block) if s.causes[0].code in ("left_right", "identity")
        )
        return block.alternatives([*suspects, *named]) if block.claim.any() else []

    def _giving(self, suspects: Iterable[Suspect]) -> Suspects:
        """Those that reproduce the wrong blocks and leave the right ones alone."""
        slack = 10 * self.allowed
        for item in suspects:
            if item.matrix.shape == self.claim.shape and all(
                block.misfit(item.matrix[block.place])
                <= block.limit + (0 if block.wrong.any() else slack[block.place].max())
                for block in itertools.chain(self._bad, self.blocks)
            ):
                yield item

    def _of_block(self, block: Evidence) -> list[Cause]:
        """The simplest explanation first: the more a suspect can fit, the later it is tried."""
        if not np.isfinite(block.claim).all():
            return []
        found = next(filter(None, self._explanations(block)), [])
        if found or not (constrained := block.along_constraint()):
            return found
        found = next(filter(None, self._explanations(constrained)), [])
        advice = "beyond that, it differs only across the unit sphere or the rotations"
        return found and [*found, cause("constraint", advice)]

    def _explanations(self, block: Evidence) -> Iterator[list[Cause]]:
        claim, truth, known = block.claim, block.truth, self._known
        yield block.simplest(self._misplaced(block))
        if not claim.any():
            size = np.abs(truth).max()
            yield [cause("missing", f"the block is left at zero, but its entries reach {size:.3g}")]
        if not (np.abs(truth) > block.noise).any():
            yield block.alternatives(self._parts(block, self._conventions))
            return
        yield block.simplest(slips.rescaled(claim, truth, known.numbers))
        if block.projector is None and (constrained := block.along_constraint()):
            limit = min(block.limit, 10 * self.allowed[block.place].max())
            yield [cause("constraint")] if constrained.misfit(truth) <= limit else []
        of_exp = [*self._exp_terms(block), *self._parts(block, self._twists)]
        yield block.simplest(of_exp)
        conventions = [suspect("transpose", truth.T), *self._parts(block, self._conventions)]
        conventions += quaternions.scalar_moved(truth)
        conventions += quaternions.product_reversed(truth, known.rotations)
        yield block.alternatives(conventions)
        yield block.simplest(omissions.plain_terms(block))
        yield block.simplest(slips.in_second_term(claim, truth, known.numbers))
        turned = list(frames.turned(truth, known.rotations))
        yield block.simplest(turned)
        if reading := exp_terms.read(truth, block.noise, self._is_transition(block)):
            yield block.simplest(exp_terms.of_reading(reading))
            yield block.simplest(exp_terms.rescaled_turn(reading, known.numbers))
        yield exp_terms.inner_identity(claim, truth, block.noise)
        yield block.simplest(slips.in_some_entries(claim, truth, block.wrong, known.numbers))
        row = [other for other in self.blocks if other.rows is block.rows]
        yield block.simplest(omissions.depth_term(block, row))
        yield block.simplest(self._parts(block, self._omitted_inputs))
        yield block.simplest(self._copied(block))
        yield block.simplest(omissions.chain_rule_terms(block, self._neighbours(block)))
        yield block.simplest(frames.in_chain(truth, known.rotations))
        yield block.simplest(self._parts(block, self._adjoints))
        yield block.simplest(self._pairs(block, of_exp + conventions))
        yield block.simplest(self._pairs(block, turned))
        # These are so many, or have so much to fit, that a loose match could be chance.
        strict = dataclasses.replace(block, remainder=2e-3)
        yield strict.simplest(omissions.cross_products(block, row, known))
        yield strict.simplest(slips.row_by_row(claim, truth))

    def _pairs(self, block: Evidence, firsts: Iterable[Suspect]) -> Suspects:
        """Each of some mistakes, with one slip on top."""
        for first, matrix in firsts:
            if matrix.shape != block.claim.shape or not np.isfinite(matrix).all():
                continue
            # A mistake that changes nothing would only ride along with the slip.
            if np.abs(matrix - block.truth).max() <= 10 * block.noise:
                continue
            seconds = [*slips.rescaled(block.claim, matrix, self._known.numbers)]
            seconds += slips.in_second_term(block.claim, matrix, self._known.numbers)
            seconds += [suspect("transpose", matrix.T), *quaternions.scalar_moved(matrix)]
            for second, slipped in seconds:
                if second and second[0].code != first[0].code:
                    yield Suspect(first + second, slipped)

    def _misplaced(self, block: Evidence) -> Suspects:
        # Two blocks that differ in sign alone, as those of a difference do, are no swap.
        for other in self._bad if block.misfit(-block.truth) > block.limit else ():
            if other is not block and other.misfit(block.truth) <= other.limit:
                yield suspect("swapped", other.truth, f"it is swapped with {other.name}")
            if _are_mirrored(block, other) and other.misfit(block.truth.T) <= other.limit:
                advice = f"it is swapped with {other.name}, across the diagonal"
                yield suspect("swapped", other.truth.T, advice)

    def _copied(self, block: Evidence) -> Suspects:
        for other in self._neighbours(block):
            if not slips.is_plain(other.truth):
                advice = f"it holds the block that belongs at {other.name}"
                yield suspect("swapped", other.truth, advice)

    def _neighbours(self, block: Evidence) -> Iterator[Evidence]:
        """The other blocks of the same shape in its row and its column."""
        for other in self.blocks:
            in_line = (other.rows is block.rows) != (other.columns is block.columns)
            if in_line and other.truth.shape == block.truth.shape:
                yield other

    def _is_transition(self, block: Evidence) -> bool:
        """Whether a block carries a rotation's error forward, and so may be Exp of a step."""
        rows, columns = block.rows, block.columns
        on_diagonal = rows.span == columns.span and len(self.claim) == self.claim.shape[1] > 3
        return on_diagonal or (rows.numbers is None and columns.numbers is None)

    def _exp_terms(self, block: Evidence) -> Suspects:
        """Log in the block's result, Exp of its argument, or the block itself as one of them."""
        rows, columns, transition = block.rows, block.columns, self._is_transition(block)
        reading = exp_terms.read(block.truth, block.noise, transition)
        # Elsewhere a rotation matrix is more likely an attitude, whose loss is a wrong frame.
        if reading and (transition or reading.kind != "exp"):
            yield from exp_terms.of_reading(reading)
        if rows.numbers is not None and len(rows.numbers) == 3:
            for turn in (rows.numbers, -rows.numbers):
                yield from exp_terms.in_product(block.truth, turn, "left", True)
        if columns.numbers is not None and len(columns.numbers) == 3:
            turns = [*exp_terms.argument_turns(columns.numbers, self._known), *self._hidden(block)]
            for turn in (sign * turn for turn in turns for sign in (1, -1)):
                yield from exp_terms.in_product(block.truth, turn, "right", False)

    def _hidden(self, block: Evidence) -> Iterator[np.ndarray]:
        """The turns of Exp that show in the block's column, perhaps behind a known rotation."""
        factors = [np.eye(3), *(matrix for _, matrix in self._known.rotations)]
        for other in self.blocks:
            if other.columns is block.columns and other.truth.shape == (3, 3):
                for factor in factors:
                    reading = exp_terms.read(factor @ other.truth, 2 * other.noise, True)
                    if reading and reading.kind == "jacobian":
                        yield reading.turn

    def _parts(self, block: Evidence, suspects: list[Suspect]) -> list[Suspect]:
        shape = self.claim.shape
        return [Suspect(causes, m[block.place]) for causes, m in suspects if m.shape == shape]

    @functools.cached_property
    def _conventions(self) -> list[Suspect]:
        probe, truth = self.probe, self.truth.value
        suspects = misreadings.conventions(probe, truth, self.steps)
        return [
            Suspect(causes, along_rotations(m, probe) if m.shape == truth.shape else m)
            for causes, m in suspects
        ]

    @functools.cached_property
    def _twists(self) -> list[Suspect]:
        return list(exp_terms.of_twists(self.probe, self.truth.value))

    @functools.cached_property
    def _adjoints(self) -> list[Suspect]:
        return list(frames.of_adjoints(self.probe, self.truth.value, self._known.poses))

    @functools.cached_property
    def _omitted_inputs(self) -> list[Suspect]:
        return list(misreadings.omitted_inputs(self.probe, self.steps))

    @functools.cached_property
    def _known(self) -> Quantities:
        return Quantities(self.probe)


def _are_mirrored(a: Evidence, b: Evidence) -> bool:
    return a is not b and a.place == b.place[::-1]


def _slipped(suspects: list[Suspect]) -> Suspects:
    for first, matrix in suspects:
        yield from (Suspect(first + second, slipped) for second, slipped in slips.whole(matrix))
