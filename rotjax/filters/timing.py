"""Time stamps to the steps and rows that filters take. On the host, so float32 loses nothing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rotjax._numerics.checks import earliest, raise_if
from rotjax._numerics.stamps import on_host
from rotjax.calculus.tangent import is_group, map_elements
from rotjax.filters.gaps import is_float
from rotjax.filters.readings import Reading, as_arrays, as_reading


class Synchronized(NamedTuple):
    """Streams on common rows: `mekf.run(state, rows.gyro, rows.readings, dt=rows.dt)`.

    Attributes:
        time: The end of each row (T,), as float64 seconds or int64 nanoseconds.
        dt: Each row's length (T,), in seconds.
        gyro: Mean rates (T, 3); NaN before and after the gyro's own rows.
        readings: By sensor name; NaN in the rows of other streams.
    """

    time: np.ndarray
    dt: np.ndarray
    gyro: np.ndarray
    readings: dict[str, Any]


def time_steps(t: ArrayLike, start: ArrayLike | None = None) -> np.ndarray:
    """The float64 seconds (..., T) from each stamp's predecessor to it.

    Args:
        t: Stamps (..., T): float seconds, integer nanoseconds, datetime64 or timedelta64.
        start: When the first row begins. By default it is as long as the second.
    """
    stamps = _stamps("t", t)
    _check_order("t", stamps, np.arange(stamps.shape[-1]))
    first = _start("t", stamps, start)
    return _seconds(np.diff(stamps, prepend=first))


def synchronize(
    gyro_times: ArrayLike,
    gyro: ArrayLike,
    streams: Mapping[str, tuple[ArrayLike, Any]],
    start: ArrayLike | None = None,
    *,
    sort: bool = False,
    drop_repeats: bool = False,
) -> Synchronized:
    """Merge streams at different rates into rows that end at every stamp. Nothing is interpolated.

    Args:
        gyro_times: The end (N,) of each gyro interval. All stamps are of one `time_steps` kind.
        gyro: The mean rate (N, 3) over each interval; it holds for every row inside it.
        streams: By sensor name, `(times, reading)` with time as the reading's first axis. Parts
            without it, such as a fixed reference (3,), are kept as they are. The noise of a
            `Reading` goes with its rows.
        start: When the first gyro interval begins. By default it is as long as the second.
        sort: Put each stream in the order of its stamps. Otherwise one out of order is an error.
        drop_repeats: Drop a sample that has the stamp and the measured values of an earlier one
            in its stream. Samples that share only a stamp are kept, in rows of no length.
    """

    def select(name: str, times: np.ndarray, measured: Any) -> np.ndarray:
        kept = _without_repeats(times, measured) if drop_repeats else np.arange(len(times))
        kept = kept[np.argsort(times[kept], kind="stable")] if sort else kept
        _check_order(name, times[kept], kept, "; sort=True puts the rows in order")
        return kept

    ends = _stamps("gyro_times", gyro_times)
    rates = np.asarray(gyro)
    if ends.ndim != 1 or rates.shape != (len(ends), 3) or not len(ends):
        raise ValueError(
            f"gyro_times and gyro must have shapes (N,) and (N, 3), got {ends.shape}, {rates.shape}"
        )
    kept = select("gyro_times", ends, rates)
    ends, rates = ends[kept], rates[kept]
    begin = _start("gyro_times", ends, start)
    stamps, samples = {}, {}
    for name, (given, reading) in streams.items():
        times = _stamps(f"the times of {name!r}", given)
        if times.ndim != 1 or (len(times) and times.dtype != ends.dtype):
            raise ValueError(
                f"the times of {name!r} must have one axis and the kind of gyro_times "
                f"({ends.dtype}), got {times.dtype} {times.shape}"
            )
        samples[name] = select(f"the times of {name!r}", times, _measured(name, reading, times))
        stamps[name] = times[samples[name]]
    filled = [times for times in stamps.values() if len(times)]
    early = [begin] if any(times[0] < begin[0] for times in filled) else []
    time = _merge([ends, *early, *filled])

    interval = np.minimum(np.searchsorted(ends, time), len(ends) - 1)
    dt = _seconds(np.diff(time, prepend=min(begin[0], time[0])))
    covered = (time <= ends[-1]) & (time > begin[0] if early else True)
    readings = {
        name: _spread(
            name, reading, np.size(given), samples[name], _rows(time, stamps[name]), len(time)
        )
        for name, (given, reading) in streams.items()
    }
    return Synchronized(time, dt, np.where(covered[:, None], rates[interval], np.nan), readings)


def _stamps(name: str, t: Any) -> np.ndarray:
    """Stamps as float64 seconds or int64 nanoseconds."""
    if isinstance(t, jax.core.Tracer):
        raise TypeError(f"{name} is traced; turn stamps into steps before jit, on the host")
    given = np.atleast_1d(t)
    known = on_host(name, given)
    kind = known.dtype.kind
    message = f"{name} must be finite, but holds NaN, NaT or infinity"
    raise_if(~np.isfinite(known), message, time_axis=-1)
    stamps = known.astype(f"{kind}8[ns]").astype(np.int64) if kind in "Mm" else known
    if kind == "f" and given.itemsize < 8 and (steps := np.diff(np.sort(stamps))).size:
        spacing = np.spacing(np.abs(given).max())
        if spacing > 1e-3 * np.median(steps):
            raise ValueError(
                f"{name} is {given.dtype}, which resolves only {spacing:.3g} s at this size; "
                "keep stamps in a NumPy float64, int64 or datetime64 array"
            )
    return stamps


def _check_order(name: str, stamps: np.ndarray, rows: np.ndarray, advice: str = "") -> None:
    """Refuse stamps (..., T) that run backwards. The caller knows them as `rows` (T,)."""
    steps = np.diff(stamps)
    if (backwards := steps < 0).any():
        *stream, k = earliest(backwards, time_axis=-1)
        index, back = ", ".join(map(str, [*stream, rows[k + 1]])), -_seconds(steps[(*stream, k)])
        raise ValueError(
            f"{name} must not run backwards, but does at index {index}: "
            f"row {rows[k + 1]} is {back:.3g} s before row {rows[k]}{advice}"
        )


def _measured(name: str, reading: Any, times: np.ndarray) -> list[Any]:
    """The arrays of a reading's measured value, each with a row for every time."""
    value = as_reading(reading).value
    leaves = jax.tree.leaves(as_arrays(value[0] if type(value) is tuple else value))
    for leaf in leaves:
        _check_length(name, leaf, len(times))
    return leaves


def _check_length(name: str, samples: Any, count: int) -> None:
    if len(samples) != count:
        raise ValueError(f"{name!r} has {count} times but {len(samples)} readings")


def _without_repeats(times: np.ndarray, measured: Any) -> np.ndarray:
    """The indices of the samples that equal no earlier one. As bytes, NaN equals NaN."""
    if not len(times):
        return np.arange(0)
    columns = (
        np.reshape(np.asarray(x), (len(times), -1)) for x in jax.tree.leaves((times, measured))
    )
    packets = np.hstack([np.ascontiguousarray(x).view(np.uint8) for x in columns])
    return np.sort(np.unique(packets.view(f"V{packets.shape[1]}"), return_index=True)[1])


def _start(name: str, stamps: np.ndarray, start: Any) -> np.ndarray:
    """The beginning (..., 1) of the first row."""
    first = stamps[..., :1]
    if start is None:
        return first - (stamps[..., 1:2] - first) if stamps.shape[-1] > 1 else first
    begin = _stamps("start", np.asarray(start)[..., None])
    if begin.dtype != stamps.dtype and begin.any():
        raise TypeError(f"start must be of the kind of {name} ({stamps.dtype}), got {begin.dtype}")
    if (begin > first).any():
        raise ValueError(f"start must not come after the first of {name}")
    return np.broadcast_to(begin.astype(stamps.dtype), first.shape)


def _seconds(steps: np.ndarray) -> np.ndarray:
    return steps if steps.dtype.kind == "f" else steps / 1e9


def _occurrence(times: np.ndarray) -> np.ndarray:
    """For each stamp, how many equal ones precede it."""
    return np.arange(len(times)) - np.searchsorted(times, times)


def _merge(streams: list[np.ndarray]) -> np.ndarray:
    """All stamps in order, each as often as any one stream repeats it."""
    keys = np.concatenate([np.rec.fromarrays([t, _occurrence(t)]) for t in streams])
    return np.unique(keys)["f0"]


def _rows(time: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    return np.searchsorted(time, stamps) + _occurrence(stamps)


def _spread(
    name: str, reading: Any, count: int, kept: np.ndarray, rows: np.ndarray, length: int
) -> Any:
    """A reading with the `kept` ones of its `count` samples in the given rows, and NaN between."""

    def scatter(samples: Any) -> Any:
        _check_length(name, samples, count)
        dtype = samples.dtype if samples.dtype.kind == "f" else float
        spread = np.full((length, *samples.shape[1:]), np.nan, dtype)
        spread[rows] = np.asarray(samples)[kept]
        return spread

    def scatter_context(samples: Any) -> Any:
        """What cannot be NaN repeats, in rows where the missing measurement makes it moot."""
        if is_float(samples) or not count == len(samples) > 0:
            return scatter(samples)
        return samples[kept[np.minimum(np.searchsorted(rows, np.arange(length)), len(rows) - 1)]]

    def context(part: Any) -> Any:
        if is_group(part):
            return jax.tree.map(scatter, part) if part.shape else part
        # One axis of numbers is a fixed vector, unless it fits the times and is no 3-vector.
        is_vector = part.shape == (3,) and jnp.issubdtype(part.dtype, np.number)
        timed = part.ndim > 1 or (part.shape == (count,) and not is_vector)
        return scatter_context(part) if timed else part

    def noise(given: Any, core: int) -> Any:
        return given if given is None or given.ndim <= core else scatter(given)

    parsed = as_reading(reading)
    if type(parsed.value) is tuple:
        measured, *rest = as_arrays(parsed.value)
        value = jax.tree.map(scatter, measured), *map_elements(context, rest)
    else:
        value = jax.tree.map(scatter, as_arrays(parsed.value))
    if parsed.std is None and parsed.covariance is None:
        return value
    return Reading(value, noise(parsed.std, 0), noise(parsed.covariance, 2))
