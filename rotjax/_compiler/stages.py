"""Cut a scalar graph into as few kernels as XLA can take."""

import collections
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from rotjax._compiler.nodes import Node

# XLA cuts a kernel of over 2,000 instructions, operands included, into functions that recompute
# each other's results without bound. Some nodes become several instructions.
_MOST_INSTRUCTIONS = 1800


class Stage(NamedTuple):
    """Nodes that are all elementwise, or of which none is, with their inputs and results."""

    nodes: list[Node]
    inputs: list[Node]
    results: list[Node]


def in_stages(
    nodes: Sequence[Node], wanted: Collection[Any], most_buffers: float
) -> Iterator[Stage]:
    """The nodes in order. No elementwise stage makes a kernel of over `most_buffers`."""
    levels = _levels(nodes)
    order = [node for level in levels for node in level]
    last_use: dict[Any, float] = {x: i for i, node in enumerate(order) for x in node.sources}
    last_use.update(dict.fromkeys(wanted, math.inf))
    end = 0
    for level in levels:
        stop = end + len(level)
        while end < stop:
            start, rest = end, order[end:stop]
            end += (
                _fitting(rest, start, last_use, most_buffers) if rest[0].elementwise else len(rest)
            )
            part, members = order[start:end], set(order[start:end])
            inputs = {x: None for node in part for x in node.sources if x not in members}
            yield Stage(part, list(inputs), [x for x in part if last_use[x] >= end])


def _levels(nodes: Sequence[Node]) -> list[list[Node]]:
    """The nodes in as few groups as can be, by turns elementwise and not."""
    depth: dict[Node, int] = {}
    levels = collections.defaultdict(list)
    for node in nodes:
        after = max((depth.get(source, 0) for source in node.sources), default=0)
        depth[node] = after | 1 if node.elementwise else after + after % 2
        levels[depth[node]].append(node)
    return [levels[key] for key in sorted(levels)]


def _fitting(nodes: list[Node], start: int, last_use: dict[Any, float], most_buffers: float) -> int:
    """How many of the nodes, which begin at `start` in the order, make one kernel."""
    seen: set[Node] = set()
    results: set[Node] = set()
    inputs, best = 0, 1
    for count, node in enumerate(nodes, 1):
        inputs += len(set(node.sources) - seen)
        seen.update(node.sources, [node])
        results -= {x for x in node.sources if last_use[x] < start + count}
        results.add(node)
        lanes = max(inputs, len(results)) + 8  # values of different dtypes cannot share one
        if count + 2 * inputs > _MOST_INSTRUCTIONS or 2 * inputs > most_buffers:
            break
        if inputs + lanes <= most_buffers and count + 2 * lanes <= _MOST_INSTRUCTIONS:
            best = count
    return best
