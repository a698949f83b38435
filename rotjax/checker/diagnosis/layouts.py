"""Other orders of the blocks, in which a claim may have been written."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rotjax.checker.diagnosis.causes import Cause, cause
from rotjax.checker.probe import Probe
from rotjax.checker.spaces.leaves import ArrayLeaf
from rotjax.checker.spaces.trees import Band, Tree

_MOST_PERMUTED = 5  # blocks to try in every order; more are only exchanged in pairs


class Layout(NamedTuple):
    """The true Jacobian's row and column for each of the claim's."""

    cause: Cause
    rows: np.ndarray
    columns: np.ndarray


def conventions(probe: Probe) -> Iterator[Layout]:
    """Pose tangents with their halves exchanged, and dicts in the order they were written in."""
    trees = (probe.outputs, probe.inputs)
    leaves = probe.outputs.leaves + probe.inputs.leaves
    if any(leaf.shape[-1:] == (6,) and not isinstance(leaf, ArrayLeaf) for leaf in leaves):
        advice = (
            "the two halves of a pose's tangent are exchanged; rotation_first="
            f"{not probe.rotation_first} says so for any pose that has no retract of its own"
        )
        yield from _each_side(cause("order", advice), *map(_halves_exchanged, trees))
    advice = (
        "the blocks follow a dict as it was written, but JAX sorts its keys; use a NamedTuple or "
        "an OrderedDict"
    )
    written = [_indices([tree.spans[i] for i in tree.written]) for tree in trees]
    yield from _each_side(cause("order", advice), *written)


def swaps(probe: Probe) -> Iterator[Layout]:
    """Whole rows or columns of blocks in another order, the simplest first."""
    rows, columns = probe.outputs.bands, probe.inputs.bands
    alike = [band.span for band in rows] == [band.span for band in columns]
    for order in _orders(len(columns)):
        index = _indices([columns[i].span for i in order])
        yield Layout(_swap("columns", columns, order), np.arange(probe.outputs.size), index)
        if alike:
            yield Layout(_swap("rows and columns", columns, order), index, index)
    for order in _orders(len(rows)):
        index = _indices([rows[i].span for i in order])
        yield Layout(_swap("rows", rows, order), index, np.arange(probe.inputs.size))


def _swap(side: str, bands: list[Band], order: tuple[int, ...]) -> Cause:
    names = ", ".join(bands[i].name for i in order)
    return cause("swapped", f"blocks are swapped; its {side} are in the order {names}")


def _orders(count: int) -> list[tuple[int, ...]]:
    if count <= _MOST_PERMUTED:
        orders = list(itertools.permutations(range(count)))[1:]
        return sorted(orders, key=lambda order: sum(i != k for i, k in enumerate(order)))
    pairs = itertools.combinations(range(count), 2) if count <= 3 * _MOST_PERMUTED else ()
    return [tuple({a: b, b: a}.get(i, i) for i in range(count)) for a, b in pairs]


def _each_side(mistake: Cause, rows: np.ndarray, columns: np.ndarray) -> Iterator[Layout]:
    options = [[np.sort(x)] + [x] * bool((np.diff(x) < 0).any()) for x in (rows, columns)]
    for pair in list(itertools.product(*options))[1:]:
        yield Layout(mistake, *pair)


def _halves_exchanged(tree: Tree) -> np.ndarray:
    index = np.arange(tree.size)
    for leaf, span in zip(tree.leaves, tree.spans, strict=True):
        if leaf.shape[-1:] == (6,):
            index[span] = np.roll(index[span].reshape(-1, 6), 3, 1).ravel()
    return index


def _indices(spans: list[slice]) -> np.ndarray:
    return np.concatenate([np.arange(span.start, span.stop) for span in spans])
