"""Zip, gzip and Zstandard files."""

import gzip
import mmap
import sys
import zipfile
from dataclasses import replace
from importlib import import_module
from io import BufferedIOBase
from pathlib import PurePosixPath
from types import ModuleType

from rotjax.logs.containers.scratch import Scratch, part_of
from rotjax.logs.containers.sheets import check_extent, read_workbook
from rotjax.logs.errors import NotATable, require_extra
from rotjax.logs.sources import Source

_MEDIA = {".jpg", ".jpeg", ".png", ".heic", ".mp4", ".mov", ".m4a", ".caf", ".wav", ".3gp", ".pdf"}
_DIRECTORY_ENTRY = b"PK\x01\x02"


def unzip(source: Source, scratch: Scratch) -> list[Source]:
    """The members at any depth, as if they stood in one folder; or the sheets of an xlsx file."""
    # The members are counted first, since opening the archive would hold them all in memory.
    with (
        source.path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw,
    ):
        place = -1
        while (place := raw.find(_DIRECTORY_ENTRY, place + 1)) >= 0:
            scratch.spend(source.name, members=1)
    with zipfile.ZipFile(source.path) as archive:
        members = [member for member in archive.infolist() if _may_hold_a_table(member)]
        scratch.require_room(source.name, sum(member.file_size for member in members))
        # The other methods unpack a block whole, whatever size it declares.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise NotATable(f"{source}: packed by another method than deflate; unpack it first")
        if "xl/workbook.xml" in archive.namelist():
            check_extent(archive, source, scratch)
            return read_workbook(source, scratch)
        parts = []
        for member in sorted(members, key=lambda member: member.filename):
            with archive.open(member) as stream:
                part = part_of(source, member.filename, scratch.save(stream, source.name))
            folder = f"{source}/{_path(member).parent}"  # each may hold a recording of its own
            parts.append(replace(part, title=_path(member).stem, container=folder))
        return parts


def _path(member: zipfile.ZipInfo) -> PurePosixPath:
    return PurePosixPath(member.filename.replace("\\", "/"))


def _may_hold_a_table(member: zipfile.ZipInfo) -> bool:
    path = _path(member)
    hidden = path.name.startswith(".") or "__MACOSX" in path.parts
    return not (hidden or member.is_dir() or path.suffix.lower() in _MEDIA)


def gunzip(source: Source, scratch: Scratch) -> list[Source]:
    return _single(gzip.open(source.path), source, scratch)


def unzstd(source: Source, scratch: Scratch) -> list[Source]:
    return _single(zstd().open(source.path), source, scratch)


def zstd() -> ModuleType:
    if sys.version_info >= (3, 14):
        return import_module("compression.zstd")
    require_extra("rosbags", extra="robots")  # which brings the backport
    return import_module("backports.zstd")


def _single(stream: BufferedIOBase, source: Source, scratch: Scratch) -> list[Source]:
    with stream:
        path = scratch.save(stream, source.name)
    return [replace(source, path=path, title=PurePosixPath(source.title).stem)]
