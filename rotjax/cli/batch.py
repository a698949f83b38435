"""`rotjax estimate --each`: many recordings in one process, which compiles once for all."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import click

from rotjax.cli.output import check_outputs
from rotjax.cli.progress import bar, say
from rotjax.cli.recording import Job
from rotjax.logs.errors import printable

_PACKED = (".gz", ".zst")


def run_each(template: Job, folder: Path, image_format: str | None) -> bool:
    """Run `template` on each of its logs, into `folder`. Returns whether all succeeded."""
    recordings = _recordings(list(template.logs), folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.ClickException(printable(f"cannot make {folder}: {error.strerror}")) from error
    table, failures = [("recording", "rows", "seconds", "result")], 0
    with bar("recordings", len(recordings), unit=" logs") as progress:
        for path, name in zip(recordings, _output_names(recordings), strict=True):
            output = folder / f"{name}.csv"
            plot = folder / f"{name}.{image_format}" if image_format else None
            say(printable(f"== {path}"))
            try:
                check_outputs([output], recordings if output.exists() else [])
                done = replace(template, logs=[path], output=output, plot=plot).run()
            except Exception as error:  # whatever one recording does, the others still run
                known = isinstance(error, click.ClickException)
                say(f"Error: {error if known else printable(repr(error))}")
                table.append((str(path), "", "", "failed: see above"))
                failures += 1
            else:
                result = f"{output}" + f" (warnings: {done.warnings})" * bool(done.warnings)
                table.append((str(path), f"{done.rows:,}", f"{done.seconds:.1f}", result))
            progress.update()
    click.echo(_aligned(table))
    click.echo(f"{len(recordings) - failures} of {len(recordings)} recordings done")
    return not failures


def _recordings(logs: list[Path], output: Path) -> list[Path]:
    """A lone folder stands for its files and folders, and several paths for themselves."""
    if len(logs) == 1 and logs[0].is_dir():
        if os.path.realpath(logs[0]) == os.path.realpath(output):
            raise click.UsageError("with --each, -o must be another folder than the recordings'")
        logs = sorted(logs[0].glob("[!.]*"))
    if not (logs := [path for path in logs if os.path.realpath(path) != os.path.realpath(output)]):
        raise click.ClickException("no recordings in that folder")
    return logs


def _output_names(recordings: list[Path]) -> list[str]:
    """Each recording's stem; its whole name where stems repeat; and a number where names do."""
    unpacked = [path.with_suffix("") if path.suffix in _PACKED else path for path in recordings]
    stems = [path.name if path.is_dir() else path.stem for path in unpacked]
    counts = Counter(map(str.casefold, stems))
    names, taken = [], set()
    for path, stem in zip(recordings, stems, strict=True):
        name = base = stem if counts[stem.casefold()] == 1 else path.name
        number = 1
        while name.casefold() in taken:
            name = f"{base}-{(number := number + 1)}"
        names.append(name)
        taken.add(name.casefold())
    return names


def _aligned(table: list[tuple[str, str, str, str]]) -> str:
    cells = [list(map(printable, row)) for row in table]
    a, b, c, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(f"{row[0]:<{a}}  {row[1]:>{b}}  {row[2]:>{c}}  {row[3]}" for row in cells)
