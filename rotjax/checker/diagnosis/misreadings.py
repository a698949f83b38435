"""Mistakes of convention. Each gives the right Jacobian of something else, found here in turn."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rotjax.checker import differences
from rotjax.checker.diagnosis.causes import ADVICE, Suspects, suspect
from rotjax.checker.probe import Probe
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import ArrayLeaf, GroupLeaf, Leaf, MatrixEntriesLeaf
from rotjax.checker.spaces.matrices import block_diagonal, rate_matrix
from rotjax.checker.spaces.trees import Tree
from rotjax.geometry.euler import EulerAngles
from rotjax.geometry.gibbs import Gibbs
from rotjax.geometry.mrp import MRP
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation
from rotjax.geometry.rotvec import RotationVector

_MOST_LEAVES = 12  # to vary one by one, since each costs a Jacobian

Measure = Callable[[Probe], np.ndarray]
Change = Callable[[Leaf], Any]

_INVERT: Change = operator.methodcaller("inverse")


def conventions(probe: Probe, truth: np.ndarray, steps: np.ndarray) -> Suspects:
    """Frames, rate matrices, inverses, orders and JPL. `steps` suits each column's differences."""
    measure = functools.partial(_measure, steps)
    for family in (_frames, _rate_matrices, _inverses, _orders, _jpl, _misdeclared):
        yield from family(probe, truth, measure)


def omitted_inputs(probe: Probe, steps: np.ndarray) -> Suspects:
    """The Jacobian without the terms of one input, such as a bias or a lever arm."""
    for side, tree in enumerate((probe.inputs, probe.fixed)):
        for i, leaf in enumerate(tree.leaves[:_MOST_LEAVES]):
            for name, value in _without_parts(leaf):
                other = probe.at({}, {i: value}) if side else probe.at({i: value})
                yield suspect("missing", _measure(steps, other), f"the terms in {name} are missing")


def _without_parts(leaf: Leaf) -> Iterator[tuple[str, Any]]:
    if isinstance(leaf, GroupLeaf) and isinstance(leaf.group, Pose):
        centred = leaf.group._replace(translation=np.zeros_like(leaf.group.translation))
        yield f"{leaf.name}.translation", leaf.form.from_group(centred, leaf.value)
    if isinstance(leaf, ArrayLeaf) and not leaf.form:
        start = 0
        for name, width in leaf.bands():
            numbers = leaf.array.flatten()
            numbers[start : start + width] = 0
            start += width
            yield name, leaf.filled(numbers)


def _measure(steps: np.ndarray, probe: Probe) -> np.ndarray:
    """A quick Jacobian, or a single NaN if f refuses the altered arguments."""
    with contextlib.suppress(Exception):
        size, single = probe.inputs.size, probe.eps > 1e-10
        # Float64 has the digits for one short step; float32 needs long ones, extrapolated.
        rungs = np.array([differences.RATIO, 1] if single else [1 / 300])
        columns = []
        for column, step in enumerate(steps if len(steps) == size else [steps.min()] * size):
            slopes = np.subtract(*probe.sample(column, step * rungs)) / (2 * step * rungs[:, None])
            columns.append(differences.richardson(slopes, (2,) * single)[0])
        return np.stack(columns, -1)
    return np.full((1, 1), np.nan)


def _with_columns(matrix: np.ndarray, span: slice, columns: np.ndarray) -> np.ndarray:
    return np.hstack([matrix[:, : span.start], columns, matrix[:, span.stop :]])


def _with_result(probe: Probe, changes: dict[int, Change]) -> Probe:
    """The probe of a function that changes some leaves of f's result."""

    def changed(*args: Any) -> Any:
        return _changed(probe.outputs, probe.f(*args), changes)

    return probe.but(f=changed)


def _with_arguments(probe: Probe, changes: dict[int, Change]) -> Probe:
    """The probe of a function that first changes some of the leaves that move."""

    def changed(*args: Any) -> Any:
        moving = _changed(probe.inputs, tuple(args[i] for i in probe.positions), changes)
        return probe.f(*probe.but(args=args).arguments(moving))

    return probe.but(f=changed)


def _changed(tree: Tree, value: Any, changes: dict[int, Change]) -> Any:
    parts = enumerate(zip(tree.leaves, tree.pick(value), strict=True))
    return tree.rebuild(
        changes[i](leaf.holding(x)) if i in changes else x for i, (leaf, x) in parts
    )


def _turns(tree: Tree) -> bool:
    return not all(isinstance(leaf, ArrayLeaf | MatrixEntriesLeaf) for leaf in tree.leaves)


def _rates(leaf: Leaf) -> Iterator[dict[str, np.ndarray]]:
    """The rate matrices in both frames, for each rotation whose parameters a leaf may hold."""
    readings: list[tuple[Rotation, int]] = []
    if leaf.group:
        if isinstance(leaf.group, Rotation):
            readings = [(leaf.group, -(_quaternion_order(leaf) == "xyzw"))]
    elif isinstance(leaf, ArrayLeaf) and leaf.shape[-1:] == (4,):
        readings = [(_holding(Quaternion, np.roll(leaf.array, k, -1)), -k) for k in (0, 1)]
    elif isinstance(leaf, ArrayLeaf) and leaf.shape[-1:] == (3,):
        # Near zero a rate matrix is a plain factor, which says nothing about three bare numbers.
        if np.abs(leaf.array).max() < 1e-5:
            return
        readings = [(_holding(kind, leaf.array), 0) for kind in (RotationVector, Gibbs, MRP)]
        readings += [(_holding(EulerAngles, leaf.array, seq="ZYX"), 0)]
    for rotation, shift in readings:
        rates = {f: np.roll(rate_matrix(rotation, f), shift, -1) for f in ("body", "world")}
        if np.isfinite(rates["body"]).all():
            yield {frame: block_diagonal(matrix) for frame, matrix in rates.items()}


def _holding(kind: type[Rotation], params: np.ndarray, **options: Any) -> Rotation:
    """A rotation around NumPy parameters, which its constructor might round to float32."""
    rotation = object.__new__(kind)
    vars(rotation).update(options, params=params)
    return rotation


def _by_parameters(probe: Probe) -> Iterator[tuple[int, Leaf, slice, dict[str, np.ndarray]]]:
    """The leaves whose columns may belong to a rotation's parameters, with its rate matrices."""
    pairs = zip(probe.inputs.leaves[:_MOST_LEAVES], probe.inputs.spans, strict=False)
    for i, (leaf, span) in enumerate(pairs):
        if isinstance(leaf, ArrayLeaf | MatrixEntriesLeaf):
            yield from ((i, leaf, span, s) for s in _rates(leaf) if s["body"].shape[1] == leaf.size)


def _frames(probe: Probe, truth: np.ndarray, measure: Measure) -> Suspects:
    other = "world" if probe.frame == "body" else "body"
    inputs = [probe.wrt] + [other] * (_turns(probe.inputs) and probe.wrt != "params")
    outputs = [probe.frame] + [other] * _turns(probe.outputs)
    for wrt, frame in list(itertools.product(inputs, outputs))[1:]:
        yield suspect("frame", measure(probe.but(wrt=wrt, frame=frame)))
    for _, _, span, rates in _by_parameters(probe):
        # The rate matrix of the wrong frame in the chain rule.
        for used, meant in itertools.permutations(rates.values()):
            columns = truth[:, span] @ np.linalg.pinv(meant) @ used
            yield suspect("frame", _with_columns(truth, span, columns))


def _misdeclared(probe: Probe, truth: np.ndarray, measure: Measure) -> Suspects:
    """The claim is right, and the declaration is not what f takes its arrays for."""
    declared = {"arg_as": probe.arg_as, "result_as": probe.result_as}
    for code, a, b in (("order", "wxyz", "xyzw"), ("inverse", "matrix", "dcm")):
        exchanged = jax.tree.map(lambda x, a=a, b=b: b if x == a else a if x == b else x, declared)
        if exchanged != declared:
            advice = f"{ADVICE[code]}; the numbers fit if {a!r} and {b!r} are exchanged"
            yield suspect(code, measure(probe.but(**exchanged)), advice)


def _rate_matrices(probe: Probe, truth: np.ndarray, measure: Measure) -> Suspects:
    def each(span: slice, factors: list[np.ndarray]) -> Suspects:
        for factor in factors:
            yield suspect("rate_matrix", _with_columns(truth, span, truth[:, span] @ factor))

    for _, _, span, rates in _by_parameters(probe):
        for matrix in rates.values():
            inverse = np.linalg.pinv(matrix)
            square = matrix.shape == inverse.shape
            yield from each(span, [inverse, inverse @ inverse, matrix] if square else [inverse])
    for leaf, span in zip(probe.inputs.leaves, probe.inputs.spans, strict=True):
        if type(leaf) is GroupLeaf:
            for matrix in (rates[probe.wrt] for rates in _rates(leaf)):
                square = matrix.shape[0] == matrix.shape[1]
                yield from each(span, [matrix, np.linalg.pinv(matrix)] if square else [matrix])


def _inverses(probe: Probe, truth: np.ndarray, measure: Measure) -> Suspects:
    def inverses(tree: Tree) -> dict[int, Any]:
        found = {i: leaf.inverse() for i, leaf in enumerate(tree.leaves[:_MOST_LEAVES])}
        return {i: value for i, value in found.items() if value is not None}

    moving = inverses(probe.inputs)
    for chosen in [{i: value} for i, value in moving.items()] + [moving] * (len(moving) > 1):
        # Either the formula is that of the inverse, or the inverse is put into the formula.
        yield suspect("inverse", measure(_with_arguments(probe, dict.fromkeys(chosen, _INVERT))))
        yield suspect("inverse", measure(probe.at(chosen)))
    for i, value in inverses(probe.fixed).items():
        yield suspect("inverse", measure(probe.at({}, {i: value})))
    for _, leaf, _, rates in _by_parameters(probe):
        if leaf.group and len(probe.inputs.leaves) == 1:
            tangent = measure(probe.at(moving).but(wrt="body"))
            if tangent.shape[1] == len(rates["body"]):
                yield suspect("inverse", tangent @ rates["body"])
    if _turns(probe.outputs) and (returned := inverses(probe.outputs)):
        yield suspect("inverse", measure(_with_result(probe, dict.fromkeys(returned, _INVERT))))


def _permutations(leaf: Leaf) -> list[np.ndarray]:
    """Flat indices that move a quaternion's scalar to its other end, or reverse three angles."""
    index = np.arange(leaf.size).reshape(leaf.shape)
    if isinstance(leaf, ArrayLeaf) and (span := leaf.quaternion):
        parts = np.split(index.ravel(), [span.start, span.stop])
        return [np.r_[parts[0], np.roll(parts[1], shift), parts[2]] for shift in (1, -1)]
    if leaf.shape[-1:] == (4,):
        return [np.roll(index, shift, -1).ravel() for shift in (1, -1)]
    return [index[..., ::-1].ravel()] if leaf.shape[-1:] == (3,) else []


def _orders(probe: Probe, truth: np.ndarray, measure: Measure) -> Suspects:
    rows = _permutations(probe.outputs.leaves[0]) if len(probe.outputs.leaves) == 1 else []
    yield from (suspect("order", truth[order]) for order in rows)
    for i, leaf in enumerate(probe.inputs.leaves[:_MOST_LEAVES]):
        span = probe.inputs.spans[i]
        # Three numbers among several leaves are a vector, unless their type says otherwise.
        if leaf.shape[-1:] == (3,) and len(probe.inputs.leaves) > 1 and not leaf.group:
            continue
        orders = _permutations(leaf) if isinstance(leaf, ArrayLeaf) else []
        others = _reordered(leaf)
        for jacobian in [truth] + [measure(probe.at({i: other})) for other in others]:
            if jacobian.shape != truth.shape:
                continue
            if jacobian is not truth:
                yield suspect("order", jacobian)
            for k, order in enumerate(orders):
                moved = _with_columns(jacobian, span, jacobian[:, span][:, order])
                yield suspect("order", moved)
                alike = rows and probe.outputs.shape == leaf.shape
                if alike and (jacobian is truth or leaf.shape[-1] != 3):
                    yield suspect("order", moved[rows[k]])
        if isinstance(leaf.value, EulerAngles) and isinstance(leaf, ArrayLeaf):
            tangent = truth[:, span] @ np.linalg.pinv(
                block_diagonal(rate_matrix(leaf.value, "body"))
            )
            for other in others:
                columns = tangent @ block_diagonal(rate_matrix(other, "body"))
                yield suspect("order", _with_columns(truth, span, columns))


def _reordered(leaf: Leaf) -> list[Any]:
    """The leaf's value as code with another order would read it."""
    value = leaf.value
    plain = isinstance(leaf, ArrayLeaf) and not leaf.form
    if not (plain or isinstance(value, EulerAngles) or _quaternion_order(leaf)):
        return []
    numbers = ArrayLeaf(leaf.name, value)
    others = [numbers.filled(numbers.array.ravel()[k]) for k in _permutations(numbers)]
    if isinstance(value, EulerAngles):
        others += [EulerAngles(value.params, s) for s in (value.seq[::-1], value.seq.swapcase())]
    return others


def _quaternion_order(leaf: Leaf) -> str | None:
    """The order of a known quaternion, "either" for plain numbers that may hold one, or None."""
    form = getattr(leaf, "form", None)
    if isinstance(leaf.value, Quaternion):
        return "wxyz"
    if form in (forms.DECLARED["wxyz"], forms.DECLARED["xyzw"]):
        return form.name
    plain = isinstance(leaf, ArrayLeaf) and (leaf.shape[-1:] == (4,) or leaf.quaternion)
    return "either" if plain else None


def _conjugations(tree: Tree, guess: str) -> dict[int, Change]:
    """For each leaf that holds a quaternion. `guess` is the order where that is not known."""
    changes: dict[int, Change] = {}
    for i, leaf in enumerate(tree.leaves):
        if order := _quaternion_order(leaf):
            signs = np.roll([1, -1, -1, -1], -((guess if order == "either" else order) == "xyzw"))
            if isinstance(leaf, ArrayLeaf) and (span := leaf.quaternion):
                padding = span.start, leaf.size - span.stop
                signs = np.pad(signs, padding, constant_values=1).reshape(leaf.shape)
            changes[i] = functools.partial(_times, signs)
    return changes


def _times(signs: np.ndarray, leaf: Leaf) -> Any:
    numbers = ArrayLeaf(leaf.name, leaf.value)
    return numbers.filled(numbers.array * signs)


def _jpl(probe: Probe, truth: np.ndarray, measure: Measure) -> Suspects:
    """A JPL quaternion stands for the matrix, and multiplies in the order, of its conjugate."""
    trees = (probe.inputs, probe.fixed, probe.outputs)
    orders = {_quaternion_order(leaf) for tree in trees for leaf in tree.leaves} - {None}
    for guess in ("wxyz", "xyzw")[: bool(orders) + ("either" in orders)]:
        moving, others, returned = (_conjugations(tree, guess) for tree in trees)
        fixed = {i: change(probe.fixed.leaves[i]) for i, change in others.items()}
        other = _with_arguments(probe.at({}, fixed), moving)
        yield suspect("jpl", measure(_with_result(other, returned)))
        if _turns(probe.inputs):
            conjugates = {i: change(probe.inputs.leaves[i]) for i, change in moving.items()}
            yield suspect("jpl", measure(probe.at(conjugates, fixed)))
