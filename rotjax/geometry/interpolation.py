"""Between the rows of a track."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._numerics import small
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_option,
    float_dtype,
    nan_where,
    raise_if,
)
from rotjax.geometry.algebra import right_jacobian_inv
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.group import G, Group
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import Rotation


def slerp(a: G, b: Group, fraction: Values) -> G:
    """The shortest turn at a constant rate, from `a` at fraction 0 to `b` at 1, and on beyond.

    The batch shapes of all three broadcast. Two poses give the screw motion between them.
    """
    return _slerp(*broadcast(a=(a, Group), b=(b, Group), fraction=(fraction, ())))


@jax.jit
def _slerp(a: G, b: Group, fraction: Array) -> G:
    return a.retract(small.scale(fraction, a.local(b)))


def resample(track: G, times: Values, new_times: Values, method: str = "slerp") -> G:
    """A track (..., T) of rotations or poses, known at increasing `times` (T,), at `new_times`.

    The axes of `new_times` replace the time axis; none may lie outside `times`. Rows must be less
    than a half turn apart. "slerp" turns at a constant rate between rows. "spline" is a cubic
    with continuous angular velocity; each piece depends on the four rows around it.
    """
    check_option("method", method, ("slerp", "spline"))
    (track,) = broadcast(timed=("track",), track=(track, Group))
    times, new_times = _on_one_clock(times, new_times)
    if times.shape != track.shape[-1:] or times.size < 2:
        raise ValueError(
            f"times must have one entry for each of at least two rows of the track {track.shape}, "
            f"got {times.shape}"
        )
    result, unordered, outside = _resample(track, times, new_times, method)
    raise_if(unordered, "times must increase strictly")
    raise_if(outside, "new_times must lie between the first and the last of times")
    return result


def _on_one_clock(times: Any, new_times: Any) -> tuple[Array, Array]:
    dtype = float_dtype(times, new_times)
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves([times, new_times])):
        # A timestamp such as 1.7e9 s would lose whole minutes on its way into float32.
        origin = np.ravel(times)[0] if np.size(times) else 0
        times, new_times = np.subtract(times, origin), np.subtract(new_times, origin)
    return as_float("times", times, dtype=dtype), as_float("new_times", new_times, dtype=dtype)


@jax.jit(static_argnums=3)
def _resample(track: G, times: Array, new_times: Array, method: str) -> tuple[G, Array, Array]:
    steps = jnp.diff(times)
    unordered, outside = ~(steps > 0), (new_times < times[0]) | (new_times > times[-1])
    row = jnp.clip(jnp.searchsorted(times, new_times, side="right") - 1, 0, steps.size - 1)
    fraction = nan_where(outside | unordered.any(), (new_times - times[row]) / steps[row])
    chords = track[..., :-1].local(track[..., 1:])
    chord = chords[..., row, :]
    s = jnp.broadcast_to(fraction.astype(track.dtype)[..., None], chord.shape)
    turn = s * chord
    if method == "spline" and steps.size > 1:
        leaving, arriving = _spline_slopes(track, chords, steps.astype(track.dtype))
        bend = (1 - s) * (leaving[..., row, :] - chord) - s * (arriving[..., row, :] - chord)
        turn += s * (1 - s) * bend
    return track[..., row].retract(turn), unordered, outside


def _spline_slopes(track: Group, chords: Array, steps: Array) -> tuple[Array, Array]:
    """d(turn)/d(fraction) at the start and at the end of each piece."""
    steps = jnp.broadcast_to(steps[:, None], chords.shape)
    before, after, rates = steps[..., :-1, :], steps[..., 1:, :], chords / steps
    # A chord has the same components at both its ends, so neighbours mix without transport.
    inner = (after * rates[..., :-1, :] + before * rates[..., 1:, :]) / (before + after)
    jacobian_inv = Pose.right_jacobian_inv if isinstance(track, Pose) else right_jacobian_inv
    arriving = small.matvec(jacobian_inv(chords[..., :-1, :]), inner * before)
    leaving = inner * after
    # The first and last pieces are quadratics, whose two slopes average to the chord.
    first = 2 * chords[..., :1, :] - arriving[..., :1, :]
    last = 2 * chords[..., -1:, :] - leaving[..., -1:, :]
    return jnp.concatenate([first, leaving], -2), jnp.concatenate([arriving, last], -2)


def remove_sign_flips(track: Rotation) -> Quaternion:
    """The same rotations (..., T), each quaternion signed to lie nearest the one before it.

    The first keeps its sign. Rows of NaN are stepped over.
    """
    (track,) = broadcast(timed=("track",), track=(track, Rotation))
    return Quaternion(_continuous(track._quaternion()))


@jax.jit
def _continuous(wxyz: Array) -> Array:
    def step(last: Array, q: Array) -> tuple[Array, Array]:
        q = jnp.where(small.dot(last, q)[..., None] < 0, -q, q)
        return jnp.where(jnp.isnan(q).any(-1, keepdims=True), last, q), q

    rows = jnp.moveaxis(wxyz, -2, 0)
    return jnp.moveaxis(lax.scan(step, jnp.zeros(rows.shape[1:], rows.dtype), rows)[1], 0, -2)
