"""Calibrate a log's magnetometer from the log itself, if that can be done and helps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rotjax._compiler import chunks
from rotjax.imu.calibration import fit_stream
from rotjax.logs import SensorLog
from rotjax.logs.result import Floats

_ROWS = 2048  # enough for nine unknowns, and one size, so that the program is compiled once
_EVEN = 0.02  # a strength that varies by less than this share needs no calibration
_WORTHWHILE = 1.5  # the factor by which a fit must narrow the spread,
_SMALL = 0.1  # unless its offset is over this share of the readings


def calibrated(log: SensorLog) -> SensorLog:
    """The log with its magnetometer calibrated or as it was, and a note that says which."""
    if log.mag is None:
        return log
    read = np.flatnonzero(np.linalg.norm(log.mag, axis=1) > 0)
    if not len(read):
        return log
    sample = log.mag[read[np.linspace(0, len(read) - 1, min(len(read), _ROWS)).astype(int)]]
    mag, note = _decide(log.mag, sample)
    return dataclasses.replace(log, mag=mag, notes=(*log.notes, f"magnetometer: {note}"))


def _decide(mag: Floats, sample: Floats) -> tuple[Floats, str]:
    strength = np.linalg.norm(sample, axis=1)
    middle = np.median(strength)
    spread = 1.4826 * np.median(np.abs(strength - middle)) / middle
    # Under an offset many times the field the strength is even too, but the direction hardly moves.
    turns = np.linalg.norm((sample / strength[:, None]).mean(axis=0)) < 0.9
    if spread < _EVEN and turns:
        return mag, f"used as it is, since its strength is even to {spread:.1%}"
    fit = _fit(sample) if np.ptp(sample, axis=0).max() > _EVEN * middle else None
    if fit is None or not fit.observable:
        return mag, "used as it is, since the log does not turn through enough directions to fit it"
    if _WORTHWHILE * fit.spread > spread and np.linalg.norm(fit.offset) < _SMALL * middle:
        return mag, f"used as it is, since a fit hardly evens its strength ({spread:.1%})"
    missing = ~(np.linalg.norm(mag, axis=1, keepdims=True) > 0)
    offset = ", ".join(f"{x:.3g}" for x in fit.offset)
    note = (
        f"calibrated from the log, with an offset of ({offset}); "
        f"its strength now varies by {fit.spread:.1%}"
    )
    return np.where(missing, np.nan, (mag - fit.offset) @ fit.matrix.T), note


def _fit(sample: Floats) -> Any:
    padded = np.pad(sample, ((0, _ROWS - len(sample)), (0, 0)), constant_values=np.nan)
    with jax.enable_x64(True):
        return chunks.map_rows(fit_stream, (), padded, np.ones(_ROWS), rewrite=False)
