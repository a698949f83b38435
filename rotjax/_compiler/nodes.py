"""The parts of a scalar graph, and arrays held entry by entry."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

_LARGEST = 360  # entries; a larger array, such as a look-up table, stays whole


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """The result of `op(*args)`, or an input if `op` is None. Args may be nodes or constants."""

    op: Callable[..., Any] | None
    args: tuple = ()
    elementwise: bool = False
    depth: int = 0  # the length of the longest chain of operations that leads here

    @property
    def sources(self) -> list["Node"]:
        """The nodes among the args."""
        return [arg for arg in self.args if type(arg) is Node]


@dataclasses.dataclass(eq=False, slots=True)
class Constant:
    """A known scalar. A zero that is `structural` marks a term that is absent, even beside NaN."""

    value: Any
    structural: bool


Values = dict[Node, Any]


def depth_of(x: Any) -> int:
    """How many operations, one after another, an arg of a node waits for."""
    return x.depth if type(x) is Node else 0


def value_of(x: Any, values: Values) -> Any:
    """What an arg of a node stands for."""
    if type(x) is Node:
        return values[x]
    return x.value if type(x) is Constant else x


def apply(node: Node, values: Values) -> Any:
    """The value of a node, from those of its sources."""
    assert node.op
    return node.op(*(value_of(x, values) for x in node.args))


def needed_for(outputs: Iterable[Any], nodes: Sequence[Node]) -> list[Node]:
    """The nodes that the outputs depend on, in their order."""
    needed = set(outputs)
    for node in reversed(nodes):
        if node in needed:
            needed.update(node.sources)
    return [node for node in nodes if node in needed]


def splits(aval: Any) -> bool:
    """Whether an array of this type is held entry by entry."""
    dtype = aval.dtype
    plain = isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")
    return plain and aval.size <= _LARGEST


def objects(items: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Nodes and constants as an array."""
    return np.fromiter(items, object).reshape(shape)


def flat(arrays: Iterable[np.ndarray | Node]) -> list[Any]:
    """The entries of arrays, one after another. A whole array counts as one."""
    return [part for x in arrays for part in ([x] if isinstance(x, Node) else x.flat)]


def assemble(shape: tuple[int, ...], *scalars: Any) -> Any:
    """Scalars as one array."""
    return jnp.stack(scalars).reshape(shape) if shape else scalars[0]
