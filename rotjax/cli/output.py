"""Write files whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import click

from rotjax.logs.errors import printable


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse, before any work, an output that is an input, another output or out of reach."""
    for place, output in enumerate(outputs):
        target = _target(output)
        for other in [*inputs, *outputs[:place]]:
            linked = os.path.exists(output) and os.path.exists(other) and output.samefile(other)
            if linked or target == _target(other):
                role = "input" if other in inputs else "other output"
                raise _refusal(output, f"it would overwrite the {role} {other}")
        if os.path.isdir(output):
            raise _refusal(output, "it is a folder")
        if _is_stream(output):
            continue
        if not os.path.isdir(target.parent):
            raise _refusal(output, "its folder does not exist")
        if not all(os.access(p, os.W_OK) for p in (target.parent, target) if os.path.exists(p)):
            raise _refusal(output, "permission denied")


def write_all(writers: Mapping[Path, Callable[[BinaryIO], object]]) -> None:
    """Write each file beside its place, and move them in only once all are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            if _is_stream(path):
                with path.open("wb") as file:
                    write(file)
                continue
            drafts[path] = _target(path).with_name(f".rotjax-{secrets.token_hex(6)}.part")
            with drafts[path].open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            draft.replace(_target(path))
    except OSError as error:
        raise _refusal(path, error.strerror or str(error)) from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    """A pipe or a device is written in place, since a rename would replace it."""
    return os.path.exists(path) and not os.path.isfile(path)


def _refusal(path: Path, reason: str) -> click.ClickException:
    return click.ClickException(printable(f"cannot write {path}: {reason}"))
