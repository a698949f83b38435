"""A program whose small arrays travel as one vector for each dtype.

On an accelerator each array that a loop reads, writes or carries costs a launch in every row.
"""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rotjax._compiler.nodes import splits
from rotjax._compiler.program import Arrays, Plain


class Layout:
    """Which vector holds each of some arrays. Flags lie among floats, and large arrays alone."""

    def __init__(self, types: Sequence[Any], kinds: Sequence[Hashable] | None = None) -> None:
        self._types, self._groups = types, collections.defaultdict(list)
        floats = [x.dtype for x in types if splits(x) and x.dtype.kind == "f"]
        for i, x in enumerate(types):
            dtype = floats[0] if x.dtype == np.bool_ and floats else x.dtype
            self._groups[(dtype, kinds and kinds[i]) if splits(x) else (None, i)].append(i)

    def pack(self, arrays: Arrays, rank: int = 0) -> Arrays:
        """Arrays with `rank` more leading axes than their types, as vectors with those axes."""

        def vector(dtype: Any, members: list[int]) -> Array:
            leading = arrays[members[0]].shape[:rank]
            flat = [arrays[i].reshape(*leading, self._types[i].size) for i in members]
            return jnp.concatenate([x.astype(dtype) for x in flat], axis=-1)

        return [
            arrays[members[0]] if dtype is None else vector(dtype, members)
            for (dtype, _), members in self._groups.items()
        ]

    def unpack(self, vectors: Arrays) -> Arrays:
        """The inverse of `pack`."""
        arrays = {}
        for ((dtype, _), members), vector in zip(self._groups.items(), vectors, strict=True):
            if dtype is None:
                arrays[members[0]] = vector
                continue
            ends = np.cumsum([self._types[i].size for i in members[:-1]], dtype=int)
            for i, part in zip(members, jnp.split(vector, ends, axis=-1), strict=True):
                like = self._types[i]
                arrays[i] = part.reshape(vector.shape[:-1] + like.shape).astype(like.dtype)
        return [arrays[i] for i in range(len(arrays))]

    def packed_types(self) -> list[Any]:
        """The shapes and dtypes of the vectors."""
        return jax.eval_shape(self.pack, list(self._types))


class Packed(Plain):
    """`program` on a state, rows and outputs that are packed. Further outputs stay as they are."""

    def __init__(self, program: Plain, state: Layout, row: Layout, output: Layout, count: int):
        def advance(hoisted: Arrays, vectors: Arrays, packed: Arrays) -> tuple[Arrays, Arrays]:
            parts = program.split(state.unpack(vectors))
            parts, outputs = program.advance(hoisted, parts, row.unpack(packed))
            return state.pack(program.join(parts)), output.pack(outputs[:count]) + outputs[count:]

        self.advance: Callable[..., tuple[Arrays, Arrays]] = advance
        self.hoist, self._state = program.hoist, state

    def split(self, state: Arrays) -> Arrays:
        return self._state.pack(state)

    def join(self, parts: Arrays) -> Arrays:
        return self._state.unpack(parts)
