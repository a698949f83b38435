"""The temporary files that a container is unpacked to, and the limits on them."""

import csv
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from io import BufferedIOBase
from itertools import count
from pathlib import Path
from typing import IO

from rotjax.logs.errors import NotATable
from rotjax.logs.sources import Source

MAX_MEMBERS = 10_000
MAX_BYTES = 4_000_000_000
# Readings pack 3 to 20 times. A limit in proportion stops a small, hollow file at once.
_ALWAYS_ALLOWED, _MAX_RATIO = 100_000_000, 100


class Scratch:
    """Files get numbers for names, so no name in a container ever becomes a path."""

    def __init__(self, make_folder: Callable[[], Path]) -> None:
        self._folder, self._numbers = cache(make_folder), count()
        self.allow_for(None)

    def allow_for(self, source: Source | None) -> None:
        """Start the count anew: for one of the user's files with all that it holds, or a pipe."""
        allowed = _MAX_RATIO * source.path.stat().st_size if source else MAX_BYTES
        self._limit = min(max(allowed, _ALWAYS_ALLOWED), MAX_BYTES)
        self._bytes = self._members = 0

    def spend(self, name: str, size: int = 0, members: int = 0) -> None:
        self._bytes, self._members = self._bytes + size, self._members + members
        if self._members > MAX_MEMBERS:
            raise NotATable(f"{name}: over the limit of {MAX_MEMBERS:,} members")
        self.require_room(name, 0)

    def require_room(self, name: str, size: int) -> None:
        """Refuse a size that a container declares, before any of it is unpacked."""
        if self._bytes + size > self._limit:
            raise NotATable(
                f"{name}: over the limit of {self._limit / 1e6:,.0f} MB unpacked; save its tables "
                "as plain files first"
            )

    def new_path(self) -> Path:
        return self._folder() / str(next(self._numbers))

    def save(self, stream: IO[bytes] | BufferedIOBase, name: str) -> Path:
        with (path := self.new_path()).open("wb") as file:
            while block := stream.read(1 << 20):
                self.spend(name, len(block))
                file.write(block)
        return path

    def table(
        self, whole: Source, part: str, rows: Iterable[Sequence[object]], spare: bool = False
    ) -> Source:
        """Write the sheet or topic `part` as CSV."""
        with (path := self.new_path()).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            for row in rows:
                self.spend(whole.name, writer.writerow(row))
        return replace(part_of(whole, part, path), spare=spare)


def part_of(whole: Source, part: str, path: Path) -> Source:
    return Source(path, f"{whole}/{part}", part, whole.name)
