"""Rewrite a function of small arrays as a graph of scalar operations.

Each array becomes a NumPy array of nodes and constants. Indexing and stacking then cost nothing,
repeated terms are built once, and products with a structural zero or a one vanish. So a filter
written with whole matrices, or with Jacobians from autodiff, does only the arithmetic that its
sparsity needs. An operation with no rule runs unchanged, on arrays put back together.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from rotjax._compiler import jaxprs
from rotjax._compiler.emitters import Operations
from rotjax._compiler.nodes import (
    Constant,
    Node,
    assemble,
    depth_of,
    flat,
    needed_for,
    objects,
    splits,
    value_of,
)
from rotjax._compiler.primitives import ELEMENTWISE, REARRANGE, REDUCTIONS, understood

_MOST_WORK = 400_000  # scalar operations looked at, about a second's worth

# Scopes that label equations. JAX carries them through derivatives and batching.
_EXACT, _WHOLE, _EVENT = "rotjax_exact", "rotjax_whole", "rotjax_event"


class TooLarge(Exception):
    """The function would be quicker to compile as it is."""


def exactly(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` for a user's function, whose own zeros are numbers: 0·NaN stays NaN."""
    with jax.named_scope(_EXACT):
        return function(*args)


def event(function: Callable[[Any], Any], flag: Any) -> Any:
    """`function(flag)`, a single equation whose result says whether some dear work is due."""
    with jax.named_scope(_EVENT):
        return function(flag)


def has_events(jaxpr: jaxprs.Jaxpr) -> bool:
    """Whether a traced function has an `event`, outside any branch or loop."""
    return any(
        _EVENT in str(eqn.source_info.name_stack)
        or (eqn.primitive.name == "jit" and has_events(eqn.params["jaxpr"]))
        for eqn in jaxpr.eqns
    )


def keep_whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that graphs call as it is, on whole arrays."""

    @jax.jit
    def fenced(*args: Any) -> Any:
        # Or XLA would fuse the array work into each scalar that reads one entry of the result.
        return lax.optimization_barrier(function(*lax.optimization_barrier(args)))

    return jax.named_scope(_WHOLE)(fenced)


class _Unread(NamedTuple):
    """A constant on its way into a call. Where it is used shows whether its zeros are a user's."""

    value: Any
    aval: Any


class Graph:
    """Builds nodes, in an order in which they can be evaluated.

    `due`, unless it is None, stands in for the result of every `event`.
    """

    def __init__(self, emitter: Operations, due: bool | None) -> None:
        self.is_scalar = True  # until an operation has no rule
        self._events: list[Any] = []
        self._emitter, self._due = emitter, due
        self._nodes: list[Node] = []
        self._built: dict[tuple, Any] = {}
        self._masks: dict[Node, Node] = {}
        self._exact = False
        self._work = self._size = 0

    def inputs(self, aval: Any) -> np.ndarray | Node:
        """An argument."""
        if not splits(aval):
            return self._node(None)
        return objects((self._node(None) for _ in range(aval.size)), aval.shape)

    def inline(self, jaxpr: jaxprs.Jaxpr, arguments: Sequence[Any]) -> list[Any]:
        """The outputs of a traced function."""
        values, closed = dict(zip(jaxpr.invars, arguments, strict=True)), jaxprs.constants(jaxpr)

        def find(var: Any) -> Any:
            if isinstance(var, Literal):
                return _Unread(var.val, var.aval)
            return values[var] if var in values else _Unread(closed[var], var.aval)

        exact = self._exact
        for eqn in jaxpr.eqns:
            scope, args = str(eqn.source_info.name_stack), list(map(find, eqn.invars))
            self._exact = exact or _EXACT in scope
            if _WHOLE in scope:
                results: Sequence[Any] = self._unchanged(eqn, list(map(self._read, args)))
            elif _EVENT in scope:
                results = self._event(eqn, self._read(args[0]))
            elif eqn.primitive.name == "jit":
                results = self.inline(eqn.params["jaxpr"], args)
            elif eqn.primitive.name == "cond" and eqn.params.keys() == {"branches"}:
                results = self._branches(eqn, self._read(args[0]).item(), args[1:])
            else:
                results = self._equation(eqn, list(map(self._read, args)))
            values.update(zip(eqn.outvars, results, strict=True))
        self._exact = exact
        return [self._read(find(var)) for var in jaxpr.outvars]

    def any_event(self) -> Any:
        """Whether any of the events was due."""
        flag = np.dtype(bool)
        none = self._constant(np.False_, structural=True)
        return functools.reduce(lambda *pair: self._scalar("or", pair, flag), self._events, none)

    def operations(self, outputs: Sequence[Any]) -> list[Node]:
        """The nodes, other than inputs, that it takes to compute these outputs."""
        return self._counted([node for node in needed_for(outputs, self._nodes) if node.op])

    def _counted(self, nodes: list[Node]) -> list[Node]:
        self._size += len(nodes)
        if self._size > self._emitter.most_nodes:
            raise TooLarge
        return nodes

    def _node(self, op: Callable[..., Any] | None, *args: Any, elementwise: bool = False) -> Node:
        self._nodes.append(Node(op, args, elementwise, max(map(depth_of, args), default=0) + 1))
        return self._nodes[-1]

    def _constant(self, value: np.generic, structural: bool = False) -> Constant:
        structural = structural or not self._exact
        key = (value.dtype, value.tobytes(), structural)
        return self._built.setdefault(key, Constant(value, structural))

    def _read(self, value: Any) -> Any:
        return self._closed_over(*value) if isinstance(value, _Unread) else value

    def _closed_over(self, value: Any, aval: Any) -> np.ndarray | Node:
        if splits(aval) and not isinstance(value, jax.core.Tracer):
            return objects(map(self._constant, np.asarray(value, aval.dtype).flat), aval.shape)
        if (key := (id(value),)) not in self._built:
            self._built[key] = self._entries(self._node(lambda: value), aval)
        return self._built[key]

    def _entries(self, whole: Node, aval: Any) -> np.ndarray | Node:
        if not splits(aval):
            return whole
        if not aval.shape:
            return objects([whole], ())
        return objects(self._each(self._node(self._emitter.entries, whole), aval.size), aval.shape)

    def _each(self, sequence: Node, count: int) -> list[Node]:
        return [self._node(operator.getitem, sequence, i) for i in range(count)]

    def _whole(self, value: np.ndarray | Node, aval: Any) -> Any:
        if isinstance(value, Node):
            return value
        if _all_known([value]):
            return np.array([x.value for x in value.flat], aval.dtype).reshape(aval.shape)
        if (key := (value.shape, *value.flat)) not in self._built:
            self._built[key] = self._node(functools.partial(assemble, value.shape), *value.flat)
        return self._built[key]

    def _event(self, eqn: JaxprEqn, flag: np.ndarray) -> Sequence[Any]:
        self._events.append(flag.item())
        if self._due is not None:
            return [self._closed_over(self._due, eqn.outvars[0].aval)]
        return self._unchanged(eqn, [flag]) if self._emitter.mapped else [flag]

    def _equation(self, eqn: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.inline(params["call_jaxpr"], args)  # derivatives were taken before
        if name == "custom_vmap_call" and not self._emitter.mapped:
            return self.inline(params["call"], args)
        avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if not (understood(name, params) and all(map(splits, avals))):
            return self._unchanged(eqn, args)
        if name in REARRANGE:
            result = REARRANGE[name](args, params)
            return result if eqn.primitive.multiple_results else [result]
        if name == "iota":
            counts = np.indices(params["shape"])[params["dimension"]]
            return [self._closed_over(counts, avals[-1])]
        if name in ELEMENTWISE or name == "add_any":
            if name == "mul":
                args = [self._as_mask(arg, avals[-1].size) for arg in args]
            result = self._elementwise(name.removesuffix("_any"), params, avals[-1], args)
            if self._exact and name == "convert_element_type" and avals[0].dtype == np.bool_:
                result = self._as_numbers(args[0], result, avals[-1].dtype)
            return [result]
        if all(arg.size for arg in args) and len({aval.dtype for aval in avals}) == 1:
            return [self._contraction(name, params, avals[-1], args)]
        return self._unchanged(eqn, args)

    def _as_numbers(self, booleans: np.ndarray, masks: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """A user's booleans as 0 and 1, in a form that XLA does not take for a mask.

        XLA makes NaN·False zero, but in plain JAX only in a product of whole arrays of one shape.
        """
        levels = [self._constant(dtype.type(level)) for level in (0, 1)]
        numbers = [
            self._node(lax.select_n, x, *levels, elementwise=True) if type(x) is Node else mask
            for x, mask in zip(booleans.flat, masks.flat, strict=True)
        ]
        self._masks.update(zip(numbers, masks.flat, strict=True))
        return objects(numbers, booleans.shape)

    def _as_mask(self, factor: np.ndarray, size: int) -> np.ndarray:
        if len(self._masks.keys() & set(factor.flat)) != size:
            return factor
        return objects(map(self._masks.get, factor.flat), factor.shape)

    def _elementwise(self, name: str, params: Any, out: Any, args: list[Any]) -> np.ndarray:
        options = tuple(params[key] for key in ELEMENTWISE[name].options)
        each = zip(*(np.broadcast_to(arg, out.shape).flat for arg in args), strict=True)
        return objects((self._scalar(name, x, out.dtype, options) for x in each), out.shape)

    def _contraction(self, name: str, params: Any, out: Any, args: list[Any]) -> np.ndarray:
        def scalar(name: str, *operands: Any) -> Any:
            return self._scalar(name, operands, out.dtype)

        def fold(name: str, rows: Any) -> np.ndarray:
            # Terms that are ready first go first, so that less waits for the last one.
            step, ordered = functools.partial(scalar, name), (sorted(x, key=depth_of) for x in rows)
            return objects((functools.reduce(step, row) for row in ordered), out.shape)

        if name in REDUCTIONS:
            axes = params["axes"]
            rows = np.moveaxis(args[0], axes, range(-len(axes), 0)).reshape(out.size, -1)
            return fold(REDUCTIONS[name], rows)
        times, plus = ("and", "or") if out.dtype == np.bool_ else ("mul", "add")
        left, right = map(_by_batch_and_sum, args, *params["dimension_numbers"])
        pairs = (p for batch in zip(left, right, strict=True) for p in itertools.product(*batch))
        return fold(plus, (map(functools.partial(scalar, times), *pair) for pair in pairs))

    def _scalar(self, name: str, args: tuple, dtype: np.dtype, options: tuple = ()) -> Any:
        self._work += 1
        if self._work > _MOST_WORK:
            raise TooLarge
        if (known := self._folded(name, args, dtype, options)) is not None:
            return known
        if name == "sub" and self._is_absent(args[0]):
            name, args = "neg", args[1:]
        operands = frozenset(args) if name in ("add", "mul") else args
        key = (name, operands, dtype, options)
        if key not in self._built:
            operation = ELEMENTWISE[name].on_arrays
            self._built[key] = self._node(operation, *args, *options, elementwise=True)
        return self._built[key]

    def _is_absent(self, x: Any) -> bool:
        return _equals(x, 0) and (x.structural or not self._exact)

    def _folded(self, name: str, args: tuple, dtype: np.dtype, options: tuple) -> Any:
        """The result of an operation that its known operands settle, or None."""
        rule, first, last = ELEMENTWISE[name], args[0], args[-1]
        if rule.on_constants and all(type(x) is Constant for x in args):
            kinds = {x.value.dtype.kind for x in args}
            truncates = kinds == {"f"} and dtype.kind in "iu"
            if not truncates and kinds <= set(rule.kinds):
                with np.errstate(all="ignore"):
                    value: Any = rule.on_constants(*(x.value for x in args), *options)
                    value = np.asarray(value).astype(dtype)[()]
                absorbed = name in ("mul", "div") and any(map(self._is_absent, args))
                return self._constant(value, absorbed or all(x.structural for x in args))
        if name == "select_n":
            return _selected(*args)
        if name == "mul" or (name == "and" and dtype == np.bool_):
            if self._is_absent(first) or _equals(last, 1):
                return first
            return last if self._is_absent(last) or _equals(first, 1) else None
        if name == "div" and dtype.kind == "f" and (self._is_absent(first) or _equals(last, 1)):
            return first
        if name in ("add", "sub", "or") and self._is_absent(last):
            return first
        return last if name in ("add", "or") and self._is_absent(first) else None

    def _unchanged(self, eqn: JaxprEqn, args: list[Any]) -> list[Any]:
        self.is_scalar = False
        operands = [self._whole(arg, var.aval) for arg, var in zip(args, eqn.invars, strict=True)]
        results = self._node(functools.partial(jaxprs.evaluate, eqn), *operands)
        wholes = zip(self._each(results, len(eqn.outvars)), eqn.outvars, strict=True)
        return [self._entries(whole, var.aval) for whole, var in wholes]

    def _branches(self, eqn: JaxprEqn, index: Any, args: list[Any]) -> list[Any]:
        """A `cond` of scalars, which passes only those that a branch reads or changes."""
        taken = index.value if type(index) is Constant else self._built.get(("branch", index))
        if taken is not None:
            return self.inline(eqn.params["branches"][taken], args)
        outer = self._nodes, self._built
        bodies, results = [], []
        for i, branch in enumerate(eqn.params["branches"]):
            self._nodes, self._built = [], outer[1] | {("branch", index): i}
            results.append(flat(self.inline(branch, args)))
            bodies.append(self._nodes)
        self._nodes, self._built = outer

        entries = list(zip(*results, strict=True))
        changed = list(dict.fromkeys(options for options in entries if len(set(options)) > 1))
        outputs = [[options[i] for options in changed] for i in range(len(bodies))]
        bodies = [self._counted(needed_for(*pair)) for pair in zip(outputs, bodies, strict=True)]
        inside = set(itertools.chain(*bodies))
        read = itertools.chain(*outputs, *(node.sources for body in bodies for node in body))
        inputs = [x for x in dict.fromkeys(read) if type(x) is Node and x not in inside]
        emit = self._emitter.emit

        def run(body: list[Node], wanted: list[Any], given: tuple) -> list[Any]:
            values = dict(zip(inputs, given, strict=True))
            emit(body, wanted, values)
            return [value_of(x, values) for x in wanted]

        def switch(index: Any, *given: Any) -> list[Any]:
            each = zip(bodies, outputs, strict=True)
            return lax.switch(index, [functools.partial(run, *pair, given) for pair in each])

        chosen = self._each(self._node(switch, index, *inputs), len(changed))
        new = dict(zip(changed, chosen, strict=True))
        parts = (new.get(options, options[0]) for options in entries)
        avals: list[Any] = [var.aval for var in eqn.outvars]
        return [
            objects(itertools.islice(parts, x.size), x.shape) if splits(x) else next(parts)
            for x in avals
        ]


def _equals(x: Any, number: int) -> bool:
    return type(x) is Constant and x.value == number


def _all_known(values: Sequence[Any]) -> bool:
    return all(
        isinstance(value, np.ndarray) and all(type(x) is Constant for x in value.flat)
        for value in values
    )


def _selected(which: Any, *cases: Any) -> Any:
    if type(which) is Constant and 0 <= which.value < len(cases):
        return cases[int(which.value)]
    if all(case is cases[0] for case in cases):
        return cases[0]
    # Autodiff writes a zero of its own for the branch that does not move.
    if all(_equals(case, 0) and not np.signbit(case.value) for case in cases):
        return max(cases, key=lambda case: case.structural)
    return None


def _by_batch_and_sum(operand: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> Any:
    """An operand of dot_general as (batch, free, summed)."""
    free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
    groups = (batch, free, summed)
    sizes = [int(np.prod([operand.shape[axis] for axis in group])) for group in groups]
    return operand.transpose([*batch, *free, *summed]).reshape(sizes)
