"""What the readings themselves say about their units.

Gravity and the Earth's field stand still in the world. So turning them into the world frame with
the gyro steadies them only if the gyro's scale is right.
"""

from dataclasses import dataclass

import numpy as np

from rotjax.logs.result import Floats

_EXCERPTS, _EXCERPT_ROWS = 6, 8_000
_WINDOWS = (0.1, 0.25, 0.5, 1.0, 2.0)  # s: short ones follow quick turns, long outlast shaking
_GRAVITY_WINDOW = 4.0  # s
_RIVALS = (0, np.pi / 180, 1 / 3, 3)  # multiples of a scale that it has to beat
_MIN_WINDOWS = 6
_MIN_GAIN = np.radians(0.2)  # less can come from noise


@dataclass
class Motion:
    """Excerpts of a log, spread over its length: E of them, with N rows each."""

    steps: Floats  # (E, N) s
    gyro: Floats  # (E, N, 3) in any unit
    vectors: Floats  # (E, N, 3) accelerometer or magnetometer in any unit

    @classmethod
    def sample(cls, time: Floats, gyro: Floats, at: Floats, vectors: Floats) -> "Motion":
        """From a gyro read at `time` and `vectors` read at `at`. Both may hold NaN."""
        length = min(len(time), _EXCERPT_ROWS)
        starts = np.linspace(0, len(time) - length, min(_EXCERPTS, -(-len(time) // length)))
        times = time[starts.astype(int)[:, None] + np.arange(length)]
        steps = np.diff(times, prepend=times[:, :1])
        steps = np.minimum(steps, 5 * np.percentile(steps, 75))  # nothing is known inside a gap
        return cls(steps, interpolate(times, time, gyro), interpolate(times, at, vectors))

    def confirms(self, scale: float) -> bool:
        """Whether `scale` × gyro, as rad/s, steadies the vectors clearly better than others do."""
        own, *rivals = (self._wander(scale * factor) for factor in (1, *_RIVALS))
        best_rival = np.min(rivals, axis=0)
        gains = best_rival - own > np.maximum(0.2 * best_rival, _MIN_GAIN)
        # A gain is chance if the longest window, where shaking matters least, loses.
        return bool(gains.any() and own[-1] < 1.25 * rivals[0][-1])

    def lasting_norm(self) -> float:
        """The norm of long world-frame means, where only gravity stays. Needs a gyro in rad/s."""
        return typical_norm(self._means(self._in_world(1.0), _GRAVITY_WINDOW))

    def _wander(self, scale: float) -> Floats:
        """The mean change of direction between windows, for each window length that fits."""
        world, wander = self._in_world(scale), []
        for seconds in _WINDOWS:
            means = self._means(world, seconds)
            if means.shape[0] * (means.shape[1] - 1) >= _MIN_WINDOWS:
                directions = means / np.maximum(_norms(means), 1e-300)[..., None]
                # Far too large a scale spins the vectors down to a short, steady remainder.
                spun_away = typical_norm(means) < 0.5 * typical_norm(self.vectors)
                wander.append(2 if spun_away else _norms(np.diff(directions, axis=1)).mean())
        return np.array(wander, float)

    def _means(self, vectors: Floats, seconds: float) -> Floats:
        excerpts, length = self.steps.shape
        width = int(np.clip(seconds / max(self.steps.mean(), 1e-9), 1, length))
        whole = vectors[:, : length - length % width]
        return whole.reshape(excerpts, -1, width, 3).mean(axis=2)

    def _in_world(self, scale: float) -> Floats:
        # Quaternions are held as complex pairs, a + b·j, and chained in log2(N) passes.
        half = 0.5 * scale * self.gyro * self.steps[..., None]
        x, y, z = np.moveaxis(half, -1, 0) * np.sinc(_norms(half) / np.pi)
        a, b = np.cos(_norms(half)) + 1j * x, y + 1j * z
        for shift in 2 ** np.arange((a.shape[1] - 1).bit_length()):
            a0, b0, a1, b1 = a[:, :-shift], b[:, :-shift], a[:, shift:], b[:, shift:]
            a[:, shift:], b[:, shift:] = a0 * a1 - b0 * b1.conj(), a0 * b1 + b0 * a1.conj()
        axis = np.stack([a.imag, b.real, b.imag], axis=-1)
        twice = 2 * np.cross(axis, self.vectors)
        return self.vectors + a.real[..., None] * twice + np.cross(axis, twice)


def typical_norm(vectors: Floats) -> float:
    return float(np.nanmedian(_norms(vectors)))


def has_steady_norm(vectors: Floats) -> bool:
    """Whether the norm dwells at one level, as gravity's does and motion's does not."""
    level = typical_norm(vectors)
    return bool(np.nanmedian(np.abs(_norms(vectors) - level)) < 0.05 * level)


def follows(accel: Floats, gravity: Floats) -> bool:
    """Whether `accel` already holds `gravity`, in m/s² or g and with either sign."""
    along = np.einsum("ti,ti->t", accel, gravity) / typical_norm(gravity)
    return bool(abs(np.nanmean(along)) > 0.5 * typical_norm(accel) > 0.08 * typical_norm(gravity))


def interpolate(at: Floats, time: Floats, vectors: Floats) -> Floats:
    """(..., 3) values at the times `at`, from the (T, 3) `vectors` that are not NaN."""
    known = ~np.isnan(vectors[:, 0])
    return np.stack([np.interp(at, time[known], axis[known]) for axis in vectors.T], axis=-1)


def _norms(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
