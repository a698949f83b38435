"""Two ways to hand a scalar graph to XLA: operation by operation, or as a few large kernels."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.nodes import Node, Values, apply

# XLA cuts a kernel of over 2,000 instructions, operands included, into functions that recompute
# each other's results without bound. Some nodes become several instructions.
_KERNEL_SIZE = 1800
# A launch takes at most 1,024 buffers, and a kernel needs two for each pair of input and result.
_KERNEL_VALUES = 400  # with room for values of different dtypes, which cannot share

Stage = list[Node]


@dataclasses.dataclass(frozen=True)
class Operations:
    """Plain JAX operations, which every platform can take."""

    mapped: bool  # whether the program runs under `vmap`

    most_nodes: ClassVar[int] = 16_000  # beyond this, XLA is quicker on whole arrays

    def entries(self, array: Array) -> Sequence[Array]:
        """The scalars of an array."""
        return jnp.unstack(array.ravel()) if array.ndim else [array]

    def emit(self, nodes: Sequence[Node], wanted: Collection[Any], values: Values) -> None:
        """Add the values of the `wanted` among the nodes to those of their inputs."""
        for node in nodes:
            values[node] = self._value(node, values)

    def _value(self, node: Node, values: Values) -> Any:
        return apply(node, values)


class Kernels(Operations):
    """One kernel for each stretch of scalar operations.

    Left to itself, XLA makes dozens of kernels of a step on a GPU, and hundreds on a CPU, which
    recompute what they share. One kernel with many outputs also compiles in a third of the time.
    """

    most_nodes = 40_000

    def emit(self, nodes: Sequence[Node], wanted: Collection[Any], values: Values) -> None:
        for stage, outputs in _stages(nodes, wanted):
            inputs = _inputs(stage)
            run = functools.partial(self._run, stage, inputs, outputs)
            fused = len(stage) > 2 and stage[0].elementwise and inputs
            given = [values[node] for node in inputs]
            values.update(zip(outputs, _kernel(run, given) if fused else run(given), strict=True))

    def _run(self, stage: Stage, inputs: Stage, outputs: Stage, given: list) -> list[Any]:
        values = dict(zip(inputs, given, strict=True))
        super().emit(stage, outputs, values)
        return [values[node] for node in outputs]


class CpuKernels(Kernels):
    """Kernels, in the forms that XLA's CPU backend compiles and vectorises best."""

    def entries(self, array: Array) -> Sequence[Array]:
        # With the index hidden, XLA compiles one slice and not one for each place.
        flat, places = array.ravel(), np.arange(array.size, dtype=np.uint32)
        hidden = map(lax.optimization_barrier, places)
        return (
            [lax.dynamic_index_in_dim(flat, i, 0, False) for i in hidden] if array.ndim else [array]
        )

    def _value(self, node: Node, values: Values) -> Any:
        value = apply(node, values)
        # XLA would turn a division by this root into rsqrt, which it takes one lane at a time.
        return lax.max(value, jnp.zeros_like(value)) if node.op is lax.sqrt else value


def of(platform: str, mapped: bool) -> Operations | None:
    """The emitter for a program that runs on a platform, under `vmap` if it is `mapped`."""
    if platform == "cpu":
        return CpuKernels(mapped) if _kernels_work() else None
    return (Kernels if platform in ("cuda", "gpu") and _kernels_work() else Operations)(mapped)


def _stages(nodes: Sequence[Node], wanted: Collection[Any]) -> list[tuple[Stage, Stage]]:
    """The nodes in as few groups as can be, by turns elementwise and not, and each one's results."""
    depth: dict[Node, int] = {}
    stages = collections.defaultdict(list)
    for node in nodes:
        after = max((depth.get(source, 0) for source in node.sources), default=0)
        depth[node] = after | 1 if node.elementwise else after + after % 2
        stages[depth[node]].append(node)
    later, backwards = set(wanted), []
    for key in sorted(stages, reverse=True):
        backwards += _in_parts(stages[key], later)
        later.update(_inputs(stages[key]))
    return backwards[::-1]


def _in_parts(stage: Stage, wanted: set[Any]) -> list[tuple[Stage, Stage]]:
    """A stage in as few parts as make kernels that XLA takes whole, last part first."""
    for count in itertools.count(math.ceil(len(stage) / _KERNEL_SIZE)):
        size, later, parts, fit = math.ceil(len(stage) / count), set(wanted), [], True
        for start in reversed(range(0, len(stage), size)):
            part = stage[start : start + size]
            inputs, results = _inputs(part), [node for node in part if node in later]
            fit &= size + 2 * len(inputs) <= _KERNEL_SIZE
            fit &= max(len(inputs), len(results)) <= _KERNEL_VALUES
            parts.append((part, results))
            later.update(inputs)
        if fit or not stage[0].elementwise:
            break
    return parts


def _inputs(stage: Stage) -> Stage:
    members = set(stage)
    return list({x: None for node in stage for x in node.sources if x not in members})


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
        with jax.core.eval_context():
            return jax.device_get(probe(np.float32(5), np.float32(3))) == [15, 2]
    except Exception:
        return False
