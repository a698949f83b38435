"""Check a claim at all the hard points."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rotjax.checker import branches, claims, verdict
from rotjax.checker.examination import Examination
from rotjax.checker.hard_points import GIVEN, hard_points
from rotjax.checker.probe import Probe
from rotjax.checker.report import JacobianReport
from rotjax.checker.spaces.leaves import ArrayLeaf

_HEADINGS = {
    "wrong": "Wrong at",
    "branch": "Undecided, because f's slope there is not that of its surroundings, at",
    "hole": "Undecided, because f fails there or has not the value of its surroundings, at",
    "undecided": "Passed over, because f is not defined, not smooth or too coarsely rounded, at",
}
_FAULTS_OF_F = {"branch": verdict.BRANCH, "hole": verdict.HOLE}
_RUNGS = slice(6, 22)  # of the rays: from 0.2 to 1e-3, where a cancelling formula still holds


def check_everywhere(given: Examination, claimed: Callable[..., Any]) -> JacobianReport:
    """The report of the first point that fails, or else the given one's, and a list of all."""
    if not given.fits:
        return given.report()
    probes = dict(_probes(given.probe))
    examined = {GIVEN: given, **{name: _examine(p, claimed) for name, p in probes.items()}}
    outcomes = {name: _outcome(examination) for name, examination in examined.items()}
    for name, probe in probes.items():
        if outcomes[name] == "undecided" and _has_hole(probe):
            outcomes[name] = "hole"
    failed = [n for kind in ("wrong", *_FAULTS_OF_F) for n in outcomes if outcomes[n] == kind]
    shown = failed[0] if failed else GIVEN
    report = (examined[shown] or given).report()
    if reason := _FAULTS_OF_F.get(outcomes[shown]):
        report = dataclasses.replace(report, ok=False, undecided=reason, _text=reason)
    right = sum(outcome == "right" for outcome in outcomes.values())
    lines = [f"The Jacobian is right at {right} of {len(outcomes)} points."]
    for kind, heading in _HEADINGS.items():
        if names := [name for name, outcome in outcomes.items() if outcome == kind]:
            lines.append(f"{heading}: {', '.join(names)}.")
    return dataclasses.replace(
        report,
        _text="\n".join([*lines, f"At {shown}:", str(report)]),
        points=tuple((n, "undecided" if x in _FAULTS_OF_F else x) for n, x in outcomes.items()),
    )


def _probes(probe: Probe) -> Iterator[tuple[str, Probe]]:
    leaves = probe.inputs.leaves
    turning = [i for i, leaf in enumerate(leaves) if not isinstance(leaf, ArrayLeaf) or leaf.form]
    _, identity, *_ = points = list(hard_points(probe.inputs))
    for name, values, _ in points[1:]:
        yield name, probe.at(values)
        # Equal rotations would leave the relative one at the identity throughout.
        if len(turning) > 1 and name != identity.name:
            first = {turning[0]: identity.values[turning[0]]}
            yield f"{name}, relative", probe.at(values | first)


def _examine(probe: Probe, claimed: Callable[..., Any]) -> Examination | None:
    """None where f refuses the point. A claim that fails where f does not is not finite there."""
    try:
        shape = probe.outputs.size, probe.inputs.size
        probe.centre()
    except Exception:
        return None
    try:
        claim = claims.evaluate(claimed, probe)
    except Exception:
        claim = claims.Claim([np.full(shape, np.nan)], probe.eps)
    examination = Examination(probe, claim)
    return examination if examination.fits else None


def _has_hole(probe: Probe) -> bool:
    """As sin θ/θ has at zero. A kink or a jump is part of a function, but a hole is a fault."""
    with contextlib.suppress(Exception):  # f may refuse the surroundings too
        inputs = probe.inputs
        offsets = branches.rays(inputs.size, max(leaf.eps for leaf in inputs.leaves))[:, _RUNGS]
        # Rotations in the result are measured from a neighbour's, since the centre's may be NaN.
        pairs = enumerate(zip(inputs.leaves, inputs.spans, strict=True))
        beside = probe.at({i: leaf.retract(offsets[0, -1, 0, span]) for i, (leaf, span) in pairs})
        around = np.apply_along_axis(beside.value_after, -1, offsets, probe)
        centre = beside.value_after(np.zeros(inputs.size), probe)
        return branches.is_hole(centre, around, beside.eps)
    return False


def _outcome(examination: Examination | None) -> str:
    if examination is None:
        return "undecided"
    comparison = examination.comparison
    if comparison.verdict == "undecided":
        return "branch" if comparison.reason == verdict.BRANCH else "undecided"
    branching = verdict.has_branch(examination.reference, comparison.allowed).any()
    return "branch" if branching and comparison.verdict == "right" else comparison.verdict
