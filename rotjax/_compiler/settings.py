"""`configure`, the one place that touches JAX's settings, and the warnings about speed."""

import contextlib
import os
import re
import stat
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

from rotjax._compiler import store

# Before 0.11, XLA compiles a loop as one native function only if it is tiny, or with this option.
_NEEDS_LOOP_FLAG = jax.__version_info__ < (0, 11)
_EXTRA_OPTIONS, _LOOP_OPTION = (
    "--xla_backend_extra_options",
    "xla_cpu_small_while_loop_byte_threshold",
)

_warned: set[str] = set()
_configured: set[bool] = set()


def configure(cache: bool = True) -> None:
    """Opt in to quicker starts. Call it once, before the first computation.

    It keeps compiled programs in the user's cache folder, and on JAX 0.10 sets the XLA flag that
    makes filters fast on a CPU. Whatever the user has set for JAX stays as it is. If JAX has
    already started, a warning says what no longer takes effect.

    Args:
        cache: False leaves the disk alone.
    """
    if not isinstance(cache, bool):
        raise TypeError(f"cache must be True or False, got {cache!r}")
    if missed := apply(cache):
        message = f"rj.configure() came after JAX's first computation, so {' and '.join(missed)}"
        warnings.warn(f"{message}. Call it right after the imports.", RuntimeWarning, stacklevel=2)


def apply(cache: bool) -> list[str]:
    """The work of `configure`, done once. Returns what it came too late for."""
    if cache in _configured:
        return []
    _configured.add(cache)
    late, missed = _jax_has_started(), []
    if _NEEDS_LOOP_FLAG and not _has_loop_flag():
        if late:
            missed.append("filters stay slow on this JAX")
        else:
            os.environ["XLA_FLAGS"] = _with_loop_flag(os.environ.get("XLA_FLAGS", ""))
    if cache and setting("jax_enable_compilation_cache"):
        _use_cache()
        if late:
            missed.append("what has been compiled is not cached")
    return missed


def setting(name: str) -> Any:
    """One of JAX's settings. Before 0.11 a type checker cannot see them as attributes."""
    return getattr(jax.config, name)


def warn_if_loops_are_slow() -> None:
    """Name `configure`, once, where a filter would run many times slower without it."""
    if _NEEDS_LOOP_FLAG and not _has_loop_flag() and jax.default_backend() == "cpu":
        _warn_once(
            "loops",
            f"On JAX {jax.__version__} rotjax's filters run many times faster if you call "
            "rj.configure() before the first computation.",
        )


def warn_of_fallback(error: Exception) -> None:
    """Say, once, that JAX gave the compiler something that it did not expect."""
    _warn_once(
        "fallback",
        f"rotjax could not rewrite a step as scalar code on JAX {jax.__version__} ({error!r}). "
        "It runs as plain JAX, with the same results but more slowly.",
    )


def _warn_once(topic: str, message: str) -> None:
    if topic not in _warned:
        _warned.add(topic)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _jax_has_started() -> bool:
    """JAX refuses another number of devices once it has made them."""
    devices = setting("jax_num_cpu_devices")
    try:
        jax.config.update("jax_num_cpu_devices", devices + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


def _has_loop_flag() -> bool:
    return _LOOP_OPTION in os.environ.get("XLA_FLAGS", "")


def _with_loop_flag(flags: str) -> str:
    """XLA reads only one list of extra options, so ours joins the user's."""
    option = f"{_LOOP_OPTION}=100000000"
    merged, found = re.subn(f"({_EXTRA_OPTIONS}=[\"']?)(?=[^\\s\"'])", rf"\g<1>{option},", flags)
    return merged if found else f"{flags} {_EXTRA_OPTIONS}={option}".strip()


def _use_cache() -> None:
    if (folder := _private_folder()) is None:
        return
    store.use(folder)
    store.prune(folder)
    if setting("jax_compilation_cache_dir") is None and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _private_folder() -> Path | None:
    """The cache's folder. Programs in it are run, so nobody else may be able to write there."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_home() / "rotjax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if sys.platform == "win32":
            return folder
        status = folder.stat()
        if status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            if status.st_mode & 0o077:
                folder.chmod(status.st_mode & 0o700)
            return folder
    return None


def _cache_home() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(home := os.environ.get(variable, "")):
            return Path(home)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
