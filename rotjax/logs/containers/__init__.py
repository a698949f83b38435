"""Whatever holds a recording, turned into text tables so that one set of rules reads them all."""

import contextlib
import io
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from rotjax.logs.containers import archives, bags, flights, sheets
from rotjax.logs.containers.scratch import Scratch
from rotjax.logs.errors import NotATable, Problem
from rotjax.logs.sources import STANDARD_INPUT, Source, list_files

_MAX_DEPTH = 3  # such as a workbook in a zip in a zip
Unpacker = Callable[[Source, Scratch], list[Source]]
# A file is known by its first bytes, since its name may say anything.
_FORMATS: dict[tuple[bytes, ...], tuple[str, Unpacker]] = {
    (b"PK\x03\x04", b"PK\x05\x06"): ("a zip file", archives.unzip),
    (b"\x1f\x8b",): ("a gzip file", archives.gunzip),
    (b"\x28\xb5\x2f\xfd",): ("a Zstandard file", archives.unzstd),
    (b"\xd0\xcf\x11\xe0",): ("a workbook", sheets.read_workbook),
    (b"PAR1",): ("a Parquet file", sheets.read_parquet),
    (b"ULog\x01\x12\x35",): ("a PX4 log", flights.read_ulog),
    (b"\xa3\x95\x80", b"FMT, 128,", b"FMT,128,"): ("an ArduPilot log", flights.read_dataflash),
    (bags.ROS1, bags.MCAP, bags.SQLITE): ("a ROS bag", bags.read_bag),
}


@contextlib.contextmanager
def open_sources(paths: Sequence[Path]) -> Iterator[tuple[list[Source], list[str]]]:
    """The text tables in `paths`, for as long as the context lasts; and why files were left."""
    with contextlib.ExitStack() as stack:
        scratch = Scratch(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory())))
        sources: list[Source] = []
        unopened: list[str] = []
        for path in list_files(paths):
            scratch.allow_for(None)
            source = _as_file(path, scratch)
            scratch.allow_for(source)
            sources += _unpack(source, scratch, unopened, 0)
        yield bags.join_split(sources), unopened


def _as_file(path: Path, scratch: Scratch) -> Source:
    """A pipe is saved first, because a log is read more than once."""
    try:
        if path == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise Problem("standard input: nothing is piped in")
            return Source(scratch.save(sys.stdin.buffer, "standard input"), "standard input", "")
        mode = os.stat(path).st_mode
        if stat.S_ISFIFO(mode):
            with path.open("rb") as pipe:
                return Source(scratch.save(pipe, str(path)), str(path), path.stem)
    except OSError as error:
        raise Problem(f"{path}: {error.strerror}") from error
    if not stat.S_ISREG(mode):
        raise Problem(f"{path}: not a file or a pipe")
    return Source(path, str(path), path.stem)


def _unpack(source: Source, scratch: Scratch, unopened: list[str], depth: int) -> list[Source]:
    try:
        with source.path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise Problem(f"{source}: {error.strerror}") from error
    kind, unpack = next((v for k, v in _FORMATS.items() if start.startswith(k)), ("", None))
    if unpack is None:
        return [source]
    try:
        if depth == _MAX_DEPTH:
            raise NotATable(f"{source}: over the limit of {_MAX_DEPTH} containers in one another")
        # The libraries print their remarks, and standard output may be the user's table.
        remarks = io.StringIO()
        with contextlib.redirect_stdout(remarks), contextlib.redirect_stderr(remarks):
            parts = unpack(source, scratch)
        if remark := remarks.getvalue().strip().partition("\n")[0]:
            unopened.append(f"damaged parts of {source} ({remark[:200]})")
        if not parts:
            raise NotATable(f"{source}: {kind} with no sensor data")
    except BaseException as error:  # each library fails on a damaged file in ways of its own
        if not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
            raise
        if isinstance(error, Problem):
            unopened.append(str(error))
        elif isinstance(error, ImportError):
            unopened.append(f"{source} is {kind}, and {error}")
        else:
            unopened.append(
                f"{source}: cannot be read as {kind} ({str(error)[:200] or repr(error)})"
            )
        return []
    return [table for part in parts for table in _unpack(part, scratch, unopened, depth + 1)]
