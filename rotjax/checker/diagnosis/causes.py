"""The usual mistakes in a hand-derived Jacobian: their codes, and what to tell the user."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

ADVICE = {
    "sign": "the sign is flipped; remember that v^× u = −u^× v",
    "transpose": "it is transposed; rows belong to the result and columns to the argument",
    "frame": "a rotation is perturbed in the wrong frame, R·Exp(δ) (body) or Exp(δ)·R (world)",
    "scale": "it is off by a factor of 2 (half angles) or of 180/π (degrees)",
    "rate_matrix": "the rate matrix S, with ω = S θ̇, is left out, put in, or inverted",
    "inverse": "a rotation is mixed up with its inverse, R (body to world) with C = Rᵀ",
    "order": "the order of a quaternion (wxyz, xyzw) or of Euler angles is mixed up",
    "factor": "it is off by a constant factor",
    "missing": "a term is missing",
    "swapped": "blocks are swapped",
    "left_right": "the left Jacobian of Exp or Log stands in for the right one, or the reverse",
    "identity": "the identity stands in for a Jacobian of Exp or Log",
    "jpl": "it is written for JPL quaternions where f uses Hamilton's, or the reverse",
    "constraint": (
        "it is right along the unit sphere (for a matrix, along the rotations) and differs only "
        "across it, which does not matter if the argument is kept normalised"
    ),
}
# Where both explain the same numbers, the first is a special case and is filed under the second.
_SPECIAL_CASES = [
    ("left_right", "frame"),
    ("identity", "rate_matrix"),
    ("jpl", "inverse"),
    ("jpl", "frame"),
]


class Cause(NamedTuple):
    """One mistake."""

    code: str
    advice: str
    factor: float | None = None
    """The claim over the truth, if that is the mistake."""


class Suspect(NamedTuple):
    """The matrix that some mistakes would produce."""

    causes: tuple[Cause, ...]
    matrix: np.ndarray


Suspects = Iterator[Suspect]


def cause(code: str, advice: str = "", factor: float | None = None) -> Cause:
    """A mistake, with its code's usual advice unless there is better."""
    return Cause(code, advice or ADVICE[code], factor)


def suspect(code: str, matrix: np.ndarray, advice: str = "") -> Suspect:
    """The matrix that one mistake would produce."""
    return Suspect((cause(code, advice),), matrix)


def merged(causes: Iterable[Cause]) -> list[Cause]:
    """One cause for each code, in the order of `ADVICE`."""
    found: dict[str, Cause] = {}
    for item in causes:
        found.setdefault(item.code, item)
    for special, general in _SPECIAL_CASES:
        if special in found and general in found:
            advice = f"{found.pop(special).advice}; put another way, {found[general].advice}"
            found[general] = Cause(general, advice)
    return [found[code] for code in ADVICE if code in found]
