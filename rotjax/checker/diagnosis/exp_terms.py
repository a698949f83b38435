"""Mistakes with Exp, Log and their Jacobians: the wrong side, the identity, a series cut short.

These need the rotation vector φ at which the Jacobian is taken. It is a result of f, a product of
its arguments, or hidden inside f and read back from a block of the true Jacobian.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rotjax.checker.diagnosis.causes import ADVICE, Cause, Suspects, cause, suspect
from rotjax.checker.diagnosis.quantities import Quantities
from rotjax.checker.diagnosis.slips import UNITS
from rotjax.checker.probe import Probe
from rotjax.checker.spaces.leaves import ArrayLeaf
from rotjax.checker.spaces.matrices import on_host
from rotjax.geometry.algebra import hat, left_jacobian, vee
from rotjax.geometry.pose import Pose

_MOST_NUMBERS = 4  # to try as the time step in φ


class Reading(NamedTuple):
    """A block as gain·Exp(φ), gain·J_l(φ) or gain·J_l⁻¹(φ)."""

    kind: str
    gain: float
    turn: np.ndarray


def read(block: np.ndarray, error: float, transition: bool) -> Reading | None:
    """The form that a 3×3 block has. The three part only at second order in φ.

    Where `error` hides that order, a block on a transition matrix's diagonal is taken for Exp.
    """
    if block.shape != (3, 3):
        return None
    skew = on_host(vee, block)
    sine = np.linalg.norm(skew)
    if not sine > 20 * error:
        return None
    axis = skew / sine
    gain = axis @ block @ axis
    turn = axis * np.angle(((np.trace(block) - gain) / 2 + 1j * sine) / gain)
    if not abs(gain) > 20 * error:
        return None
    models = {"jacobian": 2 * turn, "inverse": -2 * turn, "exp": turn}
    misfit = {kind: np.abs(gain * _matrix(kind, models[kind]) - block).max() for kind in models}
    fitting = [k for k in models if misfit[k] <= min(4 * error, error + 2 * min(misfit.values()))]
    if not fitting:
        return None
    kind = "exp" if transition and "exp" in fitting else fitting[0]
    return Reading(kind, gain, models[kind])


def _matrix(kind: str, turn: np.ndarray) -> np.ndarray:
    jacobian = on_host(left_jacobian, turn)
    if kind == "exp":
        return np.eye(3) + on_host(hat, turn) @ jacobian
    return jacobian if kind == "jacobian" else np.linalg.pinv(jacobian)


def rescaled_turn(reading: Reading, numbers: dict[str, float]) -> Suspects:
    """The same function at a multiple of φ, as when a rate stands in for rate·dt."""
    kind, gain, turn = reading
    multiples = [("scale", unit, "") for unit in UNITS]
    multiples += [("factor", 1 / x, f"; {name} is missing") for name, x in numbers.items() if x]
    for code, factor, remark in multiples:
        advice = f"the rotation vector inside is {factor:.6g} times what it should be{remark}"
        yield suspect(code, gain * _matrix(kind, factor * turn), advice)


def of_reading(reading: Reading) -> Suspects:
    """Mistakes in a block that is itself a multiple of Exp or of one of the Jacobians."""
    kind, gain, turn = reading
    if kind != "exp":
        yield from in_product(gain * _matrix(kind, turn), turn, "left", kind == "inverse")
        return
    angle = np.linalg.norm(turn)
    advice = f"the identity stands in for a turn of {angle:.2g} rad, whose terms are missing"
    yield suspect("missing", gain * np.eye(3), advice)
    yield suspect("missing", gain * (np.eye(3) + on_host(hat, turn)), _cut_short(angle**2 / 2))


def in_product(block: np.ndarray, turn: np.ndarray, side: str, inverse: bool) -> Suspects:
    """Mistakes in J_l(φ), or its inverse, as the factor on one `side` of a block.

    `turn` is a rotation vector (3,), or a twist (6,) with the translation first.
    """
    function = left_jacobian if len(turn) == 3 else Pose.left_jacobian
    meant, mirrored = on_host(function, turn), on_host(function, -turn)
    if not np.isfinite(meant).all():
        return
    if inverse:
        meant, mirrored = np.linalg.pinv(meant), np.linalg.pinv(mirrored)
    undo, identity = np.linalg.pinv(meant), np.eye(len(turn))

    def using(factor: np.ndarray) -> np.ndarray:
        return factor @ undo @ block if side == "left" else block @ undo @ factor

    angle = float(np.linalg.norm(turn[-3:]))
    yield suspect("left_right", using(mirrored))
    yield suspect(
        "identity", using(identity), _neglected(float(np.linalg.norm(meant - identity, 2)), angle)
    )
    yield suspect(
        "rate_matrix", using(undo), "a Jacobian of Exp stands in for its inverse, or back"
    )
    if len(turn) == 3:
        first_order = identity + on_host(hat, turn) * (-0.5 if inverse else 0.5)
        yield suspect("missing", using(first_order), _cut_short(angle**2 / (12 if inverse else 6)))


def of_twists(probe: Probe, truth: np.ndarray) -> Suspects:
    """Mistakes in the 6×6 Jacobian of a pose's Log in the result, or of its Exp in an argument."""
    for side, tree in (("left", probe.outputs), ("right", probe.inputs)):
        for leaf, span in zip(tree.leaves, tree.spans, strict=True):
            if not (isinstance(leaf, ArrayLeaf) and leaf.shape == (6,)):
                continue
            for shift, sign in itertools.product((0, 3), (1, -1)):
                order = np.roll(np.arange(span.start, span.stop), shift)
                place = (order, slice(None)) if side == "left" else (slice(None), order)
                twist = sign * np.roll(leaf.array, shift)
                for causes, part in in_product(truth[place], twist, side, side == "left"):
                    matrix = truth.copy()
                    matrix[place] = part
                    yield suspect(causes[0].code, matrix, causes[0].advice)


def argument_turns(own: np.ndarray, known: Quantities) -> Iterator[np.ndarray]:
    """Rotation vectors that f may form from an argument, as (gyro − bias)·dt is."""
    others = [vector for _, vector in known.vectors if not np.array_equal(vector, own)]
    gains = list(known.numbers.values())[:_MOST_NUMBERS]
    for other, gain in itertools.product([0, *others], [1, *gains]):
        yield (own - other) * gain


def inner_identity(claim: np.ndarray, truth: np.ndarray, error: float) -> list[Cause]:
    """A Jacobian left out between two invertible factors shows in the eigenvalues of A·J·A⁻¹."""
    if claim.shape != (3, 3) or not np.linalg.cond(claim) < 1e3:
        return []
    values = np.linalg.eigvals(np.linalg.solve(claim, truth))
    _, real, upper = values[np.argsort(values.imag)]
    half = np.angle(upper)
    modulus = np.sinc(half / np.pi)
    limit = 4 * error * np.linalg.norm(np.linalg.inv(claim), 2)
    misfit = max(abs(real - 1), min(abs(abs(upper) - modulus), abs(abs(upper) - 1 / modulus)))
    # With a modulus of 1 it would be a rotation that is left out.
    if misfit <= limit < 0.05 * (1 - modulus):
        return [cause("identity", _neglected(abs(upper - 1), 2 * half))]
    return []


def _neglected(share: float, angle: float) -> str:
    return (
        f"{ADVICE['identity']}. At this turn of {angle:.2g} rad the neglected term is {share:.2g} "
        "of the block, which may be an approximation that you meant"
    )


def _cut_short(share: float) -> str:
    return (
        f"a series in the angle stops at first order; the missing terms are about {share:.2g} of "
        "the block, which may be an approximation that you meant"
    )
