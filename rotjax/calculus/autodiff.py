"""JAX's derivative transformations, taken in the tangent.

Each differentiates δ ↦ f(retract(x, δ, frame)) at δ = 0, so its result does not depend on the
representation of x. A rotation or pose in f's result is measured by `local`, in the same frame.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rotjax._numerics.checks import check_frame, raise_if
from rotjax.calculus.stand_in import call_with_stand_ins, singular_candidates, without_stand_ins
from rotjax.calculus.tangent import is_group, map_elements, perturb, zero_tangent

Function = Callable[..., Any]
Argnums = int | Sequence[int]


def value_and_grad(
    f: Function, argnums: Argnums = 0, has_aux: bool = False, *, frame: str = "body"
) -> Function:
    """Like `jax.value_and_grad`, with a tangent for a gradient: (..., 3) for each rotation."""
    return _in_tangent(jax.value_and_grad, f, argnums, has_aux, frame)


def grad(
    f: Function, argnums: Argnums = 0, has_aux: bool = False, *, frame: str = "body"
) -> Function:
    """Like `jax.grad`, with a tangent for a gradient: `retract(x, -rate * g)` descends."""
    return _in_tangent(jax.grad, f, argnums, has_aux, frame)


def jacobian(
    f: Function, argnums: Argnums = 0, has_aux: bool = False, *, frame: str = "body"
) -> Function:
    """Like `jax.jacobian`: blocks of shape (*output tangent, *input tangent), by reverse mode."""
    return _in_tangent(jax.jacrev, f, argnums, has_aux, frame)


def hessian(
    f: Function, argnums: Argnums = 0, has_aux: bool = False, *, frame: str = "body"
) -> Function:
    """Like `jax.hessian`: symmetric second derivatives along `retract`, (3, 3) for a rotation."""
    return _in_tangent(jax.hessian, f, argnums, has_aux, frame)


def call_at(f: Function, point: Any, delta: Any, frame: str = "body") -> Any:
    """f(retract(point, delta)), differentiable in delta even where parameters are singular."""
    return call_with_stand_ins(f, perturb(point, delta, frame))


def in_chart(value: Any, origin: Any, frame: str) -> Any:
    """A tree's arrays as they are, and its rotations and poses as steps from `origin`'s."""
    return map_elements(lambda a, b: a.local(b, frame) if is_group(a) else b, origin, value)


def bind_others(f: Function, args: Sequence[Any], argnums: Argnums) -> tuple[Function, Any]:
    """f as a function of the chosen arguments alone (a tuple, if several), and their value."""
    positions = list(argnums) if isinstance(argnums, Sequence) else [argnums]
    if not all(-len(args) <= position < len(args) for position in positions):
        raise TypeError(f"argument {argnums} was chosen, but f got {len(args)} by position")
    several = isinstance(argnums, Sequence)

    def bound(chosen: Any) -> Any:
        full = list(args)
        for position, value in zip(positions, chosen if several else [chosen], strict=True):
            full[position] = value
        return f(*full)

    return bound, tuple(args[i] for i in positions) if several else args[positions[0]]


def _in_tangent(
    transform: Function, f: Function, argnums: Argnums, has_aux: bool, frame: str
) -> Function:
    check_frame(frame)
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}")

    def derivative(*args: Any, **kwargs: Any) -> Any:
        bound, point = bind_others(lambda *full: f(*full, **kwargs), args, argnums)
        zero = zero_tangent(point)

        def evaluate(delta: Any) -> tuple[Any, Any]:
            result = call_at(bound, point, delta, frame)
            return result if has_aux else (result, None)

        def charted(delta: Any) -> Any:
            value, aux = evaluate(delta)
            if any(map(is_group, jax.tree.leaves(value, is_leaf=is_group))):
                # A second call, since stop_gradient would hide the origin from outer derivatives.
                value = in_chart(value, evaluate(zero)[0], frame)
            return (value, without_stand_ins(aux)) if has_aux else value

        result = transform(charted, has_aux=has_aux)(zero)
        slopes = result[1] if transform is jax.value_and_grad else result[0] if has_aux else result
        _refuse_missing_derivative(point, slopes)
        return result

    return derivative


def _refuse_missing_derivative(point: Any, slopes: Any) -> None:
    rotations = singular_candidates(point)
    if not rotations or any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((point, slopes))
    ):
        return
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)):
        return
    for rotation in rotations:
        raise_if(
            rotation._is_singular(),
            f"f uses the parameters or leaves of a {type(rotation).__name__} that is singular, as "
            "at gimbal lock, where they have no derivative along every turn; use the rotation's "
            "methods, or a Quaternion",
        )
