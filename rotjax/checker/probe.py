"""A user's function seen as a map from one flat step to one flat value, for checking."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rotjax._numerics.checks import float_dtype
from rotjax.calculus.autodiff import bind_others, in_chart
from rotjax.calculus.stand_in import call_with_stand_ins, with_stand_ins
from rotjax.calculus.tangent import (
    flatten,
    is_group,
    map_elements,
    retract,
    unflatten,
    zero_tangent,
)
from rotjax.checker import differences

_retract = jax.jit(retract, static_argnums=2)  # a check takes hundreds of steps


def as_arrays(tree: Any, dtype: Any = np.float64) -> Any:
    """A tree with float arrays for its numbers and lists of numbers. NumPy stays NumPy."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(
            isinstance(x, int | float | np.number) or is_numbers(x) for x in node
        )

    def convert(node: Any) -> Any:
        return (
            node if getattr(node, "dtype", np.dtype(int)).kind == "f" else np.asarray(node, dtype)
        )

    return jax.tree.map(convert, tree, is_leaf=lambda node: is_group(node) or is_numbers(node))


def coarsest_eps(*trees: Any) -> float:
    """The largest machine epsilon among the float arrays of some trees."""
    dtypes = [getattr(leaf, "dtype", np.dtype(float)) for leaf in jax.tree.leaves(trees)]
    floats: list[Any] = [dtype if dtype.kind == "f" else float for dtype in dtypes]
    return max(float(np.finfo(dtype).eps) for dtype in floats)


def on_host(tree: Any) -> np.ndarray:
    """The entries of a tree as one float64 vector."""
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


@dataclasses.dataclass(frozen=True)
class Probe:
    """f near its arguments. One argument moves in `wrt`; rotations come out in `frame`."""

    f: Callable[..., Any]
    args: tuple
    argnum: int
    wrt: str
    frame: str

    @functools.cached_property
    def point(self) -> Any:
        """The argument that moves."""
        typed = [x for x in jax.tree.leaves(self.args) if hasattr(x, "dtype")]
        dtype = float_dtype(*typed) if any(x.dtype.kind == "f" for x in typed) else np.float64
        return as_arrays(bind_others(self.f, self.args, self.argnum)[1], dtype)

    @functools.cached_property
    def origin(self) -> Any:
        """f's result at the point."""
        return as_arrays(self._call(self.point))

    @functools.cached_property
    def coordinates(self) -> Any:
        """A tree like a step, holding the present value of each entry that is simply added to."""

        def entries(element: Any) -> Any:
            if is_group(element) and self.wrt != "params":
                return np.zeros((*element.shape, element.tangent_size), element.dtype)
            return jax.tree.map(np.asarray, element)

        return map_elements(entries, self.point)

    @property
    def eps(self) -> float:
        """The precision of f and its argument."""
        return coarsest_eps(self.point, self.origin)

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of the result's and the step's arrays; of their joined entries, if several."""
        result = map_elements(lambda y: zero_tangent(y) if is_group(y) else y, self.origin)
        rows, columns = (
            leaves[0].shape if len(leaves) == 1 else (sum(leaf.size for leaf in leaves),)
            for leaves in map(jax.tree.leaves, (result, self.coordinates))
        )
        return rows, columns

    def but(self, **changes: Any) -> "Probe":
        """The same probe with some fields changed."""
        return dataclasses.replace(self, **changes)

    def at(self, point: Any) -> "Probe":
        """The same probe at another value of the argument that moves."""
        args = list(self.args)
        args[self.argnum] = point
        return self.but(args=tuple(args))

    def _call(self, point: Any) -> Any:
        return bind_others(self.f, self.args, self.argnum)[0](point)

    def _moved(self, point: Any, step: Any) -> Any:
        def move(element: Any, change: Any) -> Any:
            if is_group(element) and self.wrt != "params":
                return _retract(element, change, self.wrt)
            return jax.tree.map(lambda x, dx: x + dx, element, change)

        return map_elements(move, point, unflatten(step, self.coordinates))

    def value(self, step: np.ndarray) -> np.ndarray:
        """f's flat result after a flat step, with no tracing."""
        result = as_arrays(self._call(self._moved(self.point, step)))
        return on_host(in_chart(result, self.origin, self.frame))

    def traced_value(self, step: jax.Array) -> jax.Array:
        """`value`, for JAX to differentiate."""
        point = self.point if self.wrt == "params" else with_stand_ins(self.point)
        result = call_with_stand_ins(self._call, self._moved(point, step))
        return flatten(in_chart(result, self.origin, self.frame), step.dtype)

    def lengths(self) -> np.ndarray:
        """For each entry of a step, the least and greatest length on which f may vary: (n, 2)."""

        def span(values: np.ndarray) -> np.ndarray:
            sizes = np.abs(values, dtype=float).ravel()
            largest = np.nan_to_num(sizes).max(initial=0)
            own = np.where(sizes > self.eps**0.5 * largest, sizes, largest or 1)
            return np.stack([np.minimum(own, 1), np.full_like(own, max(largest, 1))], -1)

        return np.concatenate([span(leaf) for leaf in jax.tree.leaves(self.coordinates)])

    def sample(self, column: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f's results ahead and behind along one entry: NaN where a step leaves its domain."""
        direction = np.zeros(on_host(self.coordinates).size)
        direction[column] = 1

        def attempt(step: float) -> np.ndarray:
            try:
                with np.errstate(all="ignore"):
                    return self.value(step * direction)
            except (ArithmeticError, ValueError):
                return np.full(self.shapes[0], np.nan).ravel()

        return np.array([attempt(h) for h in steps]), np.array([attempt(-h) for h in steps])

    def by_differences(self) -> differences.Estimate:
        """The Jacobian (m, n) with its error bars."""
        lengths = self.lengths()
        centre, columns = self.value(np.zeros(len(lengths))), []
        for column, (smallest, largest) in enumerate(lengths):
            steps = differences.ladder(smallest, largest, self.eps)
            samples = self.sample(column, steps)
            columns.append(differences.extrapolate(centre, *samples, steps, self.eps))
        return differences.Estimate(*(np.stack(field, -1) for field in zip(*columns, strict=True)))

    def by_autodiff(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The Jacobian (m, n) and how far rounding moves it, or None if JAX cannot trace f."""
        values = on_host(self.coordinates)
        # Moving the argument by a few roundings shows which digits of each entry mean anything.
        nudges = np.random.default_rng(0).normal(size=(3, len(values))) * (4 * self.eps)
        nudges *= np.maximum(np.abs(values), self.lengths()[:, 0])
        dtype = float_dtype(*jax.tree.leaves(self.point))
        steps = np.concatenate([np.zeros_like(nudges[:1]), nudges]).astype(dtype)

        def looped(function: Callable) -> Callable:  # for an f that branches on values
            return lambda steps: [function(step) for step in steps]

        for mode, each in itertools.product((jax.jacrev, jax.jacfwd), (jax.vmap, looped)):
            try:
                exact, *nearby = np.asarray(each(mode(self.traced_value))(steps), float)
            except Exception:  # untraceable code fails in ways of its own
                continue
            with np.errstate(invalid="ignore"):
                return exact, 4 * np.abs(np.array(nearby) - exact).max(0)
        return None
