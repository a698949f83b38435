"""A rotation or an adjoint that is left out of a product, put in, or inverted."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from rotjax.checker.diagnosis.causes import Suspects, suspect
from rotjax.checker.diagnosis.quantities import Named
from rotjax.checker.probe import Probe
from rotjax.checker.spaces.leaves import ArrayLeaf
from rotjax.checker.spaces.matrices import on_host
from rotjax.geometry.pose import Pose

_INVERTED = "the rotation of {} is mixed up with its inverse, R with C = Rᵀ"


def turned(truth: np.ndarray, rotations: Named) -> Suspects:
    """The block with its rows or its columns along the axes of another frame."""
    lefts, rights = ([("", np.eye(n))] + rotations * (n == 3) for n in truth.shape)
    for (left, a), (right, b) in list(itertools.product(lefts, rights))[1:]:
        sides = [
            f"{s} by the rotation of {x}" for s, x in (("rows", left), ("columns", right)) if x
        ]
        advice = f"it is in the wrong frame, which turns its {' and its '.join(sides)}"
        yield suspect("frame", a @ truth @ b, advice)
    for name, m in rotations:
        # Turning twice puts R in the place of Rᵀ at one end of the product.
        yield from (suspect("inverse", x, _INVERTED.format(name)) for x in _each_end(truth, m @ m))


def in_chain(truth: np.ndarray, rotations: Named) -> Suspects:
    """The same for the inner one of two rotations in a row, as a camera's mount is."""
    for (outer, a), (inner, b) in itertools.permutations(rotations, 2):
        for code, factor, advice in (
            ("frame", a @ b @ a.T, f"the rotation of {inner} is left out or put in"),
            ("inverse", a @ b @ b @ a.T, _INVERTED.format(inner)),
            ("frame", a @ b, f"the rotation between {outer} and {inner} is left out or put in"),
            ("inverse", a @ b @ a @ b, _INVERTED.format(f"{outer} and {inner} together")),
        ):
            yield from (suspect(code, x, advice) for x in _each_end(truth, factor))


def _each_end(truth: np.ndarray, factor: np.ndarray) -> Iterator[np.ndarray]:
    if truth.shape[0] == 3:
        yield factor @ truth
    if truth.shape[1] == 3:
        yield truth @ factor


def of_adjoints(probe: Probe, truth: np.ndarray, poses: Named) -> Suspects:
    """Mistakes in the adjoint with which the columns of a pose end."""
    pairs = zip(probe.inputs.leaves, probe.inputs.spans, strict=True)
    spans = [span for x, span in pairs if x.shape == (6,) and not isinstance(x, ArrayLeaf)]
    for name, pose in _relative(poses) if spans else ():
        adjoint = on_host(_adjoint, pose)
        undo, turning = np.linalg.inv(adjoint), np.kron(np.eye(2), pose[:3, :3])
        mistakes = (
            ("frame", np.eye(6), "is left out or put in"),
            ("inverse", undo, "is mixed up with its inverse"),
            ("transpose", adjoint.T, "is transposed"),
            ("missing", turning, "lacks its term t^× R"),
        )
        # A pose with a retract of its own may have its rotation first.
        for span, shift, (code, used, text) in itertools.product(spans, (0, 3), mistakes):
            matrix = truth.copy()
            matrix[:, span] = truth[:, span] @ np.roll(undo @ used, shift, (0, 1))
            yield suspect(code, matrix, f"the adjoint of {name} {text}")


def _relative(poses: Named) -> Iterator[tuple[str, np.ndarray]]:
    inverses = [(f"{name}⁻¹", np.linalg.inv(pose)) for name, pose in poses]
    yield from poses + inverses
    for i, j in itertools.permutations(range(len(poses)), 2):
        yield f"{inverses[i][0]}·{poses[j][0]}", inverses[i][1] @ poses[j][1]


def _adjoint(matrix: np.ndarray) -> jax.Array:
    return Pose.from_matrix(matrix).adjoint()
