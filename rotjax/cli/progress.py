"""Progress bars, and messages that leave them whole."""

import shutil
import sys

from tqdm import tqdm


def bar(stage: str, total: int | None, unit: str = " rows", hidden: bool = False) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    hidden = hidden or not sys.stderr.isatty()
    width, height = shutil.get_terminal_size()  # tqdm draws nothing where a terminal reports 0
    shape = {"ncols": width - 1, "nrows": height, "unit_scale": total is None or total >= 1000}
    return tqdm(desc=stage, total=total, unit=unit, leave=False, disable=hidden, **shape)


def say(text: str) -> None:
    tqdm.write(text, file=sys.stderr)
