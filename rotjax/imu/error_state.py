"""The tilt filter's error state, and its Kalman algebra on matrices that are given by blocks.

The covariance is too large for scalar code, and each scalar that enters or leaves an array costs
compile time. So a step hands over only the blocks that vary, in one call.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.scalar_graph import keep_whole
from rotjax._numerics import ud
from rotjax._numerics.record import Record, static
from rotjax.imu import square_root

Sizes = Mapping[str, int]

_AIDING = {"mismatch": 2, "north": 2}
_MOVING = {"position": 2, "sway": 2, "tilt": 2, "cruise": 3, "bias": 3}
_CONSTANT = {"scale": 9, "lag": 1, "accel_bias": 3}  # last, where they cost least


def moving_states(aided: bool) -> Sizes:
    """The sizes of the parts that change with time, in order."""
    return (_AIDING if aided else {}) | _MOVING


def states(aided: bool) -> Sizes:
    """The sizes of all parts, in order."""
    return {**moving_states(aided), **_CONSTANT}


def places(sizes: Sizes) -> dict[str, slice]:
    """Where each part lies."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def by_name(error: Any, aided: bool) -> dict[str, Any]:
    """The parts of an error vector."""
    return {name: error[place] for name, place in places(states(aided)).items()}


class Blocks(Record):
    """A matrix as its entries that vary, and where those and the fixed ones lie."""

    values: Array
    fixed: tuple[float, ...] = static()
    source: tuple[tuple[int, ...], ...] = static()  # of each entry, among `fixed` and `values`

    @classmethod
    def of(cls, rows: Sizes, columns: Sizes, blocks: Mapping[tuple[str, str], Any]) -> "Blocks":
        """From blocks by (row, column), where a single number stands for a multiple of 1."""
        shape = sum(rows.values()), sum(columns.values())
        known, varying, values, count = np.zeros(shape), np.full(shape, -1), [], 0
        for (row, column), block in blocks.items():
            place = places(rows)[row], places(columns)[column]
            diagonal = np.eye(rows[row], columns[column], dtype=bool)
            if not isinstance(block, jax.Array):
                known[place] = block if np.ndim(block) else block * diagonal
                continue
            numbers = count + np.arange(block.size)
            varying[place] = (
                numbers.reshape(diagonal.shape) if block.ndim else np.where(diagonal, count, -1)
            )
            values.append(block.ravel())
            count += block.size
        fixed, which = np.unique(known, return_inverse=True)
        source = np.where(varying < 0, which.reshape(shape), len(fixed) + varying)
        return cls(jnp.concatenate(values), tuple(fixed), tuple(map(tuple, source.tolist())))

    def dense(self) -> Array:
        """The matrix."""
        table = jnp.concatenate([np.array(self.fixed, self.values.dtype), self.values])
        # JAX passes a constant of over a kilobyte as an argument, which slows every call.
        return table.at[np.array(self.source, np.min_scalar_type(len(table)))].get(
            mode="promise_in_bounds"
        )


class Transition(NamedTuple):
    """A linearised step of the moving states: error ← matrix·error + noise·w."""

    matrix: Blocks
    noise: Blocks
    variances: Array  # of w

    def dense(self) -> tuple[Array, Array, Array]:
        """The arguments of `square_root.propagate`."""
        return self.matrix.dense(), self.noise.dense(), self.variances


class Observation(NamedTuple):
    """m independent readings: residual ≈ Σ jacobian[part]·error[part] + noise."""

    residual: Array  # (m,)
    jacobian: Mapping[str, Any]  # blocks as for `Blocks.of`
    variance: Array  # (m,), or one for all
    present: Array


def update(
    root: Array, transition: Transition, observations: Mapping[str, Observation], aided: bool
) -> tuple[Array, Array, Array]:
    """Predict and correct: the new root, the error found, and its `reported_covariance`."""
    sizes = {name: len(seen.residual) for name, seen in observations.items()}
    blocks = {(name, "residual"): seen.residual for name, seen in observations.items()}
    for name, seen in observations.items():
        variance = jnp.where(seen.present, seen.variance, 1e15)
        blocks[name, "variance"] = jnp.broadcast_to(variance, seen.residual.shape)
        blocks |= {(name, part): block for part, block in seen.jacobian.items()}
    rows = Blocks.of(sizes, {**states(aided), "residual": 1, "variance": 1}, blocks)
    return _update(root, transition, rows)


@keep_whole
def _update(root: Array, transition: Transition, rows: Blocks) -> tuple[Array, Array, Array]:
    def absorb(belief: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        (root, error), jacobian, residual, variance = belief, row[:-2], row[-2], row[-1]
        root, gain = square_root.observe(root, jacobian, variance, len(transition.matrix.source))
        return (root, error + gain * (residual - ud.product(jacobian, error))), None

    prior = square_root.propagate(root, *transition.dense()), jnp.zeros_like(root[0])
    (root, error), _ = lax.scan(absorb, prior, rows.dense())
    return root, error, reported_covariance(root)


@keep_whole
def smooth(
    factor: Array, transition: Transition, later: Array, later_error: Array
) -> tuple[Array, Array, Array]:
    """As `update` but on `ud` factors, from the next step's and the error of its prediction."""
    factor, gain = _smoothed(factor, *transition.dense(), later)
    covariance = reported_covariance(square_root.from_factor(factor))
    error = jnp.concatenate([ud.product(gain, later_error), later_error[len(gain) :]])
    return factor, error, covariance


def _smoothed(
    factor: Array, matrix: Array, noise: Array, variances: Array, later: Array
) -> tuple[Array, Array]:
    """`ud.smooth`, with the gain's rows for the m moving states. Only those cost m³.

    The moving states are their regression on the constants, and a part that is smoothed alone.
    """
    m = len(matrix)
    regression = ud.product(factor[m:, :m].T, ud.axes(factor[m:, m:])[1])
    predicted = ud.product(matrix[:, :m], regression) + matrix[:, m:]
    alone = factor[:m, :m]
    unexplained, gain = ud.smooth(alone, matrix[:, :m], noise, variances, jnp.zeros_like(alone))
    gain = jnp.hstack([gain, regression - ud.product(gain, predicted)])
    upper, _, diagonal = ud.axes(unexplained)
    return ud.propagate(later, gain, upper, diagonal), gain


def reported_covariance(root: Array) -> Array:
    """The covariance of the tilt (2), the bias (3) and, with aiding, `north` (2)."""
    parts = by_name(np.arange(len(root)), aided=len(root) > sum(states(False).values()))
    reported = [parts[name] for name in ("tilt", "bias", "north") if name in parts]
    return square_root.covariance(root, np.concatenate(reported))
