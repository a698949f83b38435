"""Check a hand-derived Jacobian against autodiff and finite differences, and say what is wrong."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rotjax._numerics.checks import check_option
from rotjax.calculus.tangent import is_group
from rotjax.checker import mistakes
from rotjax.checker.probe import Probe, as_arrays, coarsest_eps, on_host
from rotjax.geometry.matrix import RotationMatrix

_NOTES = {
    "agrees": "",
    "unavailable": "JAX cannot trace f, so only finite differences were used, and no autodiff.",
    "disagrees": (
        "Warning: autodiff disagrees with the finite differences, so these were used. Look in f "
        "for a wrong custom_jvp or custom_vjp, a stop_gradient, or a NaN in an unused branch."
    ),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JacobianReport:
    """The result of `check_jacobian`. It is true if `ok`, and prints as an explanation."""

    ok: bool
    max_error: float
    """The largest absolute difference between `claimed` and `expected`."""
    diagnosis: tuple[str, ...]
    """The codes of the mistakes that explain a failure; empty if none does."""
    autodiff: str
    """How autodiff compares with the differences: "agrees", "disagrees" or "unavailable"."""
    claimed: np.ndarray
    expected: np.ndarray
    """The true Jacobian, flattened to (results, arguments) like `claimed`."""
    _text: str

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self._text


def check_jacobian(
    f: Callable[..., Any], claimed: Any, *args: Any, argnum: int = 0, wrt: str = "body"
) -> JacobianReport:
    """Compare `claimed(*args)`, or an array, with the Jacobian of f by its argument `argnum`.

    `wrt` says how rotations and poses in that argument move: in the "body" or "world" tangent, or
    by their "params". Those in f's result are measured in the same tangent, the body's for
    "params". The claim may be shaped like `jacobian`'s result, flattened to a matrix, or, for a
    batch, hold one block for each element. f need not be traceable, but the arguments are concrete.
    """
    check_option("wrt", wrt, ("body", "world", "params"))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
        raise TypeError("check_jacobian needs concrete arguments: call it outside jit and vmap")
    probe = Probe(f, args, argnum, wrt, "world" if wrt == "world" else "body")
    # A matrix's nine parameters are constrained, so only changes along the rotations count.
    constrained = wrt == "params" and isinstance(probe.point, RotationMatrix)
    expected, error, steps, autodiff = _measure(probe.but(wrt="body") if constrained else probe)
    claim = as_arrays(claimed(*probe.at(probe.point).args) if callable(claimed) else claimed)
    matrix = _as_matrix(claim, probe)
    eps = max(probe.eps, coarsest_eps(claim))

    def comparable(jacobian: np.ndarray) -> np.ndarray:
        if constrained and jacobian.shape[1] == rates.shape[1]:
            return jacobian @ (2 * rates.T @ rates)
        return jacobian

    if constrained:
        rates = mistakes.block_diagonal(probe.point.rate_matrix())
        expected, error = expected @ rates, error @ np.abs(rates)
        matrix, steps = comparable(matrix), np.full(rates.shape[1], steps.min())

    fits = matrix.shape == expected.shape
    with np.errstate(all="ignore"):
        gaps = np.abs(matrix - expected) if fits else np.full(expected.shape, np.inf)
        excess = np.nan_to_num(gaps / _tolerance(expected, error, eps), nan=np.inf, posinf=np.inf)
    size = max(np.abs(expected).max(), np.abs(matrix).max())
    blind = not error.max() <= max(size / 10, _relative_tolerance(eps))
    blind = blind and not (np.isfinite(error).all() and not matrix.any())
    ok = bool((excess <= 1).all()) and not blind

    def explains(suspect: np.ndarray) -> bool:
        suspect = comparable(suspect)
        limit = min(3e-3 * np.abs(matrix).max(), 0.05 * gaps.max())
        return suspect.shape == matrix.shape and bool(np.abs(suspect - matrix).max() <= limit)

    diagnosis: tuple[str, ...] = ()
    lines = [f"The Jacobian is right (wrt={wrt!r}): its largest error is {gaps.max():.2g}."]
    if blind:
        lines = [
            "The Jacobian could not be checked: here f is not finite or not smooth, or its "
            "rounding hides its changes. Try another point, or float64."
        ]
    elif not ok:
        if np.isfinite(matrix).all():
            with np.errstate(all="ignore"):
                diagnosis = mistakes.diagnose(probe, expected, steps, explains)
        if not (fits or diagnosis):
            raise ValueError(_shape_message(probe, matrix.shape))
        lines = [f"The Jacobian is wrong (wrt={wrt!r})."]
        lines += _worst(matrix, expected, excess) if fits else [_shape_message(probe, matrix.shape)]
        lines += [f"Likely mistake ({code}): {mistakes.ADVICE[code]}." for code in diagnosis]
        lines += [] if diagnosis else ["None of the usual mistakes explains it."]
    text = "\n".join([*lines, _NOTES[autodiff]]).strip()
    return JacobianReport(ok, float(gaps.max()), diagnosis, autodiff, matrix, expected, text)


def assert_jacobian(
    f: Callable[..., Any], claimed: Any, *args: Any, argnum: int = 0, wrt: str = "body"
) -> None:
    """`check_jacobian` for tests: raises AssertionError, with the report, unless it is ok."""
    __tracebackhide__ = True  # pytest then shows the caller's line
    report = check_jacobian(f, claimed, *args, argnum=argnum, wrt=wrt)
    if not report.ok:
        raise AssertionError(str(report))


def _measure(probe: Probe) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The true Jacobian, its uncertainty, a good step for each column, and autodiff's verdict."""
    estimate, traced = probe.by_differences(), probe.by_autodiff()
    steps = estimate.step.min(0)
    if traced is None:
        return estimate.value, estimate.error, steps, "unavailable"
    exact, jitter = traced
    with np.errstate(all="ignore"):
        jitter = np.fmin(jitter, estimate.error)
        allowed = _tolerance(estimate.value, 2 * estimate.error, probe.eps)
        agrees = np.isfinite(exact) & ~(np.abs(exact - estimate.value) > allowed)
    if agrees.all():
        return exact, jitter, steps, "agrees"
    return estimate.value, estimate.error, steps, "disagrees"


def _relative_tolerance(eps: float) -> float:
    return 1e-3 if eps > 1e-10 else 1e-6


def _tolerance(expected: np.ndarray, error: np.ndarray, eps: float) -> np.ndarray:
    """Entry by entry, so that small rows and columns are held to their own scale."""
    size, relative = np.abs(expected), _relative_tolerance(eps)
    resolved = np.where(size > error, size, 0)
    row, column = resolved.max(1, keepdims=True), resolved.max(0, keepdims=True)
    # A zero has no scale of its own: a right formula leaves its neighbours' rounding there.
    neighbours = np.where(row > 0, row, resolved.max() or 1e-2)
    floor = np.where(resolved > 0, 16 * eps * np.minimum(row, column), relative / 100 * neighbours)
    return relative * size + error + floor


def _as_matrix(claim: Any, probe: Probe) -> np.ndarray:
    """The claim as a matrix, which has the wrong shape if no reading of it fits."""
    rows, columns = probe.shapes
    blocks = [np.asarray(leaf, float) for leaf in jax.tree.leaves(claim)]
    if len(blocks) > 1:
        return _joined(blocks, probe)
    (array,) = blocks
    m, n = math.prod(rows), math.prod(columns)
    if array.shape in ((*rows, *columns), (*rows, n)) or (array.size == m * n and 1 in (m, n)):
        return array.reshape(m, n)
    batch_axes = len(probe.point.shape if is_group(probe.point) else columns)
    for rank in range(1, min(len(rows), batch_axes) + 1):
        batch = rows[:rank]
        count = math.prod(batch)
        if batch == columns[:rank] == array.shape[:rank] and array.size * count == m * n:
            return mistakes.block_diagonal(array.reshape(count, m // count, n // count))
    if array.ndim > 2 and array.shape[: len(rows)] == rows:
        return array.reshape(m, -1)
    return array.reshape(-1, array.shape[-1] if array.ndim else 1)


def _joined(blocks: list[np.ndarray], probe: Probe) -> np.ndarray:
    """One matrix from a block for each pair of a result's and an argument's leaves."""
    widths = [leaf.size for leaf in jax.tree.leaves(probe.coordinates)]
    results = len(jax.tree.leaves(probe.origin, is_leaf=is_group))
    if len(blocks) != results * len(widths) or on_host(blocks).size % sum(widths):
        raise ValueError(_shape_message(probe, [block.shape for block in blocks]))
    remaining = iter(blocks)
    return np.block([[next(remaining).reshape(-1, n) for n in widths] for _ in range(results)])


def _shape_message(probe: Probe, got: Any) -> str:
    rows, columns = probe.shapes
    return f"claimed must have shape {(*rows, *columns)} for wrt={probe.wrt!r}, got {got}"


def _worst(claimed: np.ndarray, expected: np.ndarray, excess: np.ndarray) -> list[str]:
    wrong = np.argwhere(excess > 1)
    wrong = wrong[np.argsort(-np.nan_to_num(np.abs(claimed - expected), nan=np.inf)[excess > 1])]
    return [f"{len(wrong)} of {excess.size} entries differ. The worst:"] + [
        f"  [{i}, {j}]  claimed {claimed[i, j]:< 14.7g} expected {expected[i, j]: .7g}"
        for i, j in wrong[:5]
    ]
