"""`rotjax convert`: one rotation in every representation."""

import math
import re

import click
import jax
import numpy as np

from rotjax.geometry.rotation import Rotation
from rotjax.logs.result import Floats

# Each form is the stem of a from_/as_ pair of Rotation: the shape of its numbers, and a gloss.
_FORMS = {
    "wxyz": ((4,), "quaternion, scalar first"),
    "xyzw": ((4,), "quaternion, scalar last"),
    "matrix": ((3, 3), "body to world, by rows"),
    "dcm": ((3, 3), "world to body, by rows"),
    "rotvec": ((3,), "{unit}"),
    "axis-angle": ((4,), "x y z, then {unit}"),
    "euler": ((3,), "{seq}, {unit}"),
    "gibbs": ((3,), "axis times tan(angle/2)"),
    "mrp": ((3,), "axis times tan(angle/4)"),
    "6d": ((6,), "first two columns of the matrix"),
}
_FORM = click.Choice(list(_FORMS), case_sensitive=False)
_DECIMALS = 12


# Unknown options are let through because a negative number looks like one.
@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("form", type=_FORM, metavar="FORM")
@click.argument("numbers", nargs=-1, required=True)
@click.option("--to", type=_FORM, metavar="FORM", help="Print only this form's numbers.")
@click.option("--seq", default="ZYX", show_default=True, help="Euler axes; lower case: extrinsic.")
@click.option("--to-seq", help="Euler axes of the output.  [default: as --seq]")
@click.option("--degrees", is_flag=True, help="Angles are in degrees, in and out.")
def convert(
    form: str, numbers: tuple[str, ...], to: str | None, seq: str, to_seq: str | None, degrees: bool
) -> None:
    """Write one rotation in every representation.

    FORM is wxyz, xyzw, matrix, dcm, rotvec, axis-angle, euler, gibbs, mrp or 6d. Matrices go by
    rows. For example:

    rotjax convert euler 90 0 -30 --degrees
    """
    values, to_seq = _parse(form, numbers), to_seq or seq
    try:
        with jax.enable_x64(True):
            rotation = _read(form, values, seq, degrees)
            texts = {
                name: _format(_write(name, rotation, to_seq, degrees))
                for name in ([to] if to else _FORMS)
            }
    except ValueError as error:
        raise click.ClickException(str(error)) from error
    for name, text in texts.items():
        gloss = _FORMS[name][1].format(unit="degrees" if degrees else "radians", seq=to_seq)
        click.echo(text if to else f"{name:<11}{text}  # {gloss}")


def _parse(form: str, arguments: tuple[str, ...]) -> Floats:
    """Numbers as typed or pasted, with any commas and brackets."""
    words = re.findall(r"[^\s,;\[\]()]+", " ".join(arguments).replace("−", "-"))
    values = [click.FLOAT(word) for word in words]
    shape = _FORMS[form][0]
    if len(values) != math.prod(shape):
        raise click.UsageError(f"{form} takes {math.prod(shape)} numbers, not {len(values)}")
    if not all(map(math.isfinite, values)):
        raise click.UsageError("the numbers must be finite")
    return np.reshape(values, shape)


def _read(form: str, values: Floats, seq: str, degrees: bool) -> Rotation:
    if form == "euler":
        return Rotation.from_euler(seq, values, degrees=degrees)
    if form == "axis-angle":
        return Rotation.from_axis_angle(values[:3], values[3], degrees=degrees)
    if form == "rotvec":
        return Rotation.from_rotvec(values, degrees=degrees)
    rotation: Rotation = getattr(Rotation, f"from_{form}")(values)
    return rotation


def _write(form: str, rotation: Rotation, seq: str, degrees: bool) -> Floats:
    if form == "euler":
        return np.asarray(rotation.as_euler(seq, degrees=degrees))
    if form == "axis-angle":
        return np.append(*rotation.as_axis_angle(degrees=degrees))
    if form == "rotvec":
        return np.asarray(rotation.as_rotvec(degrees=degrees))
    if form == "gibbs" and abs(rotation.as_wxyz()[0]) < 10.0**-_DECIMALS:
        return np.full(3, np.inf)
    return np.ravel(getattr(rotation, f"as_{form}")())


def _format(values: Floats) -> str:
    if not np.isfinite(values).all():
        return "undefined at a half turn"
    return " ".join(f"{value:.{_DECIMALS}g}" for value in np.round(values, _DECIMALS + 3) + 0.0)
