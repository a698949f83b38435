"""One claim at one point: measure the truth, compare, and explain."""

import dataclasses
import functools
from typing import Any

import numpy as np

from rotjax.checker import claims, declarations, reference, verdict, wording
from rotjax.checker.diagnosis.causes import ADVICE, Cause
from rotjax.checker.diagnosis.evidence import Evidence
from rotjax.checker.diagnosis.search import Diagnosis
from rotjax.checker.probe import Probe
from rotjax.checker.report import Block, JacobianReport


@dataclasses.dataclass(frozen=True, eq=False)
class Examination:
    """The verdict is cheap. Only `report` goes on to look for the causes."""

    probe: Probe
    claim: claims.Claim

    @functools.cached_property
    def matrix(self) -> np.ndarray | None:
        """The claim as `claims.as_matrix` reads it."""
        return claims.as_matrix(self.claim, self.probe)

    @property
    def fits(self) -> bool:
        """Whether the claim has the Jacobian's shape."""
        shape = self.probe.outputs.size, self.probe.inputs.size
        return self.matrix is not None and self.matrix.shape == shape

    @property
    def eps(self) -> float:
        """The coarsest precision among the argument, the result and the claim."""
        return max(self.probe.eps, self.claim.eps)

    @functools.cached_property
    def reference(self) -> reference.Reference:
        """The true Jacobian."""
        return reference.measure(self.probe)

    @functools.cached_property
    def comparison(self) -> verdict.Comparison:
        """Of a claim that fits."""
        assert self.matrix is not None
        return verdict.compare(self.probe, self.reference, self.matrix, self.eps)

    def report(self) -> JacobianReport:
        """The verdict with its causes. Raises ValueError for a shape that nothing explains."""
        if self.matrix is None or not self.fits:
            return self._of_other_shape()
        comparison = self.comparison
        # A claim for a tangent can have the size of one block for each element of a batch.
        if comparison.verdict != "right" and (hint := declarations.advice(self.probe, self.claim)):
            raise ValueError(f"{claims.shape_message(self.claim, self.probe)}. {hint}")
        diagnosis = self._diagnosis(comparison.truth, comparison.wrong, comparison.allowed)
        pairs = zip(diagnosis.blocks, diagnosis.by_block(), strict=True)
        blocks = tuple(self._block(*pair) for pair in pairs)
        lines = wording.describe(self.probe.wrt, self.matrix, comparison, blocks)
        codes = {code for block in blocks for code in block.diagnosis}
        return self._report(
            lines,
            ok=comparison.verdict == "right",
            max_error=float(np.abs(self.matrix - comparison.truth.value).max()),
            diagnosis=tuple(code for code in ADVICE if code in codes),
            expected=comparison.truth.value,
            blocks=blocks,
            undecided=comparison.reason if comparison.verdict == "undecided" else "",
        )

    def _of_other_shape(self) -> JacobianReport:
        message = claims.shape_message(self.claim, self.probe)
        hint = declarations.advice(self.probe, self.claim)
        message += f". {hint}" if hint else ""
        if self.matrix is None or not self.matrix.size:
            raise ValueError(message)
        truth = self.reference.truth
        everywhere = np.ones(truth.value.shape, bool)
        causes = self._diagnosis(truth, everywhere, truth.error).of_other_shape()
        if not causes:
            raise ValueError(message)
        codes, advice, _ = zip(*causes, strict=True)
        heading = f"The Jacobian is wrong (wrt={self.probe.wrt!r})."
        lines = [heading, message, *wording.mistakes(codes, advice)]
        return self._report(
            lines, ok=False, max_error=np.inf, diagnosis=codes, expected=truth.value
        )

    def _diagnosis(self, truth: Any, wrong: np.ndarray, allowed: np.ndarray) -> Diagnosis:
        assert self.matrix is not None
        steps = self.reference.slopes.step.min(0)
        return Diagnosis(self.probe, self.matrix, truth, wrong, allowed, steps, self.eps)

    def _block(self, evidence: Evidence, causes: list[Cause]) -> Block:
        undecided = self.comparison.undecided[evidence.place]
        return Block(
            result=evidence.rows.name,
            argument=evidence.columns.name,
            rows=evidence.rows.span,
            columns=evidence.columns.span,
            verdict="wrong" if causes else verdict.verdict_of(evidence.wrong, undecided),
            max_error=float(np.abs(evidence.claim - evidence.truth).max()),
            diagnosis=tuple(item.code for item in causes),
            factor=next((float(item.factor) for item in causes if item.factor), None),
            advice=tuple(item.advice for item in causes),
        )

    def _report(self, lines: list[str], **fields: Any) -> JacobianReport:
        assert self.matrix is not None
        autodiff = self.reference.autodiff
        text = "\n".join(lines + wording.AUTODIFF_NOTES[autodiff])
        return JacobianReport(autodiff=autodiff, claimed=self.matrix, _text=text, **fields)
