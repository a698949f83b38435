"""Imports point down the rooms only, and importing the library has no side effects."""

import ast
import subprocess
import sys
from pathlib import Path

import rotjax

ROOMS = [
    *("cli", "logs", "imu", "filters", "solvers", "motion"),
    *("checker", "calculus", "geometry", "_numerics", "_compiler"),
]
PACKAGE = Path(rotjax.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_use_public_jax():
    paths = list(PACKAGE.glob("*/**/*.py"))
    assert {path.relative_to(PACKAGE).parts[0] for path in paths} == set(ROOMS)
    for path in paths:
        room = path.relative_to(PACKAGE).parts[0]
        for name in imports(path):
            top, *inner = name.split(".")
            assert top != "jax" or not any(part.startswith("_") for part in inner), (path, name)
            assert room == "_compiler" or not name.startswith("jax.extend"), (path, name)
            if top == "rotjax" and room != "cli":
                assert inner and inner[0] in ROOMS[ROOMS.index(room) :], (path, name)


def test_importing_loads_no_extra_starts_no_device_and_changes_no_setting():
    script = """
import os, sys, jax
settings, environment = dict(jax.config.values), dict(os.environ)
import rotjax
assert all(jax.config.values[name] == value for name, value in settings.items())
assert dict(os.environ) == environment
assert not {"matplotlib", "tqdm", "polars", "click", "charset_normalizer"} & set(sys.modules)
assert not {"python_calamine", "pyulog", "pymavlink", "rosbags", "mcap"} & set(sys.modules)
assert not {"sgp4", "erfa", "ppigrf", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a device has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
