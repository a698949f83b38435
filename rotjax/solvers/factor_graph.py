"""A sparse problem whose arguments have been checked: linearising, solving, differentiating.

Outside transformations the host drives the search, and one program evaluates any number of factors.
Elsewhere the same code is traced.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rotjax._compiler import chunks, host
from rotjax._numerics import small
from rotjax._numerics.checks import as_float
from rotjax._numerics.record import Record, static
from rotjax.calculus.autodiff import call_at
from rotjax.calculus.stand_in import without_stand_ins
from rotjax.calculus.tangent import advance, flatten, is_group, perturb, unflatten, zero_tangent
from rotjax.solvers import losses
from rotjax.solvers.implicit import with_derivatives_of
from rotjax.solvers.levenberg_marquardt import Search, search
from rotjax.solvers.sparse_problem import DETOURS, Linearized, Minimum, SparseProblem
from rotjax.solvers.sparsity import without_fixed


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
    step: Any = None
    """`linearize_factor`, traced for the host."""

    def rows(self, variables: dict[str, Any], names: tuple[str, ...], indices: tuple) -> tuple:
        elements = tuple(host.take(variables[x], i) for x, i in zip(names, indices, strict=True))
        return elements, self.data, self.weights

    def linearize(self, rows: tuple) -> Linearized:
        if host.namespace(rows) is jnp:
            return _over_rows(Partial(_linearize_by_columns, self.form), rows)
        return chunks.sweep(self.step, None, rows)[1]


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


@dataclasses.dataclass(frozen=True)
class FactorGraph(SparseProblem):
    """Groups of factors, whose Jacobians come from autodiff."""

    groups: tuple[Group, ...]

    def minimize(
        self, x0: dict[str, Any], max_steps: int, tolerance: float
    ) -> tuple[Search, Minimum]:
        """The search from x0, and its minimum, which has derivatives if it is traced."""
        if host.namespace(x0) is np:
            end = search(self, x0, max_steps, tolerance, detours=DETOURS)
            return end, self.minimum(end)
        x0 = without_stand_ins(x0)
        start, groups = lax.stop_gradient((x0, self.groups))
        constant = dataclasses.replace(self, groups=groups)
        end = lax.stop_gradient(search(constant, start, max_steps, tolerance, detours=DETOURS))
        x, cost, residuals, jacobian = self.minimum(end)
        x = self._where_free(x, x0)
        step = self.following_step(functools.partial(self._cost, x), jacobian)
        x = without_stand_ins(perturb(x, self._tangents(x, step)))
        parts = self._parts(x)
        blocks, _ = without_fixed(self.pattern, [part.jacobian for part in parts])
        afresh = sum(part.cost.sum() for part in parts), tuple(x.residual for x in parts), blocks
        cost, residuals, blocks = with_derivatives_of(afresh, (cost, residuals, jacobian.blocks))
        return end, Minimum(x, cost, residuals, jacobian._replace(blocks=blocks))

    def linearize(self, x: dict[str, Any]) -> list[Linearized]:
        parts = self._parts(x)  # a residual may close over values that are being differentiated
        return parts if host.namespace(x) is np else lax.stop_gradient(parts)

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

    def _parts(self, x: dict[str, Any]) -> list[Linearized]:
        return list(map(Group.linearize, self.groups, self._rows(x)))

    def _cost(self, x: dict[str, Any], step: Array) -> Array:
        groups = zip(self.groups, self._rows(x), self.pattern.columns, strict=True)
        return small.total(
            _over_rows(Partial(_cost_after, group.form), rows, step[columns]).sum()
            for group, rows, columns in groups
        )


def as_jax(tree: Any) -> Any:
    """A tree without NumPy's arrays, which `jit` lets through when it is disabled."""
    return jax.tree.map(jnp.asarray, tree)


def _cost_after(form: Form, row: tuple, step: Array) -> Array:
    return form.cost(row, form.evaluate(row, step))


def _where_rows(mask: Any, a: Any, b: Any) -> Any:
    return host.namespace(a).where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b)
