"""A user's function seen as a map from one flat step to one flat value, for checking."""

import contextlib
import dataclasses
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rotjax.calculus.stand_in import call_with_stand_ins
from rotjax.checker import closures
from rotjax.checker.spaces.leaves import ArrayLeaf
from rotjax.checker.spaces.trees import Reader, Tree


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Away from the user's own point, NaN and complaints about the domain are to be expected."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        with jax.debug_nans(False), jax.debug_infs(False):
            yield


def call(function: Callable[..., Any], args: Any) -> Any:
    """`function(*args)` on copies of NumPy arguments, since NumPy code may write into them."""
    return function(*map(_copied, args))


def _copied(value: Any) -> Any:
    return value.copy(order="K") if type(value) is np.ndarray else value


@dataclasses.dataclass(frozen=True)
class Probe:
    """f near its arguments. Those of `argnum` move in `wrt`; rotations come out in `frame`."""

    f: Callable[..., Any]
    args: tuple
    argnum: Any
    wrt: str
    frame: str
    arg_as: Any = None
    result_as: Any = None
    rotation_first: bool = False
    as_pytrees: bool = False
    """Whether other libraries' pytrees count as the arrays inside them."""

    @functools.cached_property
    def positions(self) -> list[int]:
        """Of the arguments that move."""
        chosen = list(self.argnum) if self._several else [self.argnum]
        if not chosen or not all(isinstance(i, numbers.Integral) for i in chosen):
            raise TypeError(f"argnum must be an integer or a tuple of them, got {self.argnum!r}")
        count = len(self.args)
        if not all(-count <= i < count for i in chosen):
            raise TypeError(f"argument {self.argnum} was chosen, but f got {count} by position")
        if len({i % count for i in chosen}) < len(chosen):
            raise ValueError(f"argnum names an argument twice: {self.argnum}")
        return [i % count for i in chosen]

    @property
    def _several(self) -> bool:
        return isinstance(self.argnum, tuple | list)

    @functools.cached_property
    def _names(self) -> list[str]:
        try:
            parameters = list(inspect.signature(self.f).parameters.values())
        except (TypeError, ValueError):  # compiled functions have no signature
            parameters = []
        names = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        return [names[i] if i < len(names) else f"args[{i}]" for i in range(len(self.args))]

    @functools.cached_property
    def inputs(self) -> Tree:
        """The arguments that move, as a tuple."""
        dtypes = [getattr(x, "dtype", None) for x in jax.tree.leaves(self.args)]
        floats = [dtype for dtype in dtypes if getattr(dtype, "kind", None) == "f"]
        dtype = np.result_type(*floats or [float])
        tree = Reader("arg_as", self.wrt, self.rotation_first, self.as_pytrees, dtype).joined(
            [self.args[i] for i in self.positions],
            [self._names[i] for i in self.positions],
            self.arg_as if self._several else [self.arg_as],
        )
        return (
            tree.without_root(self._names[self.positions[0]]) if len(self.positions) == 1 else tree
        )

    @functools.cached_property
    def _constants(self) -> dict[str, Any]:
        return closures.constants(self.f)

    @functools.cached_property
    def fixed(self) -> Tree:
        """The other arguments and then f's constants, as a tuple. They may hold anything."""
        others = [i for i in range(len(self.args)) if i not in self.positions]
        return Reader("arg_as", "body", self.rotation_first, dtype=None).joined(
            [*(self.args[i] for i in others), *self._constants.values()],
            [*(self._names[i] for i in others), *self._constants],
            None,
        )

    @functools.cached_property
    def outputs(self) -> Tree:
        """f's result at the point."""
        reader = Reader("result_as", self.frame, self.rotation_first, self.as_pytrees)
        return reader.tree(self._call(self.rest), "result", self.result_as).without_root("result")

    @functools.cached_property
    def rest(self) -> list[Any]:
        """The leaves after a step of zero, which may normalise them as every other step does."""
        return [leaf.retract(np.zeros(leaf.size)) for leaf in self.inputs.leaves]

    @functools.cached_property
    def eps(self) -> float:
        """The precision of f and its argument."""
        return max(leaf.eps for leaf in self.inputs.leaves + self.outputs.leaves)

    def but(self, **changes: Any) -> "Probe":
        """The same probe with some fields changed."""
        return dataclasses.replace(self, **changes)

    def at(self, moving: dict[int, Any], fixed: dict[int, Any] | None = None) -> "Probe":
        """The same probe with other values for some leaves of `inputs` and of `fixed`."""
        if not fixed:
            return self.but(args=self.arguments(self.inputs.replaced(moving)))
        others, count = self.fixed.replaced(fixed), len(self.args) - len(self.positions)
        f = closures.with_constants(self.f, dict(zip(self._constants, others[count:], strict=True)))
        return self.but(f=f, args=self.arguments(self.inputs.replaced(moving), others))

    def arguments(self, moving: tuple, others: tuple | None = None) -> tuple:
        """All of f's arguments, from those that move and, if given, the others."""
        chosen, rest = dict(zip(self.positions, moving, strict=True)), iter(others or ())
        return tuple(
            chosen[i] if i in chosen else next(rest, arg) for i, arg in enumerate(self.args)
        )

    def _call(self, values: list[Any]) -> Any:
        return call(self.f, self.arguments(self.inputs.rebuild(map(_copied, values))))

    def _coordinates(self, result: Any) -> list[Any]:
        pairs = zip(self.outputs.leaves, self.outputs.pick(result), strict=True)
        return [leaf.local(value) for leaf, value in pairs]

    def _value(self, values: list[Any]) -> np.ndarray:
        return np.concatenate([np.asarray(x, float) for x in self._coordinates(self._call(values))])

    def centre(self) -> np.ndarray:
        """f's flat result at the point."""
        return self._value(self.rest)

    def traced_value(self, step: jax.Array) -> jax.Array:
        """f's flat result after a flat step, for JAX to differentiate."""
        pairs = zip(self.inputs.leaves, self.inputs.spans, strict=True)
        result = call_with_stand_ins(self._call, [leaf.retract(step[span]) for leaf, span in pairs])
        return jnp.concatenate([jnp.asarray(x, step.dtype) for x in self._coordinates(result)])

    def lengths(self) -> np.ndarray:
        """For each entry of a step, the least and greatest length on which f may vary: (n, 2)."""
        spans = []
        for leaf in self.inputs.leaves:
            sizes = leaf.magnitudes()
            largest = np.nan_to_num(sizes, posinf=0).max(initial=0)
            own = np.where(sizes > self.eps**0.5 * largest, sizes, largest or 1)
            top = np.full_like(own, largest) if isinstance(leaf, ArrayLeaf) else sizes
            spans.append(np.stack([np.fmin(own, 1), np.fmax(top, 1)], -1))
        return np.concatenate(spans)

    def value_after(self, step: np.ndarray, start: "Probe | None" = None) -> np.ndarray:
        """f's flat result after a flat step from this point or another: NaN outside its domain."""
        start = start or self
        parts = zip(start.inputs.leaves, start.inputs.spans, start.rest, strict=True)
        try:
            return self._value([x.retract(step[s]) if step[s].any() else at for x, s, at in parts])
        except Exception:  # each library refuses in its own way
            return np.full(self.outputs.size, np.nan)

    def sample(self, column: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f's results ahead and behind along one entry."""
        moves = steps[:, None] * (np.arange(self.inputs.size) == column)
        ahead, behind = (np.array([self.value_after(x) for x in side]) for side in (moves, -moves))
        return ahead, behind
