"""Timing and tables that the benchmarks share."""

import os
import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax

import rotjax as rj

rj.configure(cache=False)

IMAGES = Path(__file__).parents[1] / "docs" / "images"


class Compiled(NamedTuple):
    call: Any
    seconds: float  # to trace and compile


def compiled(function, *args):
    """A jitted function bound to its arguments, which wait on the device."""
    args = jax.device_put(args)
    start = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    return Compiled(lambda: executable(*args), time.perf_counter() - start)


def race(calls, rounds=7, clock=time.perf_counter):
    """The best seconds for each call. They take turns, so that all meet the same disturbances."""

    def once(call, repeats):
        start = clock()
        for _ in range(repeats):
            jax.block_until_ready(call())
        return (clock() - start) / repeats

    repeats = {name: max(1, int(0.01 / min(once(f, 1), once(f, 1)))) for name, f in calls.items()}
    times = [{name: once(f, repeats[name]) for name, f in calls.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in calls}


def duration(seconds):
    """Three digits and a unit."""
    scale, unit = next(
        u
        for u in [(1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")]
        if seconds >= u[0] or u[1] == "ns"
    )
    return f"{seconds / scale:.3g} {unit}"


def table(header, rows):
    """Print a Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def environment():
    """Print what the figures were measured on."""
    packages = ", ".join(
        f"{name} {version(name)}"
        for name in ("jax", "jaxlie", "scipy", "numpy-quaternion", "vqf", "ahrs")
    )
    device = jax.devices()[0]
    print(
        f"Measured on {device.device_kind} ({platform.machine()}, {_processor()}) with Python "
        f"{platform.python_version()}, {packages}.\n"
    )


def _processor():

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"


if __name__ == "__main__":
    environment()
