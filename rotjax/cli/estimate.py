"""`rotjax estimate`: from sensor logs to a table of attitudes and a plot."""

import shutil
import sys
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, get_args

import click
from tqdm import tqdm

from rotjax.cli.output import check_outputs, write_all
from rotjax.cli.track import Frame, Track, estimate_track, write_csv
from rotjax.logs import LogError, SensorLog, read_log
from rotjax.logs.errors import printable
from rotjax.logs.reader import list_files

_IMAGE_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_OUTPUT = click.Path(dir_okay=False, readable=False, path_type=Path)


def _as_mapping(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    mapping = dict(pair.partition("=")[::2] for pair in pairs)
    if not all(mapping.values()) or len(mapping) < len(pairs):
        raise click.BadParameter("give each sensor once, as in gyro=p,q,r or time=t")
    return mapping


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("-o", "--output", type=_OUTPUT, help="CSV file to write.  [default: standard output]")
@click.option("--smooth", is_flag=True, help="Use later readings too: better, with more memory.")
@click.option(
    "--frame",
    type=click.Choice(get_args(Frame), case_sensitive=False),
    metavar="ENU|NED|NWU",
    default="ENU",
    show_default=True,
    help="The world's axes.",
)
@click.option("--plot", type=_OUTPUT, help="Image to write: .png, .svg, .pdf or .jpg.")
@click.option("--gyro-unit", metavar="UNIT", help="rad/s, deg/s, or per count: '0.061 deg/s'.")
@click.option("--accel-unit", metavar="UNIT", help="m/s^2, g, mg, or a multiple.")
@click.option("--time-unit", metavar="UNIT", help="s, ms, us, ns, or a multiple.")
@click.option("--rate", type=float, metavar="HZ", help="Sample rate; replaces the file's stamps.")
@click.option(
    "--columns",
    multiple=True,
    callback=_as_mapping,
    metavar="SENSOR=[FILE:]X,Y,Z",
    help="Names, or numbers from 1, of the gyro, accel, gravity or mag columns; or time=NAME. "
    "A leading minus flips an axis. Repeat for each.",
)
@click.option("--rows", metavar="COLUMN=VALUE", help="Keep one device's rows of a shared file.")
@click.option("--invert-accel", is_flag=True, help="The device reads -1 g upwards, as iPhones do.")
@click.option("--no-mag", is_flag=True, help="Leave the magnetometer out.")
@click.option("--skip-bad-rows", is_flag=True, help="Skip damaged rows instead of stopping.")
def estimate(
    logs: tuple[Path, ...],
    output: Path | None,
    smooth: bool,
    frame: Frame,
    plot: Path | None,
    **reading: Any,
) -> None:
    """Estimate attitude from a recording: one file, one for each sensor, or their folder.

    Writes CSV with a row for each gyro sample: time, the body-to-world quaternion, ZYX Euler
    angles, their uncertainty and the gyro's bias. Standard error says what was read.
    """
    image_format = (plot.suffix[1:].lower() or "png") if plot else "png"
    output = None if output == Path("-") else output
    try:
        files = list_files(logs)
        check_outputs([path for path in (output, plot) if path], files)
        if image_format not in _IMAGE_FORMATS:
            raise click.BadParameter(f"use one of {', '.join(_IMAGE_FORMATS)}", param_hint="--plot")
        log = _read(files, reading)
        click.echo(str(log), err=True)
        with _bar("estimating", len(log.time)) as bar:
            track = estimate_track(log, frame, smooth, bar.update)
    except ValueError as error:
        prefix = "" if isinstance(error, LogError) else "cannot estimate from this log: "
        raise click.ClickException(f"{prefix}{error}") from error
    del log  # the plot of a long log needs the room

    writers: dict[Path, Callable[[BinaryIO], object]] = {}
    if plot:
        from rotjax.cli.plot import write_plot  # matplotlib takes long to import

        names = textwrap.fill(", ".join(printable(path.name) for path in logs), 90, max_lines=2)
        writers[plot] = partial(write_plot, track, f"{names} ({frame})", image_format)
    if output:
        writers[output] = partial(_write_table, track)
    write_all(writers)
    if not output:
        _print_table(track)


def _read(files: list[Path], options: dict[str, Any]) -> SensorLog:
    with _bar("reading", None, unit="B") as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        return read_log(*files, progress=show, **options)


def _write_table(track: Track, file: BinaryIO) -> None:
    with _bar("writing", len(track["time_s"]), hidden=file.isatty()) as bar:
        write_csv(track, file, bar.update)


def _print_table(track: Track) -> None:
    try:
        _write_table(track, sys.stdout.buffer)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # click ends quietly when the reader has had enough
    except OSError as error:
        raise click.ClickException(f"cannot write standard output: {error.strerror}") from error


def _bar(stage: str, total: int | None, unit: str = " rows", hidden: bool = False) -> tqdm:
    hidden = hidden or not sys.stderr.isatty()
    width, height = shutil.get_terminal_size()  # tqdm draws nothing where a terminal reports 0
    shape = {"ncols": width - 1, "nrows": height, "unit": unit, "unit_scale": True}
    return tqdm(desc=stage, total=total, leave=False, disable=hidden, **shape)
