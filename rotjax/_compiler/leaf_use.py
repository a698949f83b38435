"""Whether a function could tell a stand-in's leaf from true parameters (see `three_parameters`).

The leaf has the parameters' values but another derivative. So a traced function is safe if each
such leaf is only moved about, in whole rows of three, between where it is stored and loaded.
Whatever is not known to be such a move counts as a use.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax

# Marks in a traced program: an anchor becomes a leaf, is read from one, or is differentiated there.
STORED, LOADED, DIFFERENTIATED = "rotjax.stored", "rotjax.loaded", "rotjax.differentiated"

# Moves that can disturb the last axis only by changing its length.
_PLAIN_MOVES = {
    *("slice", "dynamic_slice", "dynamic_update_slice", "squeeze", "concatenate"),
    *("convert_element_type", "copy", "stop_gradient"),
}
# For the other moves, whether their parameters keep the operand's last axis the result's last.
_KEEPS_ROWS: dict[str, Callable[[dict, int, int], bool]] = {
    "broadcast_in_dim": lambda p, _, last: p["broadcast_dimensions"][-1] == last,
    "gather": lambda p, first, last: (
        p["dimension_numbers"].offset_dims[-1:] == (last,) and p["slice_sizes"][first] == 3
    ),
    "reshape": lambda p, *_: p["dimensions"] is None,
    "rev": lambda p, _, last: last not in p["dimensions"],
    "stack": lambda p, _, last: p["axis"] != last,
    "transpose": lambda p, _, last: p["permutation"][-1] == last,
    "unstack": lambda p, first, _: p["axis"] != first,
}


class LeafUseError(Exception):
    """A stand-in's leaf is used, or an ordinary array is taken for one."""


def check_leaves_unused(program: Callable[[], Any]) -> None:
    """Trace a program that makes its own stand-ins; raise if it uses or returns their leaves."""
    _require(not any(_follow(jax.make_jaxpr(program)(), [])))


def _require(condition: bool) -> None:
    if not condition:
        raise LeafUseError


def _follow(program: Any, inputs: list[bool]) -> list[bool]:
    """Which outputs are leaves of stand-ins, given which inputs are."""
    leaves: set[int] = set()

    def assign(variables: list[Any], flags: list[bool]) -> None:
        for variable, is_leaf in zip(variables, flags, strict=True):
            if is_leaf:
                _require(variable.aval.shape[-1:] == (3,) and variable.aval.dtype.kind == "f")
                leaves.add(id(variable))

    assign(program.invars, inputs)
    for equation in program.eqns:
        assign(equation.outvars, _through(equation, [id(x) in leaves for x in equation.invars]))
    return [id(x) in leaves for x in program.outvars]


def _through(equation: Any, inputs: list[bool]) -> list[bool]:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == "name" and params["name"] in (STORED, LOADED, DIFFERENTIATED):
        _require(params["name"] != DIFFERENTIATED and inputs == [params["name"] == LOADED])
        return [params["name"] == STORED]
    if name in ("jit", "remat2"):
        return _follow(params["jaxpr"], inputs)
    if name == "cond":
        first, *others = (_follow(branch, inputs[1:]) for branch in params["branches"])
        _require(all(other == first for other in others))
        return first
    if name == "while":
        tested, fixed = params["cond_nconsts"], params["body_nconsts"]
        carry = inputs[tested + fixed :]
        _follow(params["cond_jaxpr"], inputs[:tested] + carry)
        _require(_follow(params["body_jaxpr"], inputs[tested:]) == carry)
        return carry
    if name == "scan":
        body = params["jaxpr"]
        outputs = _follow(body, inputs)
        carry = _unstacked(outputs, equation.outvars, body.outvars)
        _require(
            not carry or _unstacked(inputs, equation.invars, body.invars)[-len(carry) :] == carry
        )
        return outputs
    for inner in _inner_programs(equation):
        _require(not any(_follow(inner, [False] * len(inner.invars))))
    if any(inputs):
        _require(_only_moves(equation, inputs))
    return [any(inputs)] * count


def _only_moves(equation: Any, inputs: list[bool]) -> bool:
    name = equation.primitive.name
    operands = zip(equation.invars, inputs, strict=True)
    if not all(is_leaf or x.aval.dtype.kind in "iu" for x, is_leaf in operands):
        return False
    ends = (variables[0].aval.ndim - 1 for variables in (equation.invars, equation.outvars))
    return name in _PLAIN_MOVES or (
        name in _KEEPS_ROWS and _KEEPS_ROWS[name](equation.params, *ends)
    )


def _unstacked(flags: list[bool], outside: list[Any], inside: list[Any]) -> list[bool]:
    """The flags of a scan's constants and carry, which have no axis of steps."""
    rows = zip(flags, outside, inside, strict=True)
    return [flag for flag, a, b in rows if a.aval.ndim == b.aval.ndim]


def _inner_programs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if hasattr(part, "eqns"):
                yield part
