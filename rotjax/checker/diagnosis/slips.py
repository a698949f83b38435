"""Slips of arithmetic in one block: a sign, a factor, a transpose."""

from collections.abc import Iterator

import numpy as np

from rotjax.checker.diagnosis.causes import Cause, Suspect, Suspects, cause, suspect

UNITS = (2, 1 / 2, 180 / np.pi, np.pi / 180)


def whole(truth: np.ndarray) -> Suspects:
    """The slips that need no fitting."""
    yield suspect("sign", -truth)
    yield suspect("transpose", truth.T)
    for factor in UNITS:
        yield Suspect((cause("scale", factor=factor),), factor * truth)


def rescaled(claim: np.ndarray, truth: np.ndarray, numbers: dict[str, float]) -> Suspects:
    """The multiple of the truth that is nearest the claim. `numbers` are f's scalar arguments."""
    factor = fitted_factor(claim, truth)
    if factor is None:
        return
    size, sign = abs(factor), np.sign(factor)
    flipped = (cause("sign"),) * int(sign < 0)
    if abs(size - 1) < 3e-3:
        yield Suspect(flipped, sign * truth)
        return
    for unit in (unit for unit in UNITS if abs(size / unit - 1) < 3e-3):
        yield Suspect((*flipped, cause("scale", factor=sign * unit)), sign * unit * truth)
    named = _name_of(size, numbers)
    # Any one number is a multiple of any other, so a single entry needs a telling factor.
    several = (np.abs(truth) > 1e-3 * np.abs(truth).max()).sum() > 1
    if several or named or _is_round(size) or _is_round(1 / size):
        advice = f"it is {factor:.6g} times what it should be, so multiply it by {1 / factor:.6g}"
        yield Suspect((*flipped, cause("factor", advice + named, factor)), factor * truth)


def in_second_term(claim: np.ndarray, truth: np.ndarray, numbers: dict[str, float]) -> Suspects:
    """For a block 1 + A·dt: a sign or factor on A alone."""
    if truth.shape[0] == truth.shape[1] > 1:
        identity = np.eye(len(truth))
        for causes, term in rescaled(claim - identity, truth - identity, numbers):
            yield Suspect(tuple(_about("apart from the identity", causes)), identity + term)


def in_some_entries(
    claim: np.ndarray, truth: np.ndarray, wrong: np.ndarray, numbers: dict[str, float]
) -> Suspects:
    """One slip in just the wrong entries of a block."""
    where = f"in {wrong.sum()} of the block's {wrong.size} entries"
    yield suspect("missing", np.where(wrong, 0, truth), f"a term is missing {where}")
    for causes, entries in rescaled(claim * wrong, truth * wrong, numbers):
        # A hat matrix holds each number twice, so two entries are no more evidence than one.
        if wrong.sum() > 2 or all(item.code != "factor" for item in causes):
            yield Suspect(tuple(_about(where, causes)), np.where(wrong, entries, truth))


def row_by_row(claim: np.ndarray, truth: np.ndarray) -> Suspects:
    """A factor for each row, as focal lengths and weights are."""
    # A row with one entry fits any factor.
    entries = (np.abs(truth) > 1e-3 * np.abs(truth).max(1, keepdims=True)).sum(1)
    factors = [fitted_factor(*rows) for rows in zip(claim, truth, strict=True)]
    if entries.min() > 1 and None not in factors:
        listed = ", ".join(f"{factor:.6g}" for factor in factors)
        advice = f"its rows are {listed} times what they should be"
        yield suspect("factor", np.array(factors)[:, None] * truth, advice)


def is_plain(block: np.ndarray) -> bool:
    """Whether a block is a multiple of the identity, which matches too much to be evidence."""
    rest = block - block.flat[0] * np.eye(*block.shape)
    return bool(np.abs(rest).max() <= 1e-3 * np.abs(block).max())


def fitted_factor(claim: np.ndarray, truth: np.ndarray) -> float | None:
    """The claim over the truth by least squares, unless that is zero or undefined."""
    if claim.shape != truth.shape:
        return None
    factor = (claim * truth).sum() / (truth * truth).sum()
    return float(factor) if np.isfinite(factor) and factor else None


def _about(part: str, causes: tuple[Cause, ...]) -> Iterator[Cause]:
    return (item._replace(advice=f"{part}, {item.advice}") for item in causes)


def _is_round(number: float) -> bool:
    return abs(float(f"{number:.1g}") / number - 1) < 1e-5


def _name_of(factor: float, numbers: dict[str, float]) -> str:
    for name, value in numbers.items():
        for power, remark in ((-1, "is missing"), (1, "is one too many")):
            if value and abs(factor / abs(value) ** power - 1) < 1e-3:
                return f"; a factor {name} {remark}"
    return ""
