"""Sparse least squares: groups of residuals of one form, each on a few of many unknowns."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import host
from rotjax._compiler.batching import over_batch, over_streams
from rotjax._compiler.host import is_traced
from rotjax._compiler.scalar_graph import exactly
from rotjax._compiler.user_code import traced_step
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    cast,
    check_option,
    float_dtype,
    negative_or_not_finite,
    refuse,
)
from rotjax._numerics.record import Record
from rotjax.calculus.stand_in import without_stand_ins
from rotjax.calculus.tangent import is_group
from rotjax.solvers import losses, multilevel
from rotjax.solvers.cholesky import Cholesky
from rotjax.solvers.factor_graph import FactorGraph, Form, Group, as_jax, linearize_factor
from rotjax.solvers.normal_equations import Solver, inverse_blocks
from rotjax.solvers.sparse_problem import Minimum
from rotjax.solvers.sparsity import Jacobian, Pattern, build_pattern
from rotjax.solvers.status import Outcome, SolverStatus, check_limits, replaced, rescaled, status_of

_MOST_DENSE = 5000  # unknowns in a whole covariance


class Factors:
    """N residuals of one form, each a function of a few elements of the variables.

    Factor n costs ½·weights[n]·ρ(|r|²) with r = `residual(*elements, *data rows)`, an array or a
    pytree of arrays. Divide r by its standard deviation, so that covariances are in true units.

    Args:
        residual: A function of one factor's elements and data, without the axis N.
        on: A pair (variable name, indices (N,)) for each element. One integer serves all N.
        data: A tuple of arrays, rotations, poses or pytrees of them, each with N rows. A scalar or
            a single rotation serves all N; close over any other value that they share.
        loss: None, "huber" or "cauchy": ρ, which discounts a whole residual beyond `loss_scale`.
        loss_scale: In the residual's unit.
        weights: One number or (N,), not negative.
    """

    def __init__(
        self,
        residual: Callable[..., Any],
        on: Sequence[tuple[str, Values]],
        data: tuple = (),
        loss: str | None = None,
        *,
        loss_scale: Values = 1.0,
        weights: Values | None = None,
    ) -> None:
        if not callable(residual):
            raise TypeError(f"residual must be a function, got {type(residual).__name__}")
        if not isinstance(data, tuple | list):
            raise TypeError(f"data must be a tuple, such as (z,), got {type(data).__name__}")
        pairs = isinstance(on, tuple | list) and all(
            isinstance(x, tuple | list) and len(x) == 2 and isinstance(x[0], str) for x in on
        )
        if not pairs or not on:
            raise TypeError('on must list pairs of a name and indices, such as [("pose", i)]')
        indices = [_as_indices(f"the indices of {name!r}", index) for name, index in on]
        data = tuple(np.asarray(x) if _lists_numbers(x) else x for x in data)
        self._data = jax.tree.map(_as_rows, data, is_leaf=is_group)
        self._weights = as_float_anywhere("weights", 1 if weights is None else weights)
        refuse(self._weights, negative_or_not_finite, "weights must be finite and not negative")
        shapes = {f"indices {i}": x.shape for i, x in enumerate(indices)}
        shapes |= {"weights": self._weights.shape}
        for i, item in enumerate(data):
            for k, leaf in enumerate(jax.tree.leaves(item, is_leaf=is_group)):
                shapes[f"data {i}" + f".{k}" * bool(k)] = getattr(leaf, "shape", ())[:1]
        found = {shape for shape in shapes.values() if shape}
        if len(found) > 1 or any(len(shape) > 1 for shape in found):
            listed = ", ".join(f"{name}: {shape}" for name, shape in shapes.items() if shape)
            raise ValueError(f"indices, data and weights must all have N rows, got {listed}")
        self._count = found.pop()[0] if found else 1
        self._on = [
            (name, host.namespace(index).broadcast_to(index, (self._count,)))
            for (name, _), index in zip(on, indices, strict=True)
        ]
        self._residual = residual if isinstance(residual, Hashable) else functools.partial(residual)
        self._loss, self._scale = loss, losses.checked_scale(loss, loss_scale, float_dtype())
        self._traces: dict = {}

    def __len__(self) -> int:
        return self._count

    def _group(self, dtype: np.dtype) -> Group:
        form = Form(Partial(_call, Partial(self._residual)), cast(self._scale, dtype), self._loss)
        data = jax.tree.map(
            lambda x: np.full(1, x, dtype if type(x) is float else None) if np.ndim(x) == 0 else x,
            self._data,
        )
        weights = cast(self._weights, dtype)
        return Group(form, data, weights if weights.ndim else _as_rows(weights))


def _call(residual: Callable[..., Any], *args: Any) -> Any:
    return exactly(residual, *args)


def _lists_numbers(item: Any) -> bool:
    return type(item) is list and all(isinstance(x, int | float) for x in jax.tree.leaves(item))


def _as_rows(item: Any) -> Any:
    """A leaf of the data with a leading axis. Python's numbers wait for the problem's dtype."""
    if isinstance(item, bool | int | float) and not isinstance(item, np.generic):
        return item
    if not (is_group(item) or isinstance(item, jax.Array | np.ndarray | np.generic)):
        raise TypeError(f"data must hold arrays, rotations or poses, got {type(item).__name__}")
    return item if item.shape else jax.tree.map(lambda x: x[None], item)


def _as_indices(name: str, index: Any) -> Any:
    traced = is_traced(index)
    index = jnp.asarray(index) if traced else np.asarray(index)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, got {index.dtype}")
    return index


def _in_range(name: str, index: Any, count: int) -> tuple[Any, Any]:
    """Indices from 0 as int32, and whether traced ones were all within the variable."""
    xp = host.namespace(index)
    wide = index.astype(np.int64 if xp is np else np.int32)
    outside = (wide < -count) | (wide >= count)
    if xp is np and outside.any():
        raise IndexError(f"{name!r} has {count} elements, so it has no index {index[outside][0]}")
    return (wide % count).astype(np.int32), ~outside.any()


class FactorSolution(Outcome, Record):
    """The result of `solve_factors` and `average_poses`."""

    value: Any
    """The minimiser, in the types of the start."""
    cost: Array
    """½ Σ w·ρ(|r|²) over all factors."""
    residuals: Array
    """Every residual at `value`, as one vector: group after group, factor after factor."""
    status: Array
    """A `SolverStatus` value."""
    steps: Array
    """The steps tried, rejected ones included."""
    _jacobian: Jacobian

    def marginal(self, name: str, index: Values) -> Array:
        """The covariance (..., k, k) of the elements `index` (...) of a variable, each on its own.

        It is a block of (JᵀWJ)⁻¹ in the body tangent, translation first for a pose. It is zero for
        a fixed element, and infinite if the problem is rank deficient.
        """
        pattern = self._jacobian.pattern
        variables = pattern.split(np.arange(pattern.size, dtype=np.int32))
        check_option("name", name, variables)
        given = _as_indices("index", index)
        index, valid = _in_range(name, given.ravel(), len(variables[name]))
        blocks = self._blocks(host.take(variables[name], index))
        if isinstance(valid, jax.core.Tracer):
            blocks = replaced(~valid, np.nan, blocks)
        return host.deliver(blocks.reshape(self.cost.shape + given.shape + blocks.shape[-2:]))

    def covariance(self, rescale: bool = False) -> Array:
        """The whole of (JᵀWJ)⁻¹, as from `least_squares`, for up to 5,000 unknowns."""
        pattern = self._jacobian.pattern
        if pattern.size > _MOST_DENSE:
            raise ValueError(
                f"the covariance of {pattern.size:,} unknowns is too large to hold: ask for its "
                "blocks with marginal(name, index)"
            )
        places = np.arange(pattern.size, dtype=np.int32)[None]
        whole = host.deliver(self._blocks(places)[..., 0, :, :])
        if not rescale:
            return whole
        spare = self.residuals.shape[-1] - pattern.free.sum(-1)
        known = not isinstance(spare, jax.core.Tracer) and not spare.ndim
        return rescaled(whole, self.cost, int(spare) if known else spare.astype(whole.dtype))

    def _blocks(self, places: Any) -> Any:
        problem, batch = (self._jacobian, self.status), self.cost.shape
        if self._jacobian.pattern.iterative or not host.drives((1,), (problem, places)):
            return _traced_blocks(places, *problem)
        with np.errstate(all="ignore"):
            return over_streams(Partial(_covariances, places), batch, *host.fetch(problem))


def _covariances(places: Any, jacobian: Jacobian, status: Any) -> Any:
    blocks = inverse_blocks(jacobian, places)
    blocks = replaced(status == int(SolverStatus.RANK_DEFICIENT), np.inf, blocks)
    return replaced(status == int(SolverStatus.NON_FINITE), np.nan, blocks)


@jax.jit
def _traced_blocks(places: Array, jacobian: Jacobian, status: Array) -> Array:
    return over_batch(Partial(_covariances, places), status.shape, *as_jax((jacobian, status)))


def solve_factors(
    factors: Sequence[Factors],
    variables: Mapping[str, Any],
    fixed: Mapping[str, Values] | None = None,
    *,
    max_steps: int = 200,
    tolerance: float | None = None,
    linear_solver: str = "auto",
) -> FactorSolution:
    """Minimise the factors' cost by sparse Levenberg-Marquardt steps.

    The solution has derivatives with respect to the factors' data, weights and loss scales, to
    what the residuals close over, and to the fixed elements, by the implicit function theorem.

    Args:
        factors: The groups of factors.
        variables: The start: for each name, rotations (count,), poses (count,) or an array
            (count, ...). Use `vmap` for many problems.
        fixed: For some names, the indices of elements that keep their starting values.
        max_steps: As in `least_squares`.
        tolerance: As in `least_squares`, but by default 1e-8 in float64.
        linear_solver: "auto" factorises on a CPU, and uses conjugate gradients on an accelerator.
            "cg" uses them everywhere, so the program never calls the host.
    """
    check_limits(max_steps, tolerance)
    check_option("linear_solver", linear_solver, ("auto", "cg"))
    factors = [factors] if isinstance(factors, Factors) else list(factors)
    if not all(isinstance(x, Factors) for x in factors):
        raise TypeError("factors must be a list of Factors")
    if not (factors := [x for x in factors if len(x)]):
        raise ValueError("factors must hold at least one factor")
    x0 = _checked_variables(variables)
    pattern, valid = _pattern(factors, x0, {} if fixed is None else fixed, linear_solver == "cg")
    groups = [x._group(jax.tree.leaves(x0)[0].dtype) for x in factors]
    if pattern.iterative or not host.drives((1,), (pattern, groups, x0)):
        return _traced((multilevel.with_clusters(pattern), groups, x0, valid), max_steps, tolerance)
    x0, groups = host.fetch((without_stand_ins(x0), groups))
    for i, (source, group) in enumerate(zip(factors, groups, strict=True)):
        rows = group.rows(x0, pattern.names[i], tuple(x[:1] for x in pattern.indices[i]))
        step = traced_step(linearize_factor, group.form, None, rows, 0, source._traces)
        groups[i] = group._replace(step=step)
    with np.errstate(all="ignore"):
        return host.deliver(_solve(pattern, groups, x0, valid, max_steps, tolerance))


def _checked_variables(variables: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(variables, Mapping) or not all(isinstance(x, str) for x in variables):
        raise TypeError('variables must be a dict with names for keys, such as {"pose": poses}')
    dtype, checked = float_dtype(*variables.values()), {}
    for name, x in variables.items():
        x = x if is_group(x) else as_float_anywhere(f"variable {name!r}", x, (), dtype)
        if not x.shape or 0 in x.shape or (is_group(x) and len(x.shape) > 1):
            raise ValueError(
                f"variable {name!r} must have one leading axis of elements, got shape {x.shape}; "
                "give a single element as x[None]"
            )
        checked[name] = jax.tree.map(lambda leaf: cast(leaf, dtype), x)
    return checked


def _pattern(
    factors: Sequence[Factors], x0: dict[str, Any], fixed: Mapping[str, Values], iterative: bool
) -> tuple[Pattern, Any]:
    """The pattern, and whether traced indices are all in range."""
    if not isinstance(fixed, Mapping):
        raise TypeError('fixed must be a dict of indices, such as {"pose": [0]}')
    flags = []

    def checked(name: str, index: Any) -> tuple[str, Any]:
        if name not in x0:
            raise ValueError(f"there is no variable {name!r}; the names are {sorted(x0)}")
        index, valid = _in_range(name, index.ravel(), len(x0[name]))
        flags.append(valid)
        return name, index

    arguments = [[checked(*pair) for pair in group._on] for group in factors]
    held = dict(checked(name, _as_indices(f"fixed[{name!r}]", i)) for name, i in fixed.items())
    shapes = {
        name: (len(x), x.tangent_size if is_group(x) else math.prod(x.shape[1:]))
        for name, x in x0.items()
    }
    valid = host.namespace(flags).stack(flags).all()
    return build_pattern(shapes, arguments, held, iterative), valid


def _solve(
    pattern: Pattern, groups: list[Group], x0: dict, valid: Any, steps: int, tolerance: float | None
) -> FactorSolution:
    dtype = groups[0].weights.dtype
    solver = Solver(Cholesky(pattern) if host.namespace(pattern) is np else None)
    for group in groups:
        valid &= ~negative_or_not_finite(group.weights).any()
    problem = FactorGraph(pattern, solver, dtype, tuple(groups))
    if tolerance is None:  # this leaves the cost exact to rounding; further digits take more steps
        tolerance = max(problem.eps ** (2 / 3), 1e-8)
    end, minimum = problem.minimize(x0, steps, tolerance)
    full_rank = solver.has_full_rank(problem.minimum(end).jacobian, known=False)
    return solution(minimum, status_of(end.finite, full_rank, end.settled), end.steps, valid)


@jax.jit(static_argnums=(1, 2))
def _traced(problem: tuple, steps: int, tolerance: float | None) -> FactorSolution:
    pattern, groups, x0, valid = as_jax(problem)
    return _solve(pattern, groups, x0, valid, steps, tolerance)


def solution(minimum: Minimum, status: Any, steps: Any, valid: Any) -> FactorSolution:
    """The result for a minimum. Input that was not `valid` under a trace makes it NON_FINITE."""
    xp, jacobian = host.namespace(minimum.cost), minimum.jacobian
    dtype = jacobian.blocks[0].dtype
    return FactorSolution(
        value=minimum.x,
        cost=replaced(~valid, np.nan, minimum.cost).astype(dtype),
        residuals=xp.concatenate([r.ravel() for r in minimum.residuals]),
        status=xp.where(valid, status, int(SolverStatus.NON_FINITE)),
        steps=steps,
        _jacobian=jacobian._replace(units=jacobian.units.astype(dtype)),
    )
