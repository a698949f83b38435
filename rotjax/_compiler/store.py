"""Compiled programs on disk, found again without tracing them.

JAX's own cache must trace a program to know its key. A program that is all ours is known by our
source instead. Nothing here may fail: whatever cannot be read or written is compiled.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import tempfile
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

MOST_BYTES = 256 * 2**20

_folder: Path | None = None
_loaded: dict[str, Any] = {}
_lock = threading.RLock()


def use(folder: Path) -> None:
    """Keep programs in this folder from now on."""
    global _folder
    _folder = folder


def kept(jitted: Any, options: tuple) -> Callable[..., Any]:
    """`jitted(options, *args)` for arguments of one shape, from the disk if it can be."""
    program = None

    def call(*args: Any) -> Any:
        nonlocal program
        program = program or _program(jitted, options, args)
        return program(*args)

    return call


def compiled(jitted: Any, options: tuple, args: tuple) -> Any:
    """`kept`, compiled now for arguments like these, so that any thread can call it."""
    program = _program(jitted, options, args)
    return jitted.lower(options, *args).compile() if type(program) is functools.partial else program


def prune(folder: Path) -> None:
    """Delete the files that were used longest ago, down to `MOST_BYTES`."""
    files = []
    for path in folder.rglob("*"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            if path.is_file():
                files.append((path.stat(), path))
    total = 0
    for status, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
        total += status.st_size
        abandoned = path.suffix == ".part" and time.time() - status.st_mtime > 3600
        if total > MOST_BYTES or abandoned:
            with contextlib.suppress(OSError):
                path.unlink()


def _program(jitted: Any, options: tuple, args: tuple) -> Callable[..., Any]:
    key = _key(jitted, options, args) if _folder else None
    if _folder is None or key is None:
        return functools.partial(jitted, options)
    with _lock:
        if key not in _loaded:
            path = _folder / f"{key}.program"
            _loaded[key] = _read(path) or _write(path, _compile(jitted.lower(options, *args)), args)
    return _loaded[key]


def _compile(lowered: Any) -> Any:
    """Without a copy in JAX's cache, which would later stand in for a program that we can store."""
    setting = "jax_persistent_cache_min_compile_time_secs"
    usual = jax.config.values[setting]
    jax.config.update(setting, math.inf)
    try:
        return lowered.compile()
    finally:
        jax.config.update(setting, usual)


def _key(jitted: Any, options: tuple, args: tuple) -> str | None:
    """A digest of all that settles a program, or None if a user's code has a part in it."""
    leaves, structure = jax.tree.flatten(args)
    settings = {k: v for k, v in jax.config.values.items() if "cache" not in k}
    if settings["jax_debug_nans"] or settings["jax_debug_infs"]:
        return None
    try:
        names = _name(jitted), _describe(structure)
    except LookupError:
        return None
    facts = _build(), names, options, [str(jax.typeof(leaf)) for leaf in leaves], settings
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _describe(structure: Any) -> Any:
    if structure.node_data() is None:
        return "leaf"
    kind, data = structure.node_data()
    own = _name(data) if kind is jax.tree_util.Partial else (_name(kind), data)
    return own, [_describe(child) for child in structure.children()]


def _name(value: Any) -> str:
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "<")
    if module.split(".")[0] not in ("rotjax", "builtins") or "<" in name:
        raise LookupError(value)
    return f"{module}.{name}"


@functools.cache
def _build() -> tuple:
    """Our source, JAX, and the processor, whose instructions the programs use."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py*")):
        if path.parent.name != "__pycache__":
            source.update(path.read_bytes())
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    device = jax.local_devices()[0]
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    machine = platform.python_version(), platform.machine(), features, device.device_kind
    return source.hexdigest(), versions, machine, os.environ.get("XLA_FLAGS")


def _load(blob: bytes) -> Any:
    digest, body = blob[:32], blob[32:]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError("the file is damaged")
    program, arguments, results = pickle.loads(zlib.decompress(body))
    return serialize_executable.deserialize_and_load(
        program, arguments, results, execution_devices=jax.local_devices()[:1]
    )


def _read(path: Path) -> Any:
    try:
        program = _load(path.read_bytes())
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # so that pruning spares it
    return program


def _write(path: Path, program: Any, args: tuple) -> Any:
    with contextlib.suppress(Exception):
        body = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        blob = hashlib.sha256(body).digest() + body
        # A program that came from JAX's cache serialises without its code, which only a run shows.
        jax.block_until_ready(_load(blob)(*args))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as draft:
            draft.write(blob)
        os.replace(draft.name, path)  # a reader sees the old file or the whole new one
        prune(path.parent)
    return program
