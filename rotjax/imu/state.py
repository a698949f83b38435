"""The state that users keep between calls."""

import contextlib
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from rotjax._compiler import host
from rotjax._numerics.record import Record, static
from rotjax.imu import format_1, packing
from rotjax.imu.passes import Memory


class ImuState(Record):
    """Where `estimate_attitude` stopped. Pass it as `state=` to go on."""

    # One vector, in as many pieces as format 1 had leaves, so that those still fit this tree.
    _carry: tuple[Array, ...]
    _magnetic: bool = static()
    _aided: bool = static(default=False)

    @classmethod
    def _of_vector(cls, vector: Any, magnetic: bool, aided: bool) -> "ImuState":
        """It is cut into pieces only on demand, since that takes longer than a live row."""
        state = object.__new__(cls)
        state._set(_whole=vector, _magnetic=magnetic, _aided=aided)
        return state

    @classmethod
    def _first(cls, dtype: np.dtype, magnetic: bool, aided: bool) -> "ImuState":
        return cls._of_vector(packing.pack(Memory.start(dtype, magnetic, aided)), magnetic, aided)

    if not TYPE_CHECKING:  # which would take every name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name != "_carry" or "_whole" not in vars(self):
                raise AttributeError(f"'ImuState' object has no attribute {name!r}")
            cut = _pieces if isinstance(self._whole, np.ndarray) else _jitted_pieces
            with (
                contextlib.nullcontext() if host.is_traced(self._whole) else jax.core.eval_context()
            ):
                self._set(_carry=cut(self._whole))
            return self._carry

    def __getstate__(self) -> dict[str, Any]:
        return {"_carry": self._carry, "_magnetic": self._magnetic, "_aided": self._aided}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._set(**{"_aided": False} | stored)
        if isinstance(self._carry, format_1.Carry):
            self._set(_carry=host.deliver(_pieces(self._vector())))

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return (vars(self)["_whole"] if "_whole" in vars(self) else self._carry[0]).shape[:-1]

    def _vector(self) -> Any:
        if "_whole" in vars(self):
            return vars(self)["_whole"]
        leaves = jax.tree.leaves(self._carry)
        if not format_1.holds(leaves):
            known = host.fetch(leaves) if host.drives(self.shape, leaves) else leaves
            return host.namespace(known).concatenate(known, axis=-1)
        if self._aided:
            raise ValueError("these leaves are of a state without velocity, but the tree is not")
        return format_1.migrate(leaves)


def to_memory(state: ImuState) -> Memory:
    """What the filter carries, with the state's batch axes."""
    vector = state._vector()
    if host.drives(state.shape, vector):
        vector = host.fetch(vector)
    like = Memory.start(vector.dtype, state._magnetic, state._aided)
    if vector.shape[-1] != packing.size(like):
        raise ValueError("state has the leaves of another one: only one of them took a velocity")
    return packing.unpack(vector, like)


def from_memory(memory: Memory, magnetic: bool) -> ImuState:
    """The inverse of `to_memory`."""
    batch = memory.filters.shape[:-1]
    if host.drives(batch, memory):
        memory = host.fetch(memory)
    return ImuState._of_vector(packing.pack(memory, batch), magnetic, memory.aided)


def _pieces(vector: Any) -> tuple[Any, ...]:
    ends = np.linspace(0, vector.shape[-1], format_1.LEAVES + 1).astype(int)
    return tuple(host.namespace(vector).split(vector, ends[1:-1].tolist(), axis=-1))


_jitted_pieces = jax.jit(_pieces)
