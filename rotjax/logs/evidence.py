"""What the readings themselves say about their units.

Gravity and the Earth's field stand still in the world. So turning them into the world frame with
the gyro steadies them only if the gyro's scale is right.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rotjax.logs.quaternions import compose, from_rotvec, norms, rotate
from rotjax.logs.result import Floats

_EXCERPTS, _EXCERPT_BLOCKS, _BLOCK = 6, 2_000, 0.02  # the last in s
_WINDOWS = (0.1, 0.25, 0.5, 1.0, 2.0)  # s: short ones follow quick turns, long outlast shaking
_GRAVITY_WINDOW, _PLATEAU = 4.0, 0.4  # s
_RIVALS = (0, 1 / 3, 3, np.pi / 180)  # multiples of a scale that it has to beat
_MIN_WINDOWS, _MIN_CHANGES = 4, 6
_GAINS = np.array([[0.25], [0.2]])  # by which it has to beat them, in each measure of change
MAX_RATE = np.radians(4_500)  # a little over the widest range of common gyros
_MAX_SHAKING = 0.5  # rad: a larger change of direction is a true turn
_MIN_GAIN = np.radians(0.2)  # less can come from noise


@dataclass
class Motion:
    """Excerpts of a log, spread over its length: E of them, with N means of a few rows each."""

    steps: Floats  # (E, N) s
    gyro: Floats  # (E, N, 3) in any unit
    vectors: Floats  # (E, N, 3) accelerometer or magnetometer in any unit
    _known: dict[float, Floats] = field(default_factory=dict)

    @classmethod
    def sample(cls, time: Floats, gyro: Floats, at: Floats, vectors: Floats) -> "Motion":
        """From a gyro read at `time` and `vectors` read at `at`. Both may hold NaN."""
        seen = at[~np.isnan(vectors[:, 0])]
        rows = slice(*np.searchsorted(time, [seen[0], seen[-1] + 1e-9]))
        if np.count_nonzero(~np.isnan(gyro[rows, 0])) > 1:  # outside these rows nothing is seen
            time, gyro = time[rows], gyro[rows]
        step = max(float(np.percentile(np.diff(time[:10_000]), 75)), 1e-6)
        block = int(np.clip(1.01 * _BLOCK / step, 1, max(len(time) // 20, 1)))
        length = block * min(len(time) // block, _EXCERPT_BLOCKS)
        count = min(_EXCERPTS, -(-(len(time) - block + 1) // length))
        times = time[np.linspace(0, len(time) - length, count).astype(int)[:, None] + range(length)]
        # Nothing is known inside a gap.
        steps = np.minimum(np.diff(times, prepend=times[:, :1]), 5 * step)
        rates, means = (
            interpolate(times, *series).reshape(count, -1, block, 3).mean(axis=2)
            for series in ((time, gyro), (at, vectors))
        )
        return cls(steps.reshape(count, -1, block).sum(axis=2), rates, means)

    @cached_property
    def level(self) -> float:
        return typical_norm(self.vectors)

    @cached_property
    def peak(self) -> float:
        return float(np.percentile(np.abs(self.gyro).max(axis=-1), 99))

    def confirms(self, scale: float) -> bool:
        """Whether `scale` × gyro, as rad/s, steadies the vectors clearly better than others do."""
        own, unturned = self._changes(scale), self._changes(0)
        # A quick spin averages any shaking away. So a window may hold half a turn, or two turns
        # where the vectors truly go round.
        gains = scale * self._turns < np.where(unturned > _MAX_SHAKING, 4, 1) * np.pi
        gains &= scale * self.peak < MAX_RATE
        for factor in _RIVALS:
            rival = self._changes(scale * factor)
            if not (gains := gains & (rival - own > np.maximum(_GAINS * rival, _MIN_GAIN))).any():
                return False
        # A gain is chance if the longest window, where shaking matters least, loses.
        longest = [0, 1], np.isfinite(own).sum(axis=1) - 1
        return bool(np.any(gains.any(axis=1) & (own[longest] < 1.25 * unturned[longest])))

    def tumbles(self, scale: float) -> bool:
        """Whether `scale` would have gravity swing by a radian within a second or two."""
        return bool(np.any(self.wander(scale)[-2:] > 1))

    def best_scale(self) -> float | None:
        """The gyro's scale to rad/s, within a few percent, if the motion shows one."""
        if not (self.peak and len(self.wander(0))):
            return None
        best = 1 / self.peak
        for factors in (np.geomspace(0.05, 40, 18), np.geomspace(1 / 1.4, 1.4, 17)):
            best = min(best * factors, key=lambda s: np.log(self.wander(s)[-3:] + 1e-9).sum())
        return float(best) if self.confirms(best) else None

    def lasting_norm(self) -> float:
        """The norm of long world-frame means, where only gravity stays. Needs a gyro in rad/s."""
        return typical_norm(self.smoothed(self._in_world(1.0), _GRAVITY_WINDOW))

    def plateaus(self) -> Floats:
        """The vectors' norm over each short span in which they barely change, in order."""
        means = norms(self.smoothed(self.vectors, _PLATEAU))
        squares = self.smoothed(self.vectors**2, _PLATEAU).sum(axis=-1)
        return means[squares - means**2 < (0.05 * means) ** 2]

    def wander(self, scale: float) -> Floats:
        """The RMS change of direction from one window to the next, for each length that fits."""
        return self._changes(scale)[0]

    def _changes(self, scale: float) -> Floats:
        """(2, windows): the RMS change over every start, and the mean over windows end to end.

        The first sees a brief turn among rest, and the second is less moved by a jolt.
        """
        if scale not in self._known:
            sums, changes = _running_sums(self._in_world(scale)), []
            for width in self._widths:
                totals = sums[:, width:] - sums[:, :-width]
                lengths = np.maximum(norms(totals), 1e-300)
                directions = totals / lengths[..., None]
                moves = directions[:, width:] - directions[:, :-width]
                apart = norms(moves[:, ::width])
                # Far too large a scale spins the vectors down to a short, steady remainder.
                spun_away = np.mean(lengths < 0.5 * width * self.level) > 0.5
                mean = apart.mean() if apart.size >= _MIN_CHANGES else np.nan
                changes.append((2, 2) if spun_away else (rms(moves), mean))
            self._known[scale] = np.reshape(changes, (-1, 2)).T
        return self._known[scale]

    @cached_property
    def _widths(self) -> list[int]:
        return [w for w in map(self._width, _WINDOWS) if w * _MIN_WINDOWS <= self.steps.shape[1]]

    @cached_property
    def _turns(self) -> Floats:
        """The typical net turn within a window of each length, for a scale of 1."""
        sums = _running_sums(self.gyro * self.steps[..., None])
        return np.array([typical_norm(sums[:, w:] - sums[:, :-w]) for w in self._widths])

    def smoothed(self, series: Floats, seconds: float) -> Floats:
        """The moving means of an (E, N, ...) series."""
        width = min(self._width(seconds), series.shape[1])
        sums = _running_sums(series)
        return (sums[:, width:] - sums[:, :-width]) / width

    def _width(self, seconds: float) -> int:
        return max(round(seconds / max(self.steps.mean(), 1e-9)), 2)

    def _in_world(self, scale: float) -> Floats:
        a, b = from_rotvec(scale * self.gyro * self.steps[..., None])
        for shift in 2 ** np.arange((a.shape[1] - 1).bit_length()):  # log2(N) passes chain them all
            earlier, later = (a[:, :-shift], b[:, :-shift]), (a[:, shift:], b[:, shift:])
            a[:, shift:], b[:, shift:] = compose(earlier, later)
        return rotate((a, b), self.vectors)


def _running_sums(series: Floats) -> Floats:
    return np.cumsum(np.concatenate([np.zeros_like(series[:, :1]), series], axis=1), axis=1)


def typical_norm(vectors: Floats) -> float:
    return float(np.nanmedian(norms(vectors)))


def rms(vectors: Floats) -> float:
    return float(np.sqrt(np.mean(norms(vectors) ** 2)))


def interpolate(at: Floats, time: Floats, vectors: Floats) -> Floats:
    """(..., 3) values at the times `at`, from the (T, 3) `vectors` that are not NaN."""
    known = ~np.isnan(vectors[:, 0])
    return np.stack([np.interp(at, time[known], axis[known]) for axis in vectors.T], axis=-1)
