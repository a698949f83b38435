"""Spaces that bring their own steps: a user's `Manifold`, and objects with such methods."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Manifold:
    """Your own kind of argument or result, for `arg_as` and `result_as` of `check_jacobian`.

    Args:
        retract: `retract(x, delta)` is the point x after a step (size,).
        local: `local(x, y)` is the step (size,) from x to y, the inverse of `retract`.
        size: The number of degrees of freedom.
    """

    retract: Callable[[Any, Any], Any]
    local: Callable[[Any, Any], Any]
    size: int

    def __post_init__(self) -> None:
        for name in ("retract", "local"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}")
        if not isinstance(self.size, numbers.Integral) or self.size < 1:
            raise ValueError(f"size must be a positive integer, got {self.size!r}")


def own_manifold(value: Any, frame: str) -> Manifold | None:
    """The manifold that an object's methods define, if any. Only a group has a world frame."""
    if has_methods(value, "retract", "localCoordinates"):
        body = _gtsam_manifold(value)
    elif has_methods(value, "exp", "log", "multiply") and hasattr(value, "tangent_dim"):
        body = _jaxlie_manifold(value)
    else:
        return None
    identity = identity_like(value)
    if frame != "world" or identity is None:
        return body
    return Manifold(
        lambda x, delta: _product(body.retract(identity, delta), x),
        lambda x, y: body.local(identity, _product(y, x.inverse())),
        body.size,
    )


def has_methods(value: Any, *names: str) -> bool:
    """Whether an object, not a class, has all these methods."""
    return not isinstance(value, type) and all(callable(getattr(value, n, None)) for n in names)


def identity_like(value: Any) -> Any:
    """The identity of the group that an object belongs to, or None if it is in no group."""
    if has_methods(value, "inverse", "compose") or has_methods(value, "inverse", "multiply"):
        return _product(value.inverse(), value)
    return None


def _product(a: Any, b: Any) -> Any:
    return a.compose(b) if has_methods(a, "compose") else a.multiply(b)


def _gtsam_manifold(value: Any) -> Manifold:
    zero = np.asarray(value.localCoordinates(value))
    if zero.dtype.kind not in "fi":
        raise TypeError(
            f"{type(value).__name__}.localCoordinates must return an array; pass the variables "
            "one by one, or declare a Manifold"
        )
    return Manifold(
        lambda x, delta: x.retract(delta), lambda x, y: x.localCoordinates(y), zero.size
    )


def _jaxlie_manifold(value: Any) -> Manifold:
    shape = value.log().shape
    return Manifold(
        lambda x, delta: x.multiply(type(x).exp(delta.reshape(shape))),
        lambda x, y: x.inverse().multiply(y).log(),
        int(np.prod(shape)),
    )
