"""`rotjax estimate`: its arguments."""

import sys
from pathlib import Path
from typing import Any, get_args

import click

from rotjax.cli.batch import run_each
from rotjax.cli.recording import Job, image_format
from rotjax.cli.track import Frame
from rotjax.logs import LogError
from rotjax.logs.options import Options

_IMAGE_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_INPUT = click.Path(readable=False, allow_dash=True, path_type=Path)
_OUTPUT = click.Path(readable=False, path_type=Path)


def _as_mapping(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    mapping = dict(pair.partition("=")[::2] for pair in pairs)
    if not all(mapping.values()) or len(mapping) < len(pairs):
        raise click.BadParameter("give each sensor once, as in gyro=p,q,r or time=t")
    return mapping


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=_INPUT)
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
@click.option("--invert-accel", is_flag=True, help="The device reads -1 g upwards.")
@click.option("--no-mag", is_flag=True, help="Leave the magnetometer out.")
@click.option("--no-calibration", is_flag=True, help="Take the magnetometer as calibrated.")
@click.option("--skip-bad-rows", is_flag=True, help="Skip damaged rows instead of stopping.")
@click.option("--no-velocity", is_flag=True, help="Leave the GNSS velocity out.")
@click.option(
    "--each",
    is_flag=True,
    help="Every LOG, or every entry of one folder, is a recording. Then -o names a folder, and "
    "--plot a format such as png.",
)
def estimate(
    logs: tuple[Path, ...],
    output: Path | None,
    smooth: bool,
    frame: Frame,
    plot: Path | None,
    each: bool,
    no_calibration: bool,
    **reading: Any,
) -> None:
    """Estimate attitude from a recording: one file, one for each sensor, or their folder.

    A LOG is text, zip, gz, xlsx, xls, Parquet, a PX4 or ArduPilot log, a ROS bag or MCAP; or - for
    standard input.

    Writes CSV with a row for each gyro sample: time, the body-to-world quaternion, ZYX Euler
    angles, their uncertainty, the gyro's bias and flags. Standard error says what was read.
    """
    output = None if output == Path("-") else output
    try:
        job = Job(logs, output, plot, smooth, frame, Options(**reading), not no_calibration)
    except LogError as error:
        raise click.ClickException(str(error)) from error
    image = image_format(Path(f"_.{plot.name}") if each else plot) if plot else None
    # An image that would replace a log is the graver mistake, which the job itself names.
    if image and image not in _IMAGE_FORMATS and (each or plot not in logs):
        raise click.BadParameter(f"use one of {', '.join(_IMAGE_FORMATS)}", param_hint="--plot")
    if not each:
        job.run()
    elif output is None:
        raise click.UsageError("--each needs -o FOLDER")
    elif not run_each(job, output, image):
        sys.exit(1)
