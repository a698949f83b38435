"""Take one recording from its files to a table and a plot."""

import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import click
import numpy as np

from rotjax.cli.magnetometer import calibrated
from rotjax.cli.output import check_outputs, write_all
from rotjax.cli.progress import bar, say
from rotjax.cli.track import Frame, Track, estimate_track, write_csv
from rotjax.logs import LogError, SensorLog
from rotjax.logs.errors import printable
from rotjax.logs.options import Options
from rotjax.logs.reader import read_recording
from rotjax.logs.sources import STANDARD_INPUT, list_files


class Summary(NamedTuple):
    rows: int
    seconds: float
    warnings: int


@dataclass(frozen=True)
class Job:
    """One run of the estimator. With no `output` the table goes to standard output."""

    logs: Sequence[Path]
    output: Path | None
    plot: Path | None
    smooth: bool
    frame: Frame
    options: Options
    calibrate: bool = True

    def run(self) -> Summary:
        """Standard error is told what was read. A failure raises ClickException."""
        try:
            files = [file for file in list_files(self.logs) if file != STANDARD_INPUT]
            check_outputs([path for path in (self.output, self.plot) if path], files)
            log = calibrated(self._read()) if self.calibrate else self._read()
            say(str(log))
            with bar("estimating", len(log.time)) as progress:
                track = estimate_track(log, self.frame, self.smooth, progress.update)
        except ValueError as error:
            prefix = "" if isinstance(error, LogError) else "cannot estimate from this log: "
            raise click.ClickException(f"{prefix}{error}") from error
        warnings = sum(note.startswith("warning:") for note in log.notes)
        if len(clipped := np.flatnonzero(track.get("clipped", ()))):
            warnings += 1
            say(
                f"warning: a sensor sits at its limit in {len(clipped):,} rows, the first "
                f"{log.time[clipped[0]] - log.time[0]:.2f} s after the start"
            )
        summary = Summary(len(log.time), log.time[-1] - log.time[0], warnings)
        del log  # the plot of a long log needs the room
        self._write(track)
        return summary

    def _read(self) -> SensorLog:
        values = {
            "-o": self.output,
            "--plot": self.plot,
            "--frame": self.frame != "ENU" and self.frame,
        }
        flags = [word for flag, value in values.items() if value for word in (flag, str(value))]
        flags += ["--smooth"] * self.smooth + ["--no-calibration"] * (not self.calibrate)
        with bar("reading", None, unit="B") as progress:

            def show(done: int, total: int) -> None:
                progress.total = total
                progress.update(done - progress.n)

            return read_recording(self.logs, self.options, show, flags)

    def _write(self, track: Track) -> None:
        writers: dict[Path, Callable[[BinaryIO], object]] = {}
        if self.plot:
            from rotjax.cli.plot import write_plot  # matplotlib takes long to import

            names = ", ".join(printable(path.name) for path in self.logs)
            title = f"{textwrap.fill(names, 90, max_lines=2)} ({self.frame})"
            writers[self.plot] = partial(write_plot, track, title, image_format(self.plot))
        if self.output:
            writers[self.output] = partial(_write_table, track)
        write_all(writers)
        if not self.output:
            _print_table(track)


def image_format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"


def _write_table(track: Track, file: BinaryIO) -> None:
    with bar("writing", len(track["time_s"]), hidden=file.isatty()) as progress:
        write_csv(track, file, progress.update)


def _print_table(track: Track) -> None:
    try:
        _write_table(track, sys.stdout.buffer)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # click ends quietly when the reader has had enough
    except OSError as error:
        raise click.ClickException(f"cannot write standard output: {error.strerror}") from error
