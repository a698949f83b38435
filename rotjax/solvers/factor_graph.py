"""A sparse problem whose arguments have been checked: linearising, solving, differentiating.

Outside transformations the host drives the search, and one program evaluates any number of factors.
Elsewhere the same code is traced.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import chunks, control, host
from rotjax._numerics.checks import as_float
from rotjax._numerics.linear import conjugate_gradients
from rotjax._numerics.record import Record, static
from rotjax.calculus.autodiff import call_at
from rotjax.calculus.stand_in import without_stand_ins
from rotjax.calculus.tangent import advance, flatten, is_group, perturb, unflatten, zero_tangent
from rotjax.solvers import losses, multilevel
from rotjax.solvers.levenberg_marquardt import Point, Search, before_start, measure, search
from rotjax.solvers.normal_equations import Solver
from rotjax.solvers.sparsity import Jacobian, Pattern, without_fixed

_STEP_TOLERANCE = 0.01  # of a step's linear solve; the next step takes up what is left
_DETOURS = 2  # full steps in a row that may fail


class Form(Record):
    """What the factors of a group share. A factor's row is (elements, data, weight)."""

    residual: Partial
    scale: Any
    loss: str | None = static()

    def evaluate(self, row: tuple, step: Array) -> Array:
        """One factor's residual vector, a flat tangent step away from its elements."""
        elements, data, _ = row
        delta = unflatten(step, zero_tangent(elements))
        result = call_at(lambda moved: self.residual(*moved, *data), elements, delta)
        return as_vector(result, step.dtype)

    def cost(self, row: tuple, r: Array) -> Array:
        return row[2] * losses.penalty(self.loss, (r * r).sum(), self.scale) / 2


def as_vector(residuals: Any, dtype: Any) -> Array:
    """What a residual function returned, as one vector."""
    parts = jax.tree.leaves(residuals, is_leaf=is_group)
    if not parts or any(map(is_group, parts)):
        raise TypeError("residual must return arrays; for rotations, return a.local(b)")
    parts = [as_float("the residual", part) for part in parts]
    return flatten(parts, dtype or max(part.dtype for part in parts))


class Linearized(NamedTuple):
    """One factor, or with a leading axis a group of them."""

    residual: Any
    cost: Any
    weighted: Any
    """The residual times the root of its weight, the loss's included."""
    jacobian: Any
    """Weighted likewise."""


def linearize_factor(form: Form, _: None, row: tuple) -> tuple[None, Linearized]:
    """A step for `chunks.sweep`."""
    zero = flatten(zero_tangent(row[0]))
    jacobian, r = jax.jacfwd(lambda step: (form.evaluate(row, step),) * 2, has_aux=True)(zero)
    return None, _weighed(form, row, r, jacobian)


def _linearize_by_columns(form: Form, row: tuple) -> Linearized:
    """The same for `vmap`, where XLA would repeat the shared work in each entry of the Jacobian."""
    zero = flatten(zero_tangent(row[0]))
    r, derivative = jax.linearize(Partial(form.evaluate, row), zero)
    return _weighed(form, row, r, lax.map(derivative, jnp.eye(len(zero), dtype=zero.dtype)).T)


def _weighed(form: Form, row: tuple, r: Array, jacobian: Array) -> Linearized:
    weight = row[2] * losses.influence(form.loss, (r * r).sum(), form.scale)
    root = jnp.where(weight == 0, 0, jnp.sqrt(jnp.where(weight == 0, 1, weight)))
    return Linearized(r, form.cost(row, r), root * r, root * jacobian)


class Group(Record):
    """N factors of one form. Each leaf of the data and weights has N rows, or one for all."""

    form: Form
    data: tuple
    weights: Any
    step: Partial | None = None
    """`linearize_factor` for the host, if a user's code has a part in it."""

    def rows(self, variables: dict[str, Any], names: tuple[str, ...], indices: tuple) -> tuple:
        elements = tuple(host.take(variables[x], i) for x, i in zip(names, indices, strict=True))
        return elements, self.data, self.weights

    def linearize(self, rows: tuple) -> Linearized:
        if host.namespace(rows) is jnp:
            return _over_rows(Partial(_linearize_by_columns, self.form), rows)
        return chunks.sweep(self.step or Partial(linearize_factor, self.form), None, rows)[1]


def _over_rows(function: Callable[..., Any], *args: Any) -> Any:
    count = len(jax.tree.leaves(args)[0])
    return jax.vmap(function)(
        *jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), args)
    )


def each(function: Callable[..., Any], *args: Any) -> Any:
    """A function of ours on each row: on the host by one program for any number of them."""
    if host.namespace(args) is jnp:
        return _over_rows(function, *args)
    return chunks.map_rows(function, (len(jax.tree.leaves(args)[0]),), *args)


class Model(NamedTuple):
    """The linear model at a point."""

    blocks: tuple
    rigid: dict
    gradient: Any
    residuals: tuple


class Minimum(NamedTuple):
    """Where a search ended. In JAX the first four have derivatives."""

    x: dict[str, Any]
    cost: Any
    residuals: tuple
    jacobian: Jacobian
    search: Search


@dataclasses.dataclass(frozen=True)
class FactorGraph:
    """Groups of factors on a pattern, all in NumPy or all traced."""

    pattern: Pattern
    groups: tuple[Group, ...]
    solver: Solver

    @property
    def eps(self) -> float:
        return float(np.finfo(self.groups[0].weights.dtype).eps)

    @property
    def tolerance(self) -> float:
        """The default. It leaves the cost exact to rounding; further digits take more steps."""
        return max(self.eps ** (2 / 3), 1e-8)

    def minimize(
        self, x0: dict[str, Any], max_steps: int, tolerance: float | None, annealing: int = 0
    ) -> Minimum:
        """The minimum below x0. The losses start `annealing` doublings wide, for a step each."""
        xp = host.namespace(x0)
        if xp is np:
            end = self._anneal(x0, max_steps, tolerance, annealing)
            point = end.point
            return Minimum(point.x, point.cost, point.model.residuals, self.jacobian(point), end)
        x0 = without_stand_ins(x0)
        start, groups = lax.stop_gradient((x0, self.groups))
        end = lax.stop_gradient(self._with(groups)._anneal(start, max_steps, tolerance, annealing))
        x = without_stand_ins(self._follow(self._where_free(end.point.x, x0), end.point))
        parts = self._linearize(x)
        blocks, _ = without_fixed(self.pattern, [part.jacobian for part in parts])
        afresh = sum(part.cost.sum() for part in parts), tuple(x.residual for x in parts), blocks
        known = end.point.cost, end.point.model.residuals, end.point.model.blocks
        cost, residuals, blocks = _with_derivatives_of(afresh, known)
        return Minimum(x, cost, residuals, self.jacobian(end.point)._replace(blocks=blocks), end)

    def jacobian(self, point: Point) -> Jacobian:
        return Jacobian(self.pattern, point.model.blocks, point.scales.units, point.model.rigid)

    def visit(self, x: dict[str, Any], ceiling: Any, first: Any) -> Point:
        xp, parts = host.namespace(x), constant(self._linearize(x))
        blocks, squares = without_fixed(self.pattern, [part.jacobian for part in parts])
        weighted, cost = [x.weighted for x in parts], sum(_total(x.cost) for x in parts)
        scales = measure(x, squares, xp.sqrt(sum(_total(r * r) for r in weighted)), self.eps)
        rigid = {} if xp is np else multilevel.rigid_motions(x)
        jacobian = Jacobian(self.pattern, blocks, scales.units, rigid)
        gradient = jacobian.transposed_times(weighted)
        target = xp.where(cost <= ceiling, -gradient, 0)
        step = self.solver.solve(
            jacobian, jacobian.least_damping, target, _STEP_TOLERANCE, reuse=~first
        )
        model = Model(blocks, rigid, gradient, tuple(part.residual for part in parts))
        return Point(x, cost, scales, step, slope=xp.sqrt(abs((target * step).sum())), model=model)

    def damped_step(self, point: Point, damping: Any, metric: Any) -> tuple[Any, Any]:
        xp = host.namespace(damping)
        if xp is np and damping == 0:
            return point.step, point.slope**2
        jacobian = self.jacobian(point)._replace(units=metric)
        target = xp.where(damping > 0, -point.model.gradient, 0)
        amount = damping + jacobian.least_damping
        step = self.solver.solve(jacobian, amount, target, _STEP_TOLERANCE, reuse=True)
        step = xp.where(damping > 0, step, point.step)
        return step, -(point.model.gradient * step).sum()

    def move(self, x: dict[str, Any], step: Any) -> dict[str, Any]:
        xp = host.namespace(step)
        if xp is np and not step.any():
            return x
        moved = {
            name: each(advance, x[name], delta) if is_group(x[name]) else x[name] + delta
            for name, delta in self._tangents(x, step).items()
        }
        return self._where_free(moved, x)  # even a step of zero would round a fixed rotation

    def _where_free(self, a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any]:
        return {
            name: jax.tree.map(Partial(_where_rows, free.all(1)), a[name], b[name])
            for name, free in self.pattern.split(self.pattern.free).items()
        }

    def _tangents(self, x: dict[str, Any], step: Any) -> dict[str, Any]:
        return {
            name: (part if is_group(x[name]) else part.reshape(x[name].shape)).astype(x[name].dtype)
            for name, part in self.pattern.split(step).items()
        }

    def _rows(self, x: dict[str, Any]) -> list[tuple]:
        groups = zip(self.groups, self.pattern.names, self.pattern.indices, strict=True)
        return [group.rows(x, names, indices) for group, names, indices in groups]

    def _linearize(self, x: dict[str, Any]) -> list[Linearized]:
        return list(map(Group.linearize, self.groups, self._rows(x)))

    def _with(self, groups: Any) -> "FactorGraph":
        return dataclasses.replace(self, groups=tuple(groups))

    def _anneal(self, x0: Any, max_steps: int, tolerance: float | None, stages: int) -> Search:
        if not stages:
            return search(self, x0, max_steps, tolerance, detours=_DETOURS)
        xp = host.namespace(x0)

        def stage(state: tuple) -> tuple:
            last, doublings = state
            width = (1 << doublings).astype(self.groups[0].weights.dtype)
            wide = self._with(
                x._replace(form=x.form._replace(scale=x.form.scale * width)) for x in self.groups
            )
            left = max_steps - last.steps
            limit = xp.where(doublings, left.clip(0, 1), left)
            end = search(wide, last.point.x, limit, tolerance, detours=_DETOURS)
            return end._replace(steps=last.steps + end.steps), doublings - 1

        start = before_start(self, x0)._replace(steps=xp.int32(0)), xp.int32(stages)
        return control.while_loop(lambda state: state[1] >= 0, stage, start)[0]

    def _follow(self, x: dict[str, Any], point: Point) -> dict[str, Any]:
        """The point's x, with the derivatives that keep it a minimum, through the true Hessian."""
        jacobian, free = self.jacobian(point), self.pattern.free

        def cost(step: Array) -> Array:
            total = (jnp.where(free, 0, step) ** 2).sum() / 2  # a spring holds what is fixed
            groups = zip(self.groups, self._rows(x), self.pattern.columns, strict=True)
            for group, rows, columns in groups:
                steps = jnp.where(free, step, 0)[columns]
                total += _over_rows(Partial(_cost_after, group.form), rows, steps).sum()
            return total

        def solve_normal(target: Array) -> Array:
            return self.solver.solve(jacobian, jacobian.least_damping, target, 1e-5)

        def invert(hessian: Callable[[Array], Array], target: Array) -> Array:
            target, tolerance = jnp.where(free, target, 0), self.eps ** (2 / 3)
            if self.pattern.iterative:
                precondition: Any = multilevel.preconditioner(jacobian, jnp.zeros((), target.dtype))
                limit = 100 + 4 * len(target)
            else:  # JᵀJ is close to the Hessian, so few iterations are left
                precondition, limit = solve_normal, 500
            return conjugate_gradients(hessian, precondition, target, tolerance, limit)[0]

        def solve(hessian: Callable[[Array], Array], target: Array) -> Array:
            return lax.custom_linear_solve(hessian, target, invert, symmetric=True)

        step = lax.custom_root(jax.grad(cost), jnp.zeros_like(point.step), lambda _, z: z, solve)
        return perturb(x, self._tangents(x, jnp.where(free, step, 0)))


def as_jax(tree: Any) -> Any:
    """A tree without NumPy's arrays, which `jit` lets through when it is disabled."""
    return jax.tree.map(jnp.asarray, tree)


def constant(tree: Any) -> Any:
    """`lax.stop_gradient`, which leaves NumPy's arrays on the host."""
    return lax.stop_gradient(tree) if host.namespace(tree) is jnp else tree


@jax.custom_jvp
def _with_derivatives_of(afresh: Any, known: Any) -> Any:
    """The same values twice. The first are then compiled only where they are differentiated."""
    return known


_with_derivatives_of.defjvp(lambda values, tangents: (_with_derivatives_of(*values), tangents[0]))


def _cost_after(form: Form, row: tuple, step: Array) -> Array:
    return form.cost(row, form.evaluate(row, step))


def _where_rows(mask: Any, a: Any, b: Any) -> Any:
    return host.namespace(a).where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b)


def _total(values: Any) -> Any:
    return values.sum(dtype=float if host.namespace(values) is np else None)
