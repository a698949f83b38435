"""Plot a track's angles, uncertainty and bias, and mark where its flags are raised."""

import warnings
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure

from rotjax.cli.track import Track
from rotjax.logs.result import Floats

_BINS = 4_000
_PANELS = {
    "angle (deg)": {"roll_deg": "roll", "pitch_deg": "pitch", "yaw_deg": "yaw"},
    "standard deviation (deg)": {"tilt_std_deg": "tilt", "heading_std_deg": "heading"},
    "gyro bias (rad/s)": {f"bias_{axis}_rad_s": axis for axis in "xyz"},
}
_MARKS = {
    "rest": ("rest", "tab:gray"),
    "magnetic_disturbance": ("magnetic disturbance", "tab:olive"),
    "clipped": ("clipping", "tab:red"),
}


def draw(track: Track, title: str) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle(title, parse_math=False, usetex=False)  # a file's name is text, never TeX
    panels = figure.subplots(len(_PANELS), sharex=True, height_ratios=[2, 1, 1])
    time = track["time_s"] - track["time_s"][0]
    marks = {style: _spans(time, track[flag]) for flag, style in _MARKS.items() if flag in track}
    for panel, (label, columns) in zip(panels, _PANELS.items(), strict=True):
        for column, name in columns.items():
            panel.plot(*_outline(time, track[column]), label=name, linewidth=1)
        for (name, colour), spans in marks.items():
            if spans:  # the edge keeps a single row visible
                style: dict[str, Any] = {"color": colour, "alpha": 0.25, "linewidth": 1}
                style |= {"label": name} if panel is panels[0] else {}
                panel.broken_barh(spans, (0, 1), transform=panel.get_xaxis_transform(), **style)
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[1].set_yscale("log")
    panels[-1].set_xlabel("time since the start (s)")
    return figure


def write_plot(track: Track, title: str, image_format: str, file: BinaryIO) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(track, title).savefig(file, format=image_format, dpi=120)


def _spans(time: Floats, flag: Floats) -> list[tuple[float, float]]:
    """The start and length of each run of rows in which `flag` is raised."""
    if len(time) > 2 * _BINS:
        time, extremes = _outline(time, flag.astype(float))
        time, flag = time[::2], extremes[1::2]
    edges = np.flatnonzero(np.diff(flag > 0, prepend=False, append=False))
    starts, ends = time[edges[::2]], time[np.minimum(edges[1::2], len(time) - 1)]
    return list(zip(starts, ends - starts, strict=True))


def _outline(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Thin a long series to each bin's extremes, so that no spike is lost."""
    if len(time) <= 2 * _BINS:
        return time, values
    starts = np.linspace(0, len(time), _BINS, endpoint=False).astype(int)
    extremes = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return np.repeat(time[starts], 2), np.stack(extremes, axis=1).ravel()
