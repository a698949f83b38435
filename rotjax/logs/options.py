"""What the user says about a log, as keywords and as the command's flags."""

import math
import os
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rotjax.logs.errors import Problem
from rotjax.logs.units import Unit, option_unit

SENSORS = {"gyro": "gyro", "accel": "accelerometer", "gravity": "gravity", "mag": "magnetometer"}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_log`, checked."""

    gyro_unit: str | None = None
    accel_unit: str | None = None
    time_unit: str | None = None
    rate: float | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    rows: str | None = None
    invert_accel: bool = False
    no_mag: bool = False
    skip_bad_rows: bool = False
    no_velocity: bool = False

    def __post_init__(self) -> None:
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise Problem(f"rate must be a positive number of samples a second, not {self.rate}")
        if unknown := set(self.columns) - {"time", *SENSORS}:
            raise Problem(f"columns can name time, {', '.join(SENSORS)}, not {unknown.pop()!r}")
        for kind in ("time", "gyro", "accel"):
            self.unit(kind)

    def unit(self, kind: str) -> Unit | None:
        name = "accel_unit" if kind == "gravity" else f"{kind}_unit"
        return option_unit(kind, getattr(self, name, None))

    def sets_any(self, fix: Mapping[str, Any]) -> bool:
        """Whether one of the keywords in `fix` has a value already."""
        mapped = set(fix.get("columns", ())) & set(self.columns)
        return bool(mapped) or any(getattr(self, name) for name in fix if name != "columns")

    def adding(self, fix: Mapping[str, Any]) -> "Options":
        return replace(self, **{**fix, "columns": {**self.columns, **fix.get("columns", {})}})


def as_flags(keywords: Mapping[str, Any]) -> list[str]:
    """The command's arguments for the keywords that are set."""
    flags = []
    for name, value in keywords.items():
        flag = f"--{name.replace('_', '-')}"
        if name == "columns":
            flags += [word for kind, text in value.items() for word in (flag, f"{kind}={text}")]
        elif value:
            flags += [flag] if value is True else [flag, str(value)]
    return flags


def for_shell(arguments: Sequence[str]) -> str:
    return subprocess.list2cmdline(arguments) if os.name == "nt" else shlex.join(arguments)
