"""Reading traced programs, alike on every supported JAX."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

Jaxpr = Any  # with its constants attached: a ClosedJaxpr before JAX merged the two classes

# Made anew by every trace. A filter's step applies the rules, so its equations show what they do.
_DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")

with jax.core.eval_context():
    _NO_TRACE = core.get_opaque_trace_state()


def outside_transformations() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is at work."""
    return core.get_opaque_trace_state() == _NO_TRACE


def constants(jaxpr: Jaxpr) -> dict[core.Var, Any]:
    """The values that a program closes over."""
    return dict(zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True))


def evaluate(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """The results of one equation."""
    with equation.ctx.manager:
        params = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for two programs only if they compute the same, constants included."""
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

    custom = equation.primitive.name.startswith("custom_")
    return tuple(
        (name, describe(value))
        for name, value in equation.params.items()
        if not (custom and name in _DERIVATIVE_RULES)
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
