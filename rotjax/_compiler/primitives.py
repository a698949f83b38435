"""What each JAX primitive means for arrays held entry by entry. See scalar_graph."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Elementwise(NamedTuple):
    """An operation on single entries. `options` names the primitive's parameters that it takes."""

    on_arrays: Callable[..., Any]
    on_constants: Callable[..., Any] | None = None
    options: tuple[str, ...] = ()


def _same(x: Any, *_: Any) -> Any:
    return x


ELEMENTWISE = {
    **{
        name: Elementwise(getattr(lax, name), getattr(operator, name))
        for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge")
    },
    **{
        name: Elementwise(getattr(lax, name), getattr(np, name))
        for name in (
            *("sqrt", "square", "sign", "floor", "ceil", "exp", "expm1", "log", "log1p"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh", "pow"),
        )
    },
    "div": Elementwise(lax.div, np.divide),  # the cast back truncates integers, as lax.div does
    "rem": Elementwise(lax.rem, np.fmod),
    "rsqrt": Elementwise(lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "max": Elementwise(lax.max, np.maximum),
    "min": Elementwise(lax.min, np.minimum),
    "and": Elementwise(lax.bitwise_and, operator.and_),
    "or": Elementwise(lax.bitwise_or, operator.or_),
    "not": Elementwise(lax.bitwise_not, operator.invert),
    "is_finite": Elementwise(lax.is_finite, np.isfinite),
    "select_n": Elementwise(lax.select_n),
    "stop_gradient": Elementwise(lax.stop_gradient, _same),
    "integer_pow": Elementwise(lax.integer_pow, operator.pow, ("y",)),
    "convert_element_type": Elementwise(lax.convert_element_type, _same, ("new_dtype",)),
    "round": Elementwise(
        lax.round,
        lambda x, to_even: np.rint(x) if to_even else np.trunc(x + np.copysign(0.5, x)),
        ("rounding_method",),
    ),
}

REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}


def _broadcast(args: list[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    kept = dict(zip(params["broadcast_dimensions"], args[0].shape, strict=True))
    shape = [kept.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(args[0].reshape(shape), params["shape"])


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


def _iota(args: list[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    counts = np.indices(params["shape"], params["dtype"])[params["dimension"]]
    return np.fromiter(counts.flat, object).reshape(counts.shape)


def _unstack(args: list[np.ndarray], params: Mapping[str, Any]) -> list[np.ndarray]:
    leading = np.moveaxis(args[0], params["axis"], 0)
    return [leading[i, ...] for i in range(len(leading))]


REARRANGE: dict[str, Callable[[list[np.ndarray], Mapping[str, Any]], Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    "unstack": _unstack,
    "stack": lambda args, p: np.stack(args, p["axis"]),
    "concatenate": lambda args, p: np.concatenate(args, p["dimension"]),
    "split": lambda args, p: np.split(args[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda args, p: args[0].squeeze(p["dimensions"]),
    "transpose": lambda args, p: args[0].transpose(p["permutation"]),
    "rev": lambda args, p: np.flip(args[0], p["dimensions"]),
    "tile": lambda args, p: np.tile(args[0], p["reps"]),
    "optimization_barrier": lambda args, p: args,
    "copy": lambda args, p: args[0],
    "reshape": lambda args, p: (
        args[0].transpose(p["dimensions"] or range(args[0].ndim)).reshape(p["new_sizes"])
    ),
}
