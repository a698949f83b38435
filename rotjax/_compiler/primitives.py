"""What JAX's primitives mean for arrays held entry by entry. See scalar_graph."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Elementwise(NamedTuple):
    """An operation on single entries, and its twin in NumPy for operands of the dtype `kinds`.

    `options` names the primitive's parameters that both take.
    """

    on_arrays: Callable[..., Any]
    on_constants: Callable[..., Any] | None = None
    kinds: str = "f"
    options: tuple[str, ...] = ()


def _same(x: Any, *_: Any) -> Any:
    return x


# NumPy and XLA part ways on integer division and powers, and on floats that no integer holds.
ELEMENTWISE = {
    **{
        name: Elementwise(getattr(lax, name), getattr(operator, name), "biuf")
        for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge")
    },
    **{
        name: Elementwise(getattr(lax, name), getattr(np, name))
        for name in (
            *("sqrt", "square", "floor", "ceil", "exp", "expm1", "log", "log1p"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh", "pow"),
        )
    },
    "sign": Elementwise(lax.sign, lambda x: np.sign(x) if x else x),
    "div": Elementwise(lax.div, np.divide),
    "rem": Elementwise(lax.rem, np.fmod),
    "rsqrt": Elementwise(lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "max": Elementwise(lax.max, np.maximum, "biuf"),
    "min": Elementwise(lax.min, np.minimum, "biuf"),
    "and": Elementwise(lax.bitwise_and, operator.and_, "biu"),
    "or": Elementwise(lax.bitwise_or, operator.or_, "biu"),
    "not": Elementwise(lax.bitwise_not, operator.invert, "biu"),
    "is_finite": Elementwise(lax.is_finite, np.isfinite),
    "select_n": Elementwise(lax.select_n),
    "stop_gradient": Elementwise(lax.stop_gradient, _same, "biuf"),
    "integer_pow": Elementwise(lax.integer_pow, operator.pow, "f", ("y",)),
    "convert_element_type": Elementwise(lax.convert_element_type, _same, "biuf", ("new_dtype",)),
    "round": Elementwise(
        lax.round,
        lambda x, to_even: np.rint(x) if to_even or abs(x) % 1 != 0.5 else x + np.copysign(0.5, x),
        options=("rounding_method",),
    ),
}

# Not max and min: taken in pairs, they would share the derivative unevenly among ties.
REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_and": "and", "reduce_or": "or"}


def _broadcast(args: list[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    kept = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
    shape = [kept.get(axis, 1) for axis in range(len(params["shape"]))]
    ordered = args[0].transpose(np.argsort(params["broadcast_dimensions"]))
    return np.broadcast_to(ordered.reshape(shape), params["shape"])


def _slice(args: list[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    strides = params["strides"] or (1,) * args[0].ndim
    index: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return args[0][index]


def _pad(args: list[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    result = args[0]
    for axis, (low, high, gap) in enumerate(params["padding_config"]):
        length = result.shape[axis]
        places = low + (gap + 1) * np.arange(length)
        source = np.full(low + high + length + gap * max(length - 1, 0), length)
        inside = (places >= 0) & (places < len(source))
        source[places[inside]] = np.flatnonzero(inside)
        filler = np.broadcast_to(args[1], (*result.shape[:axis], 1, *result.shape[axis + 1 :]))
        result = np.concatenate([result, filler], axis).take(source, axis)
    return result


def _unstack(args: list[np.ndarray], params: Mapping[str, Any]) -> list[np.ndarray]:
    leading = np.moveaxis(args[0], params["axis"], 0)
    return [leading[i, ...] for i in range(len(leading))]


REARRANGE: dict[str, Callable[[list[np.ndarray], Mapping[str, Any]], Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "unstack": _unstack,
    "stack": lambda args, p: np.stack(args, p["axis"]),
    "concatenate": lambda args, p: np.concatenate(args, p["dimension"]),
    "split": lambda args, p: np.split(args[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda args, p: args[0].squeeze(p["dimensions"]),
    "transpose": lambda args, p: args[0].transpose(p["permutation"]),
    "rev": lambda args, p: np.flip(args[0], p["dimensions"]) if args[0].ndim else args[0],
    "tile": lambda args, p: np.tile(args[0], p["reps"]),
    "optimization_barrier": lambda args, p: args,
    "copy": lambda args, p: args[0],
    "reshape": lambda args, p: (
        args[0].transpose(p["dimensions"] or range(args[0].ndim)).reshape(p["new_sizes"])
    ),
}

_PARAMETERS = {
    **dict.fromkeys(REARRANGE, ""),
    **{name: " ".join(rule.options) for name, rule in ELEMENTWISE.items()},
    **dict.fromkeys(REDUCTIONS, "axes"),
    "add_any": "",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "convert_element_type": "new_dtype weak_type",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "iota": "dtype shape dimension",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
}


def understood(name: str, params: Mapping[str, Any]) -> bool:
    """Whether there is a rule for a primitive that heeds every parameter that is set."""
    if name not in _PARAMETERS or not isinstance(params.get("precision"), tuple | None):
        return False
    heeded = _PARAMETERS[name].split()
    return all(
        value is None or key in heeded or (key.endswith("sharding") and not any(value.spec))
        for key, value in params.items()
    )
