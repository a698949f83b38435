"""The constants that f reads from its closure and its module, such as gravity or a time step.

The search for causes treats them as further arguments. It varies them in a copy of f, so the
user's own variables never change.
"""

import contextlib
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rotjax.checker.spaces.forms import form_of
from rotjax.checker.spaces.manifold import has_methods

_LARGEST = 16  # entries, as a pose has


def constants(f: Callable[..., Any]) -> dict[str, Any]:
    """The floats, small arrays, rotations and poses that a plain function names."""
    if not isinstance(f, types.FunctionType):
        return {}
    named = {name: f.__globals__.get(name) for name in f.__code__.co_names}
    for name, cell in zip(f.__code__.co_freevars, f.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            named[name] = cell.cell_contents
    return {name: value for name, value in named.items() if _is_constant(value)}


def with_constants(f: Any, values: dict[str, Any]) -> Callable[..., Any]:
    """A copy of a function that reads other values for some of its `constants`."""
    if not values:
        return f
    free = f.__code__.co_freevars
    cells = tuple(
        types.CellType(values[name]) if name in values else cell
        for name, cell in zip(free, f.__closure__ or (), strict=True)
    )
    scope = f.__globals__ | {name: value for name, value in values.items() if name not in free}
    copy = types.FunctionType(f.__code__, scope, f.__name__, f.__defaults__, cells)
    copy.__kwdefaults__ = f.__kwdefaults__
    return copy


def _is_constant(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.size <= _LARGEST
    known = form_of(value) or has_methods(value, "retract", "localCoordinates")
    return bool(known) or isinstance(value, float | np.floating)
