"""The ways to hand a scalar graph to XLA: operation by operation, or as a few large kernels."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.nodes import Node, Values, apply
from rotjax._compiler.stages import Stage, in_stages

_WORTH_KEEPING = 5  # operations
BARRIERS_HOLD = jax.__version_info__ >= (0, 12)  # on 0.10, a gradient with them takes minutes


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


class CpuOperations(Operations):
    """For one stream on a CPU. Kernels compile in half the time, but run a fifth slower or more,
    and take 0.1 µs an operation to start.

    XLA recomputes a shared value in each of its users, so the dear ones lie behind barriers.
    """

    def emit(self, nodes: Sequence[Node], wanted: Collection[Any], values: Values) -> None:
        uses = collections.Counter([*wanted, *(x for node in nodes for x in set(node.sources))])
        work: dict[Node, int] = collections.defaultdict(int)
        for node in nodes:
            values[node] = apply(node, values)
            if node.elementwise:
                own = _WORTH_KEEPING if node.op is lax.select_n else 1
                work[node] = own + sum(work[source] for source in node.sources)
            if uses[node] > 1 and work[node] >= _WORTH_KEEPING:
                values[node], work[node] = lax.optimization_barrier(values[node]), 0


class Kernels(Operations):
    """One kernel for each stretch of scalar operations.

    Left to itself, XLA makes dozens of kernels of a step on a GPU, and hundreds on a CPU, which
    recompute what they share. One kernel with many outputs also compiles in a third of the time.
    """

    most_nodes = 40_000

    def _most_buffers(self) -> float:
        return 1024  # the arguments of one launch

    def emit(self, nodes: Sequence[Node], wanted: Collection[Any], values: Values) -> None:
        for stage in in_stages(nodes, wanted, self._most_buffers()):
            run = functools.partial(self._run, stage)
            fused = len(stage.nodes) > 2 and stage.nodes[0].elementwise and stage.inputs
            given = [values[node] for node in stage.inputs]
            results = _kernel(run, given) if fused else run(given)
            values.update(zip(stage.results, results, strict=True))

    def _run(self, stage: Stage, given: list) -> list[Any]:
        values = dict(zip(stage.inputs, given, strict=True))
        super().emit(stage.nodes, stage.results, values)
        return [values[node] for node in stage.results]


class CpuKernels(Kernels):
    """Kernels, in the forms that XLA's CPU backend compiles and vectorises best."""

    def _most_buffers(self) -> float:
        return 250 if self.mapped else math.inf  # LLVM does not vectorise a loop with more

    def entries(self, array: Array) -> Sequence[Array]:
        if self.mapped:
            return super().entries(array)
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
