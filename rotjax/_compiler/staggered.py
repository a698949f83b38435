"""A loop whose streams each go at their own pace, and meet only for the dear work of a `when`.

In step, a batch would do that work in every row in which any one stream has it due.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.batching import for_any_stream
from rotjax._compiler.program import Arrays, Plain


def scan_staggered(
    whole: Plain,
    quick: Plain,
    count: Any,
    reverse: bool,
    operands: tuple[Arrays, Arrays, Arrays],
    outputs: Arrays,
) -> tuple[Arrays, Arrays]:
    """One stream's last state and filled `outputs`, for use under `vmap`.

    The `quick` program skips the dear work, and its last output says whether that was due.
    """
    constants, state, rows = operands
    hoisted = {program: program.hoist(constants) for program in (whole, quick)}

    def advance(program: Plain, carry: tuple) -> tuple:
        _, done, parts, outputs = carry
        moves = done < count
        # Being unsigned, this lies beyond the rows once they are done, in either direction.
        index = count - 1 - done if reverse else done
        row = [x.at[index].get(mode="clip") for x in rows]
        later, found = program.advance(hoisted[program], parts, row)
        if program is quick:
            moves &= ~found[-1]
        outputs = [
            x.at[index].set(new, mode="drop") for x, new in zip(outputs, found, strict=False)
        ]
        parts = [jnp.where(moves, new, old) for new, old in zip(later, parts, strict=True)]
        done = done + moves.astype(done.dtype)
        return for_any_stream(moves if program is quick else done < count), done, parts, outputs

    def unfinished(carry: tuple) -> Array:
        return carry[0]

    def to_next_meeting(carry: tuple) -> tuple:
        return advance(whole, lax.while_loop(unfinished, lambda c: advance(quick, c), carry))

    start = jnp.array(True), np.uint32(0), whole.split(state), outputs
    _, _, parts, outputs = lax.while_loop(unfinished, to_next_meeting, start)
    return whole.join(parts), outputs
