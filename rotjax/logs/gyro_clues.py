"""Clues to a gyro's unit, for where its turning is too little or too rough to show it."""

import numpy as np

from rotjax.logs.evidence import MAX_RATE, Motion, rms, typical_norm
from rotjax.logs.quaternions import norms
from rotjax.logs.result import Floats
from rotjax.logs.units import DEG_S, RAD_S, Unit

_ROWS = 50_000
_USUAL_RANGE = np.radians(2_060)  # a little over what most gyros reach
_MAX_BIAS, _MAX_NOISE = 0.15, 0.02  # rad/s: more than a working gyro shows at rest
# One count of the common sensors, in deg/s: binary ranges, then those of InvenSense and of ST.
COUNTS = np.outer([250 / 32768, 1 / 131, 0.00875], 2.0 ** np.arange(-1, 5)).ravel()
COUNTS = np.append(COUNTS, [1 / 16, 1 / 14.375])


def clues(gyro: Floats, motion: Motion) -> dict[Unit, str]:
    """Each unit that something speaks for, with the reason. `motion` has the accelerometer.

    Most tell only that rad/s is too fast, so they count only if deg/s is not too fast as well.
    """
    found = {}
    rows = gyro[~np.isnan(gyro[:, 0])]
    peak, first = np.percentile(np.abs(rows).max(axis=1), 99.5), rows[:_ROWS]
    step = count_step(first)
    for unit in (RAD_S, DEG_S):
        if np.isclose(step * unit.scale / DEG_S.scale, COUNTS, rtol=0.004, atol=0).any():
            found[unit] = "its values step by one count of a common sensor"
    if _bounces(first, motion):
        found[RAD_S] = "in deg/s it would barely turn while it bounces"
    reason = _too_fast_for_radians(first, peak, motion)
    in_counts = step > 0.99 or peak * DEG_S.scale > MAX_RATE or motion.tumbles(DEG_S.scale)
    if reason and not in_counts:
        smaller = (DEG_S.scale / factor for factor in (8, 16, 32, 64, 128, 1000))
        if not any(map(motion.confirms, smaller)):
            found[DEG_S] = reason
    return found


def count_step(gyro: Floats) -> float:
    """The spacing of the grid that (N, 3) values lie on, or 0 if they lie on none."""
    gaps = np.concatenate([np.diff(np.unique(axis)) for axis in gyro.T])
    if len(gaps) >= 8:
        step = np.mean(gaps[gaps < 1.5 * gaps.min()])
        near = gaps[gaps < 8 * step] / step
        if len(near) >= 8 and np.mean(np.abs(near - np.round(near)) < 0.15) > 0.95:
            return float(step)
    return float(np.all(gyro == np.round(gyro)))


def _too_fast_for_radians(gyro: Floats, peak: float, motion: Motion) -> str:
    level, lengths = motion.level, norms(motion.vectors)
    # Near the end of the widest range, even a centimetre from the axis feels several g.
    calm = lengths.max() < 2.5 * level
    if peak > (_USUAL_RANGE if calm else MAX_RATE):
        return f"{peak:.3g} rad/s is beyond a gyro's range"
    if lengths.std() < 0.2 * level and motion.tumbles(1) and motion.wander(0).max() < 0.2:
        return "in rad/s it would have turned a steady accelerometer over"
    mean = motion.vectors.mean(axis=(0, 1))
    if rms(motion.vectors - mean) < 0.02 * level:
        tilting = np.cross(gyro, mean / level)
        bias, noise = norms(tilting.mean(axis=0)), typical_norm(np.diff(tilting, axis=0))
        if bias > (_MAX_BIAS if noise > _MAX_NOISE else 3 * _MAX_BIAS):
            return "in rad/s it would have turned a still accelerometer"
    return ""


def _bounces(gyro: Floats, motion: Motion) -> bool:
    """Whether it moves up and down at a walker's pace, and sways to match only in rad/s.

    A car that bounces as hard pitches by several deg/s, and a lift's gyro shows only noise.
    """
    if len(motion.wander(0)) < 3:
        return False
    lengths = norms(motion.vectors)[..., None] / max(motion.level, 1e-300)
    quick, slow = motion.smoothed(lengths, 0.1), motion.smoothed(lengths, 1.0)
    lag = (quick.shape[1] - slow.shape[1]) // 2
    bounce = rms(quick[:, lag : lag + slow.shape[1]] - slow)
    sway = rms(motion.smoothed(motion.gyro - motion.gyro.mean(axis=1, keepdims=True), 0.1))
    smooth = rms(np.diff(gyro, axis=0)) < sway
    steady = motion.wander(1)[-1] < 0.3 + bounce / 2
    return bool(bounce > max(0.08, 0.1 * rms(motion.gyro)) and sway > 0.15 and smooth and steady)
