"""The text of a report."""

from collections.abc import Sequence

import numpy as np

from rotjax.checker.report import Block
from rotjax.checker.verdict import Comparison

AUTODIFF_NOTES = {
    "agrees": [],
    "unavailable": ["JAX cannot trace f, so only finite differences were used, and no autodiff."],
    "disagrees": [
        "Warning: autodiff disagrees with the finite differences beyond their error bar, so these "
        "were used. Look in f for a formula that cancels or branches here, a NaN in an unused "
        "branch, a stop_gradient, or a wrong custom_jvp or custom_vjp."
    ],
}
_MOST_COLUMNS, _MOST_LISTED = 8, 12


def describe(
    wrt: str, claim: np.ndarray, comparison: Comparison, blocks: Sequence[Block]
) -> list[str]:
    """The lines that give the verdict and its grounds."""
    if comparison.verdict == "right":
        gap = np.abs(claim - comparison.truth.value).max()
        heading = f"The Jacobian is right (wrt={wrt!r}): its largest error is {gap:.2g}."
        return [heading, *_faint(claim, comparison, blocks)]
    if comparison.verdict == "undecided":
        heading = f"The Jacobian could not be checked, so it is undecided: {comparison.reason}"
        return [heading, *_table(blocks)]
    lines = [f"The Jacobian is wrong (wrt={wrt!r}).", *_table(blocks), *_worst(claim, comparison)]
    groups: dict[tuple, list[str]] = {}
    for block in (block for block in blocks if block.verdict == "wrong"):
        groups.setdefault((block.diagnosis, block.advice), []).append(block.name)
    for (codes, advice), names in list(groups.items())[:_MOST_LISTED]:
        if len(blocks) == 1:
            lines += mistakes(codes, advice)
        else:
            more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
            lines += [f"In {', '.join(names[:_MOST_LISTED])}{more}:"]
            lines += [f"  {line}" for line in mistakes(codes, advice)]
    return lines


def mistakes(codes: Sequence[str], advice: Sequence[str]) -> list[str]:
    """A line for each cause."""
    lines = [f"Likely mistake ({code}): {text}." for code, text in zip(codes, advice, strict=True)]
    return lines or ["None of the usual mistakes explains it."]


def _faint(claim: np.ndarray, comparison: Comparison, blocks: Sequence[Block]) -> list[str]:
    """A warning about blocks that matter little to the whole, but could be far off unnoticed."""
    names = []
    for block in blocks:
        place = block.rows, block.columns
        size = np.abs(claim[place]).max()
        if 1e-9 * np.abs(claim).max() < size < 10 * comparison.truth.error[place].max():
            names.append(block.name)
    listed = ", ".join(names[:_MOST_LISTED])
    return [f"Too small beside f's rounding to be checked to 10%: {listed}."] * bool(names)


def _table(blocks: Sequence[Block]) -> list[str]:
    """A row for each leaf of the result and a column for each leaf of the argument."""
    width = sum(block.rows == blocks[0].rows for block in blocks)
    if len(blocks) == 1 or width > _MOST_COLUMNS or len(blocks) > 2 * _MOST_COLUMNS * width:
        return []
    cells = [["", *(block.argument for block in blocks[:width])]]
    for start in range(0, len(blocks), width):
        cells.append([blocks[start].result, *(b.label for b in blocks[start : start + width])])
    sizes = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, sizes))).rstrip() for row in cells]


def _worst(claim: np.ndarray, comparison: Comparison) -> list[str]:
    expected, wrong = comparison.truth.value, comparison.wrong
    gaps = np.nan_to_num(np.abs(claim - expected), nan=np.inf)[wrong]
    return [f"{len(gaps)} of {wrong.size} entries differ. The worst:"] + [
        f"  [{i}, {j}]  claimed {claim[i, j]:< 14.7g} expected {expected[i, j]: .7g}"
        for i, j in np.argwhere(wrong)[np.argsort(-gaps)[:5]]
    ]
