"""Two ways to hand a scalar graph to XLA: operation by operation, or as a few large kernels."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.nodes import Node, Values, apply

# XLA cuts a kernel of over 2,000 instructions, operands included, into functions that recompute
# each other's results without bound. Some nodes become several instructions.
_KERNEL_SIZE = 1800


class Operations:
    """Plain JAX operations, which every transformation and every platform can take."""

    differentiated = mapped = True  # what may still happen to the program
    most_nodes = 16_000  # beyond this, XLA is quicker on whole arrays

    # XLA's CPU backend recomputes a shared value in each of its users. A barrier keeps the value
    # instead, which pays once it took this many operations.
    _WORTH_KEEPING = 5

    def __repr__(self) -> str:
        return "Operations()"

    def entries(self, array: Array) -> Sequence[Array]:
        """The scalars of an array."""
        return jnp.unstack(array.ravel()) if array.ndim else [array]

    def emit(self, nodes: Sequence[Node], wanted: Collection[Any], values: Values) -> None:
        """Add the values of the `wanted` among the nodes to those of their inputs."""
        uses = collections.Counter(wanted)
        uses.update(source for node in nodes for source in set(node.sources))
        keep = jax.default_backend() == "cpu"
        work: dict[Node, int] = collections.defaultdict(int)
        for node in nodes:
            values[node] = apply(node, values)
            if keep and node.elementwise:
                own = self._WORTH_KEEPING if node.op is lax.select_n else 1
                work[node] = own + sum(work[source] for source in node.sources)
                if uses[node] > 1 and work[node] >= self._WORTH_KEEPING:
                    values[node], work[node] = lax.optimization_barrier(values[node]), 0


class Kernels(Operations):
    """One kernel for each stretch of scalar operations. For the CPU, and never differentiated.

    XLA compiles each fusion on its own and gives it one output, so a step becomes hundreds of
    them. One kernel with many outputs compiles in a third of the time.
    """

    differentiated = False
    most_nodes = 40_000

    def __init__(self, mapped: bool) -> None:
        self.mapped = mapped

    def __repr__(self) -> str:
        return f"Kernels(mapped={self.mapped})"

    def entries(self, array: Array) -> Sequence[Array]:
        # With the index hidden, XLA compiles one slice and not one for each place.
        flat, places = array.ravel(), np.arange(array.size, dtype=np.uint32)
        hidden = map(lax.optimization_barrier, places)
        return (
            [lax.dynamic_index_in_dim(flat, i, 0, False) for i in hidden] if array.ndim else [array]
        )

    def emit(self, nodes: Sequence[Node], wanted: Collection[Any], values: Values) -> None:
        stages = _stages(nodes)
        later = set(wanted)
        results = []
        for stage in reversed(stages):
            results.append([node for node in stage if node in later])
            later.update(source for node in stage for source in node.sources)
        for stage, outputs in zip(stages, reversed(results), strict=True):
            inputs = _inputs(stage)
            run = functools.partial(_run, stage, inputs, outputs)
            fused = len(stage) > 2 and stage[0].elementwise and inputs
            given = [values[node] for node in inputs]
            values.update(zip(outputs, _kernel(run, given) if fused else run(given), strict=True))


OPERATIONS = Operations()
_KERNELS = {mapped: Kernels(mapped) for mapped in (False, True)}


def for_host_loops(mapped: bool) -> Operations:
    """The emitter for a program that runs here and now, under `vmap` if it is `mapped`."""
    return _KERNELS[mapped] if jax.default_backend() == "cpu" and _kernels_work() else OPERATIONS


def _stages(nodes: Sequence[Node]) -> list[list[Node]]:
    """The nodes in as few groups as can be, by turns elementwise and not."""
    depth: dict[Node, int] = {}
    stages = collections.defaultdict(list)
    for node in nodes:
        after = max((depth.get(source, 0) for source in node.sources), default=0)
        depth[node] = after | 1 if node.elementwise else after + after % 2
        stages[depth[node]].append(node)
    return [part for key in sorted(stages) for part in _in_parts(stages[key])]


def _in_parts(stage: list[Node]) -> list[list[Node]]:
    """A stage in as few parts as make kernels that XLA takes whole."""
    for count in itertools.count(math.ceil(len(stage) / _KERNEL_SIZE)):
        size = math.ceil(len(stage) / count)
        parts = [stage[start : start + size] for start in range(0, len(stage), size)]
        operands = 2 * max(len(_inputs(part)) for part in parts)
        if not stage[0].elementwise or size + operands <= _KERNEL_SIZE:
            break
    return parts


def _inputs(stage: list[Node]) -> list[Node]:
    members = set(stage)
    return list({x: None for node in stage for x in node.sources if x not in members})


def _run(stage: list[Node], inputs: list[Node], outputs: list[Node], given: list) -> list[Any]:
    values = dict(zip(inputs, given, strict=True))
    for node in stage:
        values[node] = apply(node, values)
    return [values[node] for node in outputs]


def _kernel(function: Callable[[list], list], scalars: list[Any]) -> list[Array]:
    """`function(scalars)` as the combiner of a window of one: XLA's only many-output kernel.

    Each operand has one result of its own dtype, so inputs and outputs share these lanes.
    """
    function = jax.jit(function, inline=True)  # so that it is traced once
    lanes = [jnp.asarray(x) for x in scalars]
    if len(lanes) == 1:  # XLA does simplify a window over a single operand
        lanes.append(jnp.zeros_like(lanes[0]))
    free, places = collections.defaultdict(list), []
    for place, x in enumerate(lanes):
        free[x.dtype].append(place)
    lanes = [x.astype(x.dtype) for x in lanes]  # without weak types
    for output in jax.eval_shape(function, [jax.ShapeDtypeStruct((), x.dtype) for x in scalars]):
        if not free[output.dtype]:
            free[output.dtype].append(len(lanes))
            lanes.append(jnp.zeros((), output.dtype))
        places.append(free[output.dtype].pop())

    def combine(unused: list[Array], window: list[Array]) -> list[Array]:
        results = dict(zip(places, function(window[: len(scalars)]), strict=True))
        return [results.get(place, x) for place, x in enumerate(unused)]

    zeros = [np.zeros((), x.dtype) for x in lanes]
    results = lax.reduce_window([x[None] for x in lanes], zeros, combine, (1,), (1,), "VALID")
    return [results[place][0] for place in places]


@functools.cache
def _kernels_work() -> bool:
    """XLA is free to skip the combiner of a lone element, so see first that it does not."""
    try:
        probe = jax.jit(lambda *x: _kernel(lambda x: [x[0] * x[1], x[0] - x[1]], list(x)))
        return jax.device_get(probe(np.float32(5), np.float32(3))) == [15, 2]
    except Exception:
        return False
