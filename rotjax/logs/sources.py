"""The files of a recording, and the text tables that they stand for."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rotjax.logs.errors import Problem

STANDARD_INPUT = Path("-")


@dataclass(frozen=True)
class Source:
    """A file of the user's, or a scratch file with a part of one."""

    path: Path
    name: str  # as messages give it, such as "walk.zip/Gyroscope.csv"
    title: str  # the file's stem, the sheet's name or the topic, which may name a sensor
    container: str = ""  # the workbook, log or folder of an archive that holds it with others
    spare: bool = False  # a redundant sensor, which is taken only when asked for

    def __str__(self) -> str:
        return self.name


def list_files(paths: Sequence[Path]) -> list[Path]:
    """The files that `paths` stand for: each once, and a folder's in place of the folder."""
    files: dict[str, Path] = {}
    for path in paths:
        folder = path != STANDARD_INPUT and os.path.isdir(path)
        for file in sorted(filter(Path.is_file, path.glob("[!.]*"))) if folder else [path]:
            files.setdefault(os.path.realpath(file), file)
    if not files:
        raise Problem(f"no files to read in {[str(path) for path in paths]}")
    return list(files.values())
