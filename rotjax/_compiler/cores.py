"""A batch shared among the CPU's cores. XLA runs each native loop on one."""

import concurrent.futures
import math
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from rotjax._compiler.settings import setting

T = TypeVar("T")

_FEWEST_STREAMS = 32  # for one core


def shares(batch: tuple[int, ...]) -> list[slice]:
    """Parts of the first axis that are equally long, so that one program serves all."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(usable or 1, batch[0], math.prod(batch) // _FEWEST_STREAMS)
    size = math.ceil(batch[0] / max(count, 1))
    starts = [*range(0, batch[0] - size, size or 1), batch[0] - size]  # the last may overlap
    return [slice(start, start + size) for start in starts]


def side_by_side(function: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
    """A function of each part. It must compile nothing, as JAX's settings belong to a thread."""
    x64 = setting("jax_enable_x64")

    def work(part: slice) -> T:
        with jax.enable_x64(x64):
            return function(part)

    with concurrent.futures.ThreadPoolExecutor(len(parts)) as pool:
        return list(pool.map(work, parts))
