"""Between the rows of a track."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._numerics import small, stamps
from rotjax._numerics.checks import (
    Values,
    as_float,
    check_option,
    float_dtype,
    raise_if,
)
from rotjax.geometry.algebra import right_jacobian_inv
from rotjax.geometry.arguments import broadcast
from rotjax.geometry.group import G, Group, where
from rotjax.geometry.missing import fill_missing, mark_missing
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

    The axes of `new_times` replace the time axis; none may lie outside `times`. Times are numbers
    in any one unit, datetime64 or timedelta64. Rows must be less than a half turn apart. "slerp"
    turns at a constant rate between rows. "spline" is a cubic with continuous angular velocity;
    each piece depends on the four rows around it. A NaN row leaves NaN between its neighbours only.
    """
    check_option("method", method, ("slerp", "spline"))
    (track,) = broadcast(timed=("track",), track=(track, Group))
    known = not stamps.is_traced([times, new_times])
    times, new_times = (_known_times if known else _traced_times)(times, new_times)
    if times.shape != track.shape[-1:] or times.size in (0, 1):
        raise ValueError(
            f"times must have one entry for each of at least two rows of the track {track.shape}, "
            f"got {times.shape}"
        )
    row = _row_before(times, new_times)
    elapsed, steps = new_times - times[row], times[1:] - times[:-1]
    if known:
        elapsed, steps = stamps.seconds(elapsed), stamps.seconds(steps)
    faults = ~(steps > 0), (new_times < times[0]) | (new_times > times[-1])
    with np.errstate(all="ignore"):
        fraction, steps = (x.astype(track.dtype) for x in (elapsed / steps[row], steps / steps[0]))
    result, (unordered, outside) = _resample(track, row, fraction, steps, faults, method)
    raise_if(unordered, "times must increase strictly")
    raise_if(outside, "new_times must lie between the first and the last of times")
    return result


def _known_times(times: Any, new_times: Any) -> tuple[Any, Any]:
    old, new = stamps.on_host("times", times), stamps.on_host("new_times", new_times)
    if len({x.dtype.kind.replace("i", "f") for x in (old, new)}) > 1:
        raise TypeError(f"times and new_times must be of one kind, got {old.dtype} and {new.dtype}")
    common = np.result_type(old, new)
    return old.astype(common), new.astype(common)


def _traced_times(times: Any, new_times: Any) -> tuple[Any, Any]:
    """Both counted from a known one, so that float32 rounds only what is traced already."""
    dtype = float_dtype(times, new_times)
    given = {"times": times, "new_times": new_times}
    known = {name: stamps.on_host(name, x) for name, x in given.items() if not stamps.is_traced(x)}
    if any(x.dtype.kind in "Mm" for x in known.values()):
        raise TypeError("times and new_times must be of one kind, but only numbers can be traced")
    finite = [x[np.isfinite(x)] for x in known.values()]
    origin = float(finite[0][0].astype(dtype)) if finite and finite[0].size else 0.0
    old, new = (
        as_float(name, known[name] - origin, (), dtype)
        if name in known
        else as_float(name, x, (), dtype) - origin
        for name, x in given.items()
    )
    return old, new


def _row_before(times: Any, new_times: Any) -> Any:
    """The piece that each new time lies in. A row's own time begins its piece."""
    if isinstance(times, np.ndarray):
        return np.searchsorted(times[1:-1], new_times, side="right")
    # jnp.searchsorted cannot take a symbolic length.
    bits = 31 if jax.export.is_symbolic_dim(times.size) else times.size.bit_length()
    return _bisect(times, new_times, bits)


@jax.jit(static_argnums=2)
def _bisect(times: Array, new_times: Array, bits: int) -> Array:
    def refine(row: Array, stride: Array) -> tuple[Array, None]:
        trial = jnp.minimum(row + stride, times.size - 2)
        return jnp.where(times[trial] <= new_times, trial, row), None

    strides = jnp.asarray(2 ** np.arange(bits - 1, -1, -1), np.int32)
    return lax.scan(refine, jnp.zeros(new_times.shape, np.int32), strides)[0]


@jax.jit(static_argnums=5)
def _resample(
    track: G, row: Array, fraction: Array, steps: Array, faults: tuple[Array, Array], method: str
) -> tuple[G, tuple[Array, Array]]:
    """The new rows, and `faults` again: under an outer trace they give NaN and no error."""
    unordered, outside = faults
    bad = unordered.any() | outside | jnp.isnan(fraction)
    steps = jnp.where(unordered, 1, steps)
    track, missing = fill_missing(track)
    gaps = missing[..., :-1] | missing[..., 1:]
    chords = jnp.where(gaps[..., None], 0, track[..., :-1].local(track[..., 1:]))
    steps = jnp.broadcast_to(steps[:, None], chords.shape)
    # The row before a gap is its piece's only good point, and keeps the rate it arrives with.
    chords = jnp.where(gaps[..., None], _shifted(chords / steps, 1, 0) * steps, chords)
    chord, in_gap = chords[..., row, :], gaps[..., row]
    fraction, bad = (jnp.broadcast_to(x, in_gap.shape) for x in (fraction, bad))
    at_end = in_gap & (fraction == 1)
    lost = jnp.where(at_end, missing[..., row + 1], missing[..., row] | (in_gap & (fraction != 0)))
    s = jnp.where(bad | at_end, 0, fraction)[..., None]
    turn = s * chord
    if method == "spline":
        leaving, arriving = _spline_slopes(track, chords, steps, gaps[..., None])
        bend = (1 - s) * (leaving[..., row, :] - chord) - s * (arriving[..., row, :] - chord)
        turn += s * (1 - s) * bend
    start = where(at_end, track[..., row + 1], track[..., row])
    return mark_missing(lost | bad, start.retract(turn)), faults


def _shifted(pieces: Array, by: int, fill: float) -> Array:
    """For each piece (..., T − 1, n) the one before it (by 1) or after it (by −1)."""
    padding = [(0, 0, 0)] * (pieces.ndim - 2) + [(by, -by, 0), (0, 0, 0)]
    return lax.pad(pieces, jnp.asarray(fill, pieces.dtype), padding)


def _spline_slopes(track: Group, chords: Array, steps: Array, gaps: Array) -> tuple[Array, Array]:
    """d(turn)/d(fraction) at the start and at the end of each piece."""
    rates, after = chords / steps, _shifted(steps, -1, 1)
    # A chord has the same components at both its ends, so neighbours mix without transport.
    end_rates = (after * rates + steps * _shifted(rates, -1, 0)) / (steps + after)
    jacobian_inv = Pose.right_jacobian_inv if isinstance(track, Pose) else right_jacobian_inv
    arriving = small.matvec(jacobian_inv(chords), end_rates * steps)
    leaving = _shifted(end_rates, 1, 0) * steps
    # A piece with one neighbour is a quadratic, whose two slopes average to the chord.
    first, last = (gaps | _shifted(gaps, by, True) for by in (1, -1))
    arriving, leaving = jnp.where(last, chords, arriving), jnp.where(first, chords, leaving)
    return (
        jnp.where(first, 2 * chords - arriving, leaving),
        jnp.where(last, 2 * chords - leaving, arriving),
    )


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
