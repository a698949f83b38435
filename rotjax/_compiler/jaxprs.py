"""Reading traced programs, alike on every supported JAX."""

import hashlib
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

Jaxpr = Any  # with its constants attached: a ClosedJaxpr before JAX merged the two classes

# Made anew by every trace, so they cannot be compared.
_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_LIBRARIES = Path(jax.__file__).parent, Path(__file__).parents[1]

with jax.core.eval_context():
    _NO_TRACE = core.get_opaque_trace_state()


def outside_transformations() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is at work."""
    return core.get_opaque_trace_state() == _NO_TRACE


def constants(jaxpr: Jaxpr) -> dict[core.Var, Any]:
    """The values that a program closes over."""
    return dict(zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True))


def with_tracers_last(jaxpr: Jaxpr) -> tuple[Jaxpr, tuple[Any, ...]]:
    """A program that takes the tracers that this one closes over after its arguments, and those."""
    values = list(constants(jaxpr).values())
    tracers = tuple(x for x in values if isinstance(x, jax.core.Tracer))
    if not tracers:
        return jaxpr, ()

    def call(args: list[Any], tracers: tuple[Any, ...]) -> list[Any]:
        given = iter(tracers)
        closed = [next(given) if isinstance(x, jax.core.Tracer) else x for x in values]
        return jax.core.eval_jaxpr(jaxpr.jaxpr, closed, *args)

    return jax.make_jaxpr(call)(jaxpr.in_avals, tuple(map(jax.typeof, tracers))), tracers


def evaluate(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """The results of one equation."""
    with equation.ctx.manager:
        params = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for two programs only if they compute the same, constants included.

    Under a transformation that goes for their derivatives too.
    """
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> tuple:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> tuple:
        return tuple(
            (x.aval, _digest(x.val)) if isinstance(x, core.Literal) else numbers[x] for x in atoms
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars]), *map(_digest, constants(jaxpr).values())
    equations = tuple(
        (eqn.primitive, read(eqn.invars), _parameters(eqn), define(eqn.outvars))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, read(jaxpr.outvars)


def _parameters(equation: core.JaxprEqn) -> tuple:
    def describe(value: Any) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return fingerprint(value)
        return tuple(map(describe, value)) if type(value) in (tuple, list) else value

    params = equation.params
    moot = equation.primitive.name.startswith("custom_") and (
        outside_transformations() or _all_from_libraries(params.values())
    )
    return tuple(
        (name, describe(value))
        for name, value in params.items()
        if not (moot and name in _DERIVATIVE_RULES)
    )


def _all_from_libraries(values: Iterable[Any]) -> bool:
    """Whether the functions among these are ours or JAX's, whose rules never change."""
    origins = [value.debug_info.func_filename for value in values if hasattr(value, "debug_info")]
    return bool(origins) and all(
        any(map(Path(origin or "").is_relative_to, _LIBRARIES)) for origin in origins
    )


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return object()  # equal to nothing
    if is_key(value):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


def is_key(value: Any) -> bool:
    """Whether a value is an array of random keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype)
