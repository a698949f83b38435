"""A file's bytes as lines of bounded length."""

import codecs
import re
from collections.abc import Iterator
from typing import TextIO

from rotjax.logs.errors import NotATable, Problem
from rotjax.logs.sources import Source

MAX_LINE = 100_000  # characters
MAX_COLUMNS = 2_000
_SNIFFED_BYTES = 32_768
_USUAL_PAGES = ["utf-8", "cp1252", "gb18030", "cp932", "cp850", "mac_roman"]
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def open_text(source: Source) -> TextIO:
    """Open with any line end. A stray byte becomes U+FFFD, which no number can hide."""
    try:
        with source.path.open("rb") as raw:
            encoding = _encoding(source, raw.read(_SNIFFED_BYTES))
        return source.path.open(encoding=encoding, errors="replace")
    except OSError as error:
        raise Problem(f"{source}: {error.strerror}") from error


def bounded_lines(stream: TextIO, source: Source, first: int) -> Iterator[str]:
    """The stream's remaining lines, of which the next is line number `first`."""
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 2), ""), first):
        if len(line.rstrip("\n")) > MAX_LINE:
            raise line_too_long(source, number)
        yield line


def line_too_long(source: Source, number: int) -> NotATable:
    return NotATable(f"{source}, line {number}: longer than the limit of {MAX_LINE:,} characters")


def _encoding(source: Source, start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.9 * len(high_bytes) and b"\0\0\0" not in start:
            return encoding
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise NotATable(f"{source}: not a text file; export it as CSV")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        import charset_normalizer

        # Statistics cannot tell code pages apart by one µ, so the unit symbols decide first.
        detected = charset_normalizer.from_bytes(start).best()
        pages = [detected.encoding, *_USUAL_PAGES] if detected else _USUAL_PAGES
        symbols = re.compile("°/s|[µμ][st]|s²", re.IGNORECASE)
        return max(pages, key=lambda page: len(symbols.findall(start.decode(page, "replace"))))
    return "utf-8"
