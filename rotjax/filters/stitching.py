"""Newton's method for the beliefs at which the blocks of a recording start.

Each block is run from a guess of its start, all blocks at once, and linearised along its own track
as a `Segment`. A scan joins these into better guesses. When every block ends where the next one
starts, the blocks together are the sequential pass. Trees here have one leading axis, of blocks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._compiler import prefix, unroll
from rotjax._compiler.batching import over_batch
from rotjax._numerics import segment, ud
from rotjax._numerics.segment import Segment
from rotjax.calculus.tangent import flatten, is_group, local, map_elements, unflatten, zero_tangent
from rotjax.filters import gaps
from rotjax.filters.kalman import Belief, moved
from rotjax.geometry.quaternion import Quaternion

BLOCK = 128  # rows; a step's launches grow with it, and the scan's work falls

_CONVERGED = 0.01  # the largest step, in standard deviations
_NEAR = 3.0  # a step after which caution is no longer needed


class Carry(NamedTuple):
    """What one row hands to the next."""

    belief: Belief
    memory: Any


class Run(NamedTuple):
    """The end of some rows, and if wanted how it depends on their start.

    Attributes:
        retained: The derivative of each entry of the memory by its own first value.
    """

    end: Carry
    segment: Segment | None = None
    retained: Any = None


class _Link(NamedTuple):
    """Consecutive blocks, whose segment relates errors about `start` and `end`: (mean, memory)."""

    start: tuple[Any, Any]
    end: tuple[Any, Any]
    segment: Segment
    retained: Any


def blank_run(starts: Carry, readings: bool) -> Run:
    """The run of no rows, with or without room for the evidence of readings."""
    factor = starts.belief.factor
    empty = segment.empty(factor.shape[-1], factor.dtype, readings)
    return Run(starts, batched(empty), jax.tree.map(jnp.ones_like, starts.memory))


def batched(tree: Any, count: int = 1) -> Any:
    """The same tree for each of some blocks."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), tree)


def handed_on(first: Any, ends: Any) -> Any:
    """For each block the end of the one before."""
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), first, ends)


def finite_or(tree: Any, other: Any) -> Any:
    """`tree`, with `other` in place of each block that is not finite."""

    def choose(tree: Any, other: Any) -> Any:
        finite = gaps.everywhere(jnp.isfinite, tree)
        return jax.tree.map(functools.partial(jnp.where, finite), tree, other)

    return over_batch(choose, (len(jax.tree.leaves(tree)[0]),), tree, other)


def variances(factors: Array) -> Array:
    """The diagonals (blocks, n) of the covariances."""
    identity = jnp.eye(factors.shape[-1], dtype=factors.dtype)
    columns = jnp.tril(factors, -1) + identity[None]
    return ((factors * identity[None]).sum(2, keepdims=True) * columns**2).sum(1)


def settle(
    run: Callable[[Carry, Array, Array], Run], first: Carry, starts: Carry, frame: str, limit: int
) -> tuple[Carry, Array]:
    """The blocks' starts after at most `limit` steps from a guess, and whether they converged.

    `run(starts, step, cautious)` runs the blocks. While steps are large it may depart from the
    sequential pass, to be more robust.
    """

    def improve(step: Array, state: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        starts, cautious, _ = state
        runs = run(starts, step, cautious)
        better = stitch(first, starts, runs, frame, cautious)
        better = _with_continuous_signs(starts, runs.end, better)
        size = _step_size(first, starts, runs.end, better, frame)
        far = ~(size <= _NEAR) & (step < limit // 2)
        return better, cautious & far, ~cautious & (size <= _CONVERGED)

    def unless_done(state: tuple[Carry, Array, Array], step: Array) -> tuple[Any, None]:
        return unroll.when(~state[2], functools.partial(improve, step), state), None

    state = starts, jnp.array(True), jnp.array(False)
    (starts, _, converged), _ = lax.scan(unless_done, state, jnp.arange(limit, dtype=jnp.int32))
    return starts, converged


def stitch(first: Carry, starts: Carry, runs: Run, frame: str, cautious: Array) -> Carry:
    """One step: the starts that follow from `first`, if each block is as linear as its segment."""

    def link(start: Carry, run: Run) -> _Link:
        assert run.segment is not None
        ends = [(x.belief.mean, x.memory) for x in (start, run.end)]
        return _Link(ends[0], ends[1], run.segment, run.retained)

    assert runs.segment is not None
    # A guess on which the model fails must not spoil all later blocks.
    idle = blank_run(starts, runs.segment.evidence is not None)
    links = link(starts, finite_or(runs, idle))
    # The first belief is a link that forgets its start.
    prior = link(first, Run(first, *jax.tree.map(lambda x: jnp.zeros_like(x[0]), runs[1:])))
    prior = prior._replace(segment=prior.segment._replace(factor=first.belief.factor))
    join = functools.partial(_joined, frame, cautious)
    small = ud.is_unrolled(len(first.belief.factor))
    _, (means, memory), found, _ = prefix.scan(join, handed_on(prior, links), rewrite=small)
    means = jax.vmap(functools.partial(moved, frame=frame))(means, found.response[..., -1])
    return Carry(Belief(means, found.factor), memory)


def with_derivatives(
    run: Callable[[Carry], Carry], first: Carry, starts: Carry, frame: str
) -> Carry:
    """Settled starts, with the derivatives that they have in the sequential pass.

    `run(starts)` gives the blocks' ends. The iterations that led here are not differentiated.
    """

    def coordinates(origin: Carry, x: Carry) -> Array:
        factor = ud.pack(x.belief.factor - origin.belief.factor)
        memory = jax.tree.map(jnp.subtract, x.memory, origin.memory)
        return flatten((local(origin.belief.mean, x.belief.mean, frame), factor, memory))

    def displaced(origin: Carry, offset: Array) -> Carry:
        (mean, factor), memory = origin
        like = flatten(zero_tangent(mean)), ud.pack(factor), memory
        by_mean, by_factor, by_memory = unflatten(offset, like)
        belief = Belief(moved(mean, by_mean, frame), factor + ud.unpack(by_factor))
        return Carry(belief, jax.tree.map(jnp.add, memory, by_memory))

    def recur(offsets: Array) -> Array:
        ends = run(jax.vmap(displaced)(starts, offsets))
        return jax.vmap(coordinates)(starts, handed_on(first, ends))

    starts = lax.stop_gradient(starts)
    like = jax.eval_shape(jax.vmap(coordinates), starts, starts)
    return jax.vmap(displaced)(starts, prefix.zero_of_recurrence(recur, like))


def _joined(frame: str, cautious: Array, earlier: _Link, later: _Link) -> _Link:
    gap = flatten(local(later.start[0], earlier.end[0], frame))
    both, shift = segment.join(earlier.segment, later.segment, gap)
    # The end moves on the manifold, so that turns compose and whole ones drop out. Only the gap's
    # share vanishes at convergence, and so leaves no error of second order.
    rest = jnp.where(cautious, both.response[:, -1], 0)
    memory = jax.tree.map(
        lambda end, retained, given, assumed: end + retained * (given - assumed),
        *(later.end[1], later.retained, earlier.end[1], later.start[1]),
    )
    return _Link(
        earlier.start,
        (moved(later.end[0], shift + rest, frame), memory),
        segment.shifted(both, -rest),
        jax.tree.map(jnp.multiply, earlier.retained, later.retained),
    )


def _step_size(first: Carry, starts: Carry, ends: Carry, better: Carry, frame: str) -> Array:
    """The largest change of a mean or a std, in stds, that a block's rounding does not explain."""

    def distance(other: Carry) -> Array:
        between = jax.vmap(lambda a, b: flatten(local(a, b, frame)))
        return jnp.abs(between(starts.belief.mean, other.belief.mean))

    def magnitude(element: Any) -> Array:
        if not is_group(element):
            return jnp.abs(element)
        return zero_tangent(element) + jnp.maximum(jnp.abs(flatten(element)).max(), 1)

    old, new = (jnp.sqrt(variances(x.belief.factor)) for x in (starts, better))
    sizes = jax.vmap(lambda mean: flatten(map_elements(magnitude, mean)))(starts.belief.mean)
    rounding = BLOCK * jnp.finfo(new.dtype).eps * jnp.maximum(sizes.max(0, keepdims=True), new)
    step = jnp.where(distance(handed_on(first, ends)) <= rounding, 0, distance(better))
    step = jnp.maximum(step, jnp.abs(new - old) - rounding)
    size = (step / (new + jnp.finfo(new.dtype).tiny)).max()
    return jnp.where(gaps.everywhere(jnp.isfinite, (ends, better)), size, jnp.inf)


def _with_continuous_signs(starts: Carry, ends: Carry, better: Carry) -> Carry:
    """`better`, in which each quaternion has the sign that the block before will hand on."""

    def signed(start: Any, end: Any, new: Any) -> Any:
        if not isinstance(new, Quaternion):
            return new

        def opposed(a: Array, b: Array) -> Array:
            return (a * b).sum(-1, keepdims=True) < 0

        q = new.params
        flips = opposed(start.params, q)[:-1] ^ opposed(end.params[:-1], q[1:])
        count = jnp.cumsum(jnp.concatenate([jnp.zeros_like(flips[:1]), flips]), 0, jnp.int32)
        return new._like(jnp.where(count % 2 == 1, -q, q))

    means = (x.belief.mean for x in (starts, ends, better))
    mean = jax.tree.map(signed, *means, is_leaf=lambda node: isinstance(node, Quaternion))
    return better._replace(belief=better.belief._replace(mean=mean))
