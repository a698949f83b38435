"""Rewrite a function of small arrays as a graph of scalar operations.

Each array becomes a NumPy array of graph nodes and constants. Indexing and stacking then cost
nothing, repeated terms are built once, and products with a known zero or one vanish. So a filter
written with whole matrices, or with Jacobians from autodiff, does only the arithmetic that its
sparsity needs. An operation with no rule here runs unchanged, on arrays put back together.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from rotjax._compiler.primitives import ELEMENTWISE, REARRANGE, REDUCTIONS

_LARGEST = 360  # entries; a larger array, such as a look-up table, stays whole


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """The result of `op(*args)`, or an input if `op` is None. Args are nodes or constants."""

    op: Callable[..., Any] | None
    args: tuple = ()
    scalar_rule: bool = False


def keep_whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that graphs call as it is, on whole arrays."""

    def on_whole_arrays(*args: Any) -> Any:
        # Or XLA would fuse the array work into each scalar that reads one entry of the result.
        return jax.lax.optimization_barrier(function(*jax.lax.optimization_barrier(args)))

    return jax.jit(on_whole_arrays)


def inlinable(function: Callable[..., Any], static_argnums: int) -> Callable[..., Any]:
    """The body of a `custom_jvp` that graphs may look into: autodiff gets it right too."""

    def differentiable_as_written(*args: Any) -> Any:
        return function(*args)

    return jax.jit(differentiable_as_written, static_argnums=static_argnums)


def splits(aval: Any) -> bool:
    """Whether an array of this type is held entry by entry."""
    return aval.size <= _LARGEST and isinstance(aval.dtype, np.dtype)


def objects(items: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Nodes and constants as an array."""
    return np.fromiter(items, object).reshape(shape)


def assemble(shape: tuple[int, ...], *scalars: Any) -> Any:
    """Scalars as one array."""
    return jnp.stack(scalars).reshape(shape) if shape else scalars[0]


def _is(value: Any, number: int) -> bool:
    return not isinstance(value, Node) and value == number


def _shortcut(name: str, args: tuple, dtype: np.dtype) -> Any:
    """The result of an operation that a known operand makes trivial, or None."""
    first, last = args[0], args[-1]
    if name == "select_n":
        if not isinstance(first, Node):
            return args[1 + int(first)]
        if len(args) == 3 and args[1] == last:
            return last
    product = name == "mul" or (name == "and" and dtype == np.bool_)
    if (product or name == "div") and (_is(first, 0) or _is(last, 1)):
        return first
    if product and (_is(last, 0) or _is(first, 1)):
        return last
    if name in ("add", "sub", "or") and _is(last, 0):
        return first
    if name in ("add", "or") and _is(first, 0):
        return last
    return None


class Graph:
    """Builds nodes, in an order in which they can be evaluated."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._built: dict[tuple, Node] = {}

    def node(self, op: Callable[..., Any] | None, *args: Any, scalar_rule: bool = False) -> Node:
        """A new node."""
        self.nodes.append(Node(op, args, scalar_rule))
        return self.nodes[-1]

    def entries(self, whole: Node, aval: Any) -> np.ndarray | Node:
        """An array-valued node, entry by entry."""
        if not splits(aval):
            return whole
        if not aval.shape:
            return objects([whole], ())
        flat = self.node(jnp.ravel, whole)
        pick = functools.partial(lax.index_in_dim, keepdims=False)
        return objects((self.node(pick, flat, i) for i in range(aval.size)), aval.shape)

    def whole(self, value: np.ndarray | Node, aval: Any) -> Any:
        """The inverse of `entries`."""
        if isinstance(value, Node):
            return value
        if not any(isinstance(entry, Node) for entry in value.flat):
            return value.astype(aval.dtype)
        return self.node(functools.partial(assemble, value.shape), *value.flat)

    def constant(self, value: Any, aval: Any) -> np.ndarray | Node:
        """A value that the function closes over."""
        if isinstance(value, jax.core.Tracer) or not splits(aval):
            return self.entries(self.node(lambda: value), aval)
        return objects(np.asarray(value, aval.dtype).flat, aval.shape)

    def inline(self, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        """The outputs of a traced function."""
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, const in zip(jaxpr.constvars, closed.consts, strict=True):
            values[var] = self.constant(const, var.aval)

        def read(var: Any) -> Any:
            return self.constant(var.val, var.aval) if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, [read(var) for var in eqn.invars])
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name == "jit" and params["name"] != "on_whole_arrays":
            return self.inline(params["jaxpr"], args)
        if name == "custom_jvp_call":
            body = params["call_jaxpr"]
            if [inner.params.get("name") for inner in body.eqns] == ["differentiable_as_written"]:
                return self.inline(body, args)
        if not all(splits(var.aval) for var in (*eqn.invars, *eqn.outvars)):
            return self._unchanged(eqn, args)
        if name in REARRANGE:
            result = REARRANGE[name](args, params)
            return result if eqn.primitive.multiple_results else [result]
        rule = self._rule(name, params, eqn.outvars[0].aval, args) if eqn.outvars else None
        return self._unchanged(eqn, args) if rule is None else [rule]

    def _rule(self, name: str, params: Any, out: Any, args: list[Any]) -> np.ndarray | None:
        def scalar(name: str, *operands: Any) -> Any:
            return self._scalar(name, operands, out.dtype)

        def fold(name: str, rows: Any) -> np.ndarray:
            step = functools.partial(scalar, name)
            return objects((functools.reduce(step, row) for row in rows), out.shape)

        name = "add" if name == "add_any" else name
        if name in ELEMENTWISE:
            options = tuple(params[key] for key in ELEMENTWISE[name].options)
            each = zip(*(np.broadcast_to(arg, out.shape).flat for arg in args), strict=True)
            return objects((self._scalar(name, x, out.dtype, options) for x in each), out.shape)
        if not all(arg.size for arg in args):
            return None
        if name in REDUCTIONS:
            axes = params["axes"]
            rows = np.moveaxis(args[0], axes, range(-len(axes), 0)).reshape(out.size, -1)
            return fold(REDUCTIONS[name], rows)
        if name == "dot_general":
            left, right = map(_by_batch_and_sum, args, *params["dimension_numbers"])
            pairs = (
                p for batch in zip(left, right, strict=True) for p in itertools.product(*batch)
            )
            return fold("add", (map(functools.partial(scalar, "mul"), *pair) for pair in pairs))
        return None

    def _scalar(self, name: str, args: tuple, dtype: np.dtype, options: tuple = ()) -> Any:
        rule = ELEMENTWISE[name]
        if rule.on_constants and not any(isinstance(arg, Node) for arg in args):
            with np.errstate(all="ignore"):
                return dtype.type(rule.on_constants(*args, *options))
        if (known := _shortcut(name, args, dtype)) is not None:
            return known
        if name == "sub" and _is(args[0], 0):
            name, rule, args = "neg", ELEMENTWISE["neg"], args[1:]
        operands = frozenset(args) if name in ("add", "mul") else args
        key = (name, operands, dtype, options)
        if key not in self._built:
            self._built[key] = self.node(rule.on_arrays, *args, *options, scalar_rule=True)
        return self._built[key]

    def _unchanged(self, eqn: JaxprEqn, args: list[Any]) -> list[Any]:
        operands = [self.whole(arg, var.aval) for arg, var in zip(args, eqn.invars, strict=True)]
        results = self.node(functools.partial(_evaluate, eqn), *operands)
        return [
            self.entries(self.node(operator.getitem, results, i), var.aval)
            for i, var in enumerate(eqn.outvars)
        ]


def _by_batch_and_sum(operand: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> Any:
    """An operand of dot_general as (batch, free, summed)."""
    free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
    groups = (batch, free, summed)
    sizes = [int(np.prod([operand.shape[axis] for axis in group])) for group in groups]
    return operand.transpose([*batch, *free, *summed]).reshape(sizes)


def _evaluate(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    params = eqn.primitive.get_bind_params(eqn.params)
    results = eqn.primitive.bind(*operands, **params)
    return results if eqn.primitive.multiple_results else [results]
