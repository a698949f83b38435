"""The usual mistakes in a hand-derived Jacobian, each as the matrix that it would produce."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rotjax.calculus.tangent import is_group, map_elements
from rotjax.checker import differences
from rotjax.checker.probe import Probe
from rotjax.geometry.euler import EulerAngles
from rotjax.geometry.gibbs import Gibbs
from rotjax.geometry.mrp import MRP
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.geometry.rotvec import RotationVector

ADVICE = {
    "sign": "the sign is flipped; remember that v^× u = −u^× v",
    "transpose": "it is transposed; rows belong to the result and columns to the argument",
    "frame": "a rotation is perturbed in the wrong frame, R·Exp(δ) (body) or Exp(δ)·R (world)",
    "scale": "it is off by a factor of 2 (half angles) or of 180/π (degrees)",
    "rate_matrix": "the rate matrix S, with ω = S θ̇, is left out, put in, or inverted",
    "inverse": "a rotation is mixed up with its inverse, R (body to world) with C = Rᵀ",
    "order": "the order of a quaternion (wxyz, xyzw) or of Euler angles is mixed up",
}

Suspects = Iterator[tuple[str, np.ndarray]]


def diagnose(
    probe: Probe, truth: np.ndarray, steps: np.ndarray, explains: Callable[[np.ndarray], bool]
) -> tuple[str, ...]:
    """The codes of all single mistakes that explain a claim, or else those of the first pair.

    `steps` has a good finite-difference step for each column of the true Jacobian.
    """
    suspects = [*_slips(truth), *_misreadings(probe, truth, steps)]
    codes = {code for code, matrix in suspects if explains(matrix)}
    pairs = (
        {first, second}
        for first, matrix in suspects
        for second, slipped in _slips(matrix)
        if first != second and explains(slipped)
    )
    codes = codes or next(pairs, set())
    return tuple(code for code in ADVICE if code in codes)


def _slips(jacobian: np.ndarray) -> Suspects:
    yield "sign", -jacobian
    yield "transpose", jacobian.T
    for factor in (2, 180 / np.pi):
        yield "scale", jacobian * factor
        yield "scale", jacobian / factor


def _misreadings(probe: Probe, truth: np.ndarray, steps: np.ndarray) -> Suspects:
    """Mistakes that give the right Jacobian of something else, which is measured in turn."""

    def measure(other: Probe) -> np.ndarray:
        lengths = steps if other.wrt == probe.wrt else np.full(len(other.lengths()), steps.min())
        columns = []
        for column, length in enumerate(lengths):
            rungs = length * np.array([1, 1 / differences.RATIO])
            slopes = np.subtract(*other.sample(column, rungs)) / (2 * rungs[:, None])
            columns.append(differences.richardson(slopes, (2,))[0])
        return np.stack(columns, -1)

    for family in (_frames, _rate_matrices, _inverses, _orders):
        try:
            yield from family(probe, truth, measure)
        except (ArithmeticError, TypeError, ValueError):
            continue  # f refuses the altered arguments, so this is not what was differentiated


def _holds_group(tree: Any) -> bool:
    return any(map(is_group, jax.tree.leaves(tree, is_leaf=is_group)))


def block_diagonal(matrices: Any) -> np.ndarray:
    """A batch of matrices along the diagonal of one."""
    matrices = np.asarray(matrices, float).reshape(-1, *matrices.shape[-2:])
    count, rows, _ = matrices.shape
    return np.einsum("ab,aij->aibj", np.eye(count), matrices).reshape(count * rows, -1)


def _frames(probe: Probe, truth: np.ndarray, measure: Callable) -> Suspects:
    other = "world" if probe.frame == "body" else "body"
    inputs = [probe.wrt] + [other] * (_holds_group(probe.point) and probe.wrt != "params")
    outputs = [probe.frame] + [other] * _holds_group(probe.origin)
    for wrt, frame in list(itertools.product(inputs, outputs))[1:]:
        yield "frame", measure(probe.but(wrt=wrt, frame=frame))
    if isinstance(probe.point, Rotation) and probe.wrt == "params":
        for wrt, frame in (("body", "world"), ("world", "body")):
            yield (
                "frame",
                measure(probe.but(wrt=wrt)) @ block_diagonal(probe.point.rate_matrix(frame)),
            )
    for r in _readings(probe.point):
        # An array of parameters, with the rate matrix of the wrong frame in its chain rule.
        yield (
            "frame",
            truth
            @ np.linalg.pinv(block_diagonal(r.rate_matrix()))
            @ block_diagonal(r.rate_matrix("world")),
        )


def _readings(point: Any) -> list[Rotation]:
    """The rotations of which a plain array may be the parameters."""
    shape = getattr(point, "shape", ())
    if is_group(point) or shape[-1:] not in ((3,), (4,)):
        return []
    if shape[-1:] == (4,):
        return [Quaternion(point)]
    return [RotationVector(point), Gibbs(point), MRP(point), EulerAngles(point, "ZYX")]


def _rate_matrices(probe: Probe, truth: np.ndarray, measure: Callable) -> Suspects:
    rotations = [probe.point] if isinstance(probe.point, Rotation) else _readings(probe.point)
    by_tangent = isinstance(probe.point, Rotation) and probe.wrt != "params"
    for rotation, frame in itertools.product(rotations, ("body", "world")):
        rates = block_diagonal(rotation.rate_matrix(frame))
        inverse = np.linalg.pinv(rates)
        if by_tangent and frame != probe.wrt:
            continue
        tangent = truth if by_tangent else truth @ inverse
        yield "rate_matrix", tangent @ rates if by_tangent else tangent
        if rates.shape == inverse.shape:
            yield "rate_matrix", tangent @ inverse
        if rates.shape == inverse.shape and not by_tangent:
            yield "rate_matrix", truth @ rates


def _inverses(probe: Probe, truth: np.ndarray, measure: Callable) -> Suspects:
    def inverted(tree: Any) -> Any:
        return map_elements(lambda x: x.inv() if is_group(x) else x, tree)

    def with_inverse(args: tuple, position: int) -> tuple:
        return (*args[:position], inverted(args[position]), *args[position + 1 :])

    for i in (i for i, arg in enumerate(probe.args) if _holds_group(arg)):
        # Either the formula is that of the inverse, or the inverse is put into the formula.
        yield "inverse", measure(probe.but(f=lambda *a, i=i: probe.f(*with_inverse(a, i))))
        yield "inverse", measure(probe.but(args=with_inverse(probe.args, i)))
    if isinstance(probe.point, Rotation) and probe.wrt == "params":
        tangent = measure(probe.at(probe.point.inv()).but(wrt="body"))
        yield "inverse", tangent @ block_diagonal(probe.point.rate_matrix())
    if _holds_group(probe.origin):
        yield "inverse", measure(probe.but(f=lambda *args: inverted(probe.f(*args))))


def _permutations(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Flat indices that move a quaternion's scalar to its other end, or reverse three angles."""
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    if shape[-1:] == (4,):
        return [np.roll(index, shift, -1).ravel() for shift in (1, -1)]
    return [index[..., ::-1].ravel()] if shape[-1:] == (3,) else []


def _orders(probe: Probe, truth: np.ndarray, measure: Callable) -> Suspects:
    point, (rows, columns) = probe.point, probe.shapes
    for order in _permutations(rows):
        yield "order", truth[order]
    if probe.wrt == "params" or not is_group(point):
        for order in _permutations(columns):
            yield "order", truth[:, order]
            if rows == columns:
                yield "order", truth[order][:, order]
    misread: list[Any] = []
    if isinstance(point, Quaternion | EulerAngles | np.ndarray | jax.Array):
        misread = [
            jax.tree.map(lambda x, order=order: x.ravel()[order].reshape(x.shape), point)
            for order in _permutations(jax.tree.leaves(point)[0].shape)
        ]
    if isinstance(point, EulerAngles):
        seq = point.seq
        misread += [EulerAngles(point.params, s) for s in (seq[::-1], seq.swapcase())]
    for other in misread:
        jacobian = measure(probe.at(other))
        yield "order", jacobian
        if probe.wrt == "params" or not is_group(point):
            yield from (("order", jacobian[:, order]) for order in _permutations(columns))
        if isinstance(point, EulerAngles) and probe.wrt == "params":
            tangent = truth @ np.linalg.pinv(block_diagonal(point.rate_matrix()))
            yield "order", tangent @ block_diagonal(other.rate_matrix())
