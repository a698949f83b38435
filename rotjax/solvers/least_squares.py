"""Gauss-Newton and Levenberg-Marquardt on pytrees of rotations, poses and arrays."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._numerics.checks import Values, as_float, check_option, float_dtype
from rotjax._numerics.linear import factorize, norm, product
from rotjax._numerics.record import Record
from rotjax.calculus.autodiff import call_at
from rotjax.calculus.stand_in import without_stand_ins
from rotjax.calculus.tangent import (
    advance,
    flatten,
    is_group,
    map_elements,
    perturb,
    unflatten,
    zero_tangent,
)
from rotjax.solvers import losses
from rotjax.solvers.factor_graph import as_vector
from rotjax.solvers.levenberg_marquardt import Point, measure, search
from rotjax.solvers.status import Outcome, check_limits, rescaled, status_of

# Beyond these a dense Jacobian takes many gigabytes, or a step takes minutes.
_MOST_ENTRIES, _MOST_WORK = 10**9, 10**11


class Solution(Outcome, Record):
    """The result of `least_squares`."""

    value: Any
    """The minimiser, in the structure and types of `x0`."""
    cost: Array
    """½ Σ ρ(r²), which is ½ Σ r² without a loss."""
    residuals: Array
    """Every residual at `value`, as one vector."""
    status: Array
    """A `SolverStatus` value."""
    steps: Array
    """The steps tried, rejected ones included."""
    _covariance: Array

    def covariance(self, rescale: bool = False) -> Array:
        """(JᵀWJ)⁻¹, (n, n), over the body tangents of `value`, leaf after leaf; W is the loss's.

        It takes each residual to have unit variance; `rescale` estimates that variance from the
        cost instead. It is free of damping, and infinite if the problem is rank deficient.
        """
        if not rescale:
            return self._covariance
        spare = self.residuals.shape[-1] - self._covariance.shape[-1]
        return rescaled(self._covariance, self.cost, spare)


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    method: str = "lm",
    loss: str | None = None,
    *,
    loss_scale: Values = 1.0,
    max_steps: int = 200,
    tolerance: float | None = None,
) -> Solution:
    """Minimise ½ Σ ρ(r²) over the entries r of `residual(x, *args)`, a pytree of arrays.

    `x0` is any pytree of rotations, poses and arrays; all of it is one problem, so use `vmap` for
    many. `method` is "lm" (Levenberg-Marquardt) or "gn" (Gauss-Newton). `loss` is None, "huber" or
    "cauchy", and discounts each residual beyond `loss_scale`. The search ends when a full step
    would change the residuals by less than `tolerance` of their norm (by default eps^⅔), or by
    no more than their rounding. Thousands of unknowns are refused: they need `solve_factors`.

    The solution has derivatives with respect to `args` and to whatever `residual` closes over,
    by the implicit function theorem. Like `jax.jit`, this traces each residual function once.
    """
    check_option("method", method, ("lm", "gn"))
    check_limits(max_steps, tolerance)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), got {type(args).__name__}")
    dtype = float_dtype(*jax.tree.leaves(x0))
    x0 = map_elements(lambda x: x if is_group(x) else _unknown(x, dtype), x0)
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"x0 must hold at least one unknown, got {x0!r}")
    leaves, structure = jax.tree.flatten(tuple(args))
    traced = [isinstance(x, jax.Array | np.ndarray | np.number | float) for x in leaves]
    data = [x if is_traced else None for x, is_traced in zip(leaves, traced, strict=True)]
    static = tuple(None if is_traced else x for x, is_traced in zip(leaves, traced, strict=True))
    function = residual if isinstance(residual, Hashable) else functools.partial(residual)
    problem = _Problem(function, structure, static, method, loss, max_steps, tolerance)
    return _solve(problem, x0, data, losses.checked_scale(loss, loss_scale, dtype))


def _unknown(value: Any, shared: np.dtype) -> Array:
    return as_float("x0", value, (), None if isinstance(value, Array | np.ndarray) else shared)


class _Problem(NamedTuple):
    residual: Callable[..., Any]
    structure: Any
    static: tuple
    method: str
    loss: str | None
    max_steps: int
    tolerance: float | None

    def evaluate(self, x: Any, data: list, step: Array) -> Array:
        """The residuals, as one vector, a flat tangent step away from x."""
        leaves = (a if b is None else b for a, b in zip(self.static, data, strict=True))
        args = self.structure.unflatten(leaves)
        result = call_at(lambda y: self.residual(y, *args), x, unflatten(step, zero_tangent(x)))
        return as_vector(result, None)

    def linearize(self, x: Any, data: list, scale: Array) -> tuple[Array, Array, Array, Array]:
        """The residuals, their cost, and both them and their Jacobian as the loss weighs them."""
        zero = flatten(zero_tangent(x), scale.dtype)
        jacobian, r = jax.jacfwd(lambda s: (self.evaluate(x, data, s),) * 2, has_aux=True)(zero)
        r, jacobian = r.astype(scale.dtype), jacobian.astype(scale.dtype)
        root = jnp.sqrt(losses.influence(self.loss, r * r, scale))
        return r, self.cost(r, scale), root * r, root[:, None] * jacobian

    def cost(self, r: Array, scale: Array) -> Array:
        return losses.penalty(self.loss, r.astype(scale.dtype) ** 2, scale).sum() / 2


class _Dense(NamedTuple):
    """The problem as the search sees it. Its linear model is the QR of the scaled Jacobian."""

    problem: _Problem
    data: list
    scale: Array
    eps: float

    def visit(self, x: Any, ceiling: Array, first: Array) -> Point:
        _, cost, r, jacobian = lax.stop_gradient(self.problem.linearize(x, self.data, self.scale))
        scales = measure(x, (jacobian * jacobian).sum(0), norm(r), self.eps)
        qr = factorize(jacobian / scales.units[None], r, 32 * self.eps)
        step = -product(qr.whitener, qr.projection) / scales.units
        return Point(x, cost, scales, step, slope=norm(qr.projection), model=qr)

    def damped_step(self, point: Point, damping: Array, metric: Array) -> tuple[Array, Array]:
        r, _, projection, _ = point.model
        # Columns of about unit length, however the metric and the damping weigh them.
        units = point.scales.units
        sizes = jnp.hypot(units, jnp.sqrt(damping) * metric)
        springs = jnp.diag(jnp.sqrt(damping) * metric / sizes)
        stacked = jnp.concatenate([r * (units / sizes)[None], springs])
        target = jnp.concatenate([projection, jnp.zeros_like(projection)])
        damped = factorize(stacked, target, self.eps)
        step = -product(damped.whitener, damped.projection) / sizes
        return step, norm(damped.projection) ** 2

    def move(self, x: Any, step: Array) -> Any:
        return advance(x, unflatten(step, zero_tangent(x)))


def _check_size(unknowns: int, residuals: int) -> None:
    if jax.export.is_symbolic_dim(entries := unknowns * residuals):
        return
    if entries > _MOST_ENTRIES or (entries + 2 * unknowns**2) * unknowns > _MOST_WORK:
        raise ValueError(
            f"{unknowns:,} unknowns and {residuals:,} residuals are too many for the dense "
            "Jacobian of least_squares. If each residual depends on a few unknowns, use "
            "solve_factors; if the problems are independent, use vmap"
        )


@jax.jit(static_argnums=0)
def _solve(problem: _Problem, x0: Any, data: list, scale: Array) -> Solution:
    x0 = lax.stop_gradient(without_stand_ins(x0))
    zero = flatten(zero_tangent(x0), scale.dtype)
    shown = jax.eval_shape(problem.evaluate, x0, data, zero)
    eps = max(float(jnp.finfo(x.dtype).eps) for x in (shown, *jax.tree.leaves(x0)))
    _check_size(zero.size, shown.size)
    dense = _Dense(problem, *lax.stop_gradient((data, scale)), eps)
    end = search(dense, x0, problem.max_steps, problem.tolerance, damped=problem.method == "lm")
    point, qr = end.point, end.point.model
    status = status_of(end.finite, (qr.pivots > 0).all(), end.settled)

    # In these coordinates JᵀWJ is the identity, so the solves below are well conditioned.
    whitener = qr.whitener / point.scales.units[:, None]
    free = (qr.pivots == 0).astype(scale.dtype)

    def gradient(z: Array) -> Array:
        def cost(z: Array) -> Array:
            return problem.cost(problem.evaluate(point.x, data, product(whitener, z)), scale)

        return jax.grad(cost)(z) + free * z

    # z is zero, and moves with the data so as to keep the gradient zero.
    z = lax.custom_root(gradient, zero, lambda _, z: z, _solve_dense)
    x = perturb(point.x, unflatten(product(whitener, z), zero_tangent(x0)))
    residuals, cost, _, jacobian = problem.linearize(x, data, scale)
    whitened = product(jacobian, whitener)
    information = product(whitened.T, whitened) + jnp.diag(free)
    covariance = product(whitener, jnp.linalg.solve(information, whitener.T))
    infinite = jnp.full_like(covariance, jnp.inf)
    covariance = jnp.where(free.any(), infinite, (covariance + covariance.T) / 2)
    return Solution(without_stand_ins(x), cost, residuals, status, end.steps, covariance)


def _solve_dense(hessian_product: Callable[[Array], Array], target: Array) -> Array:
    basis = jnp.eye(len(target), dtype=target.dtype)
    return jnp.linalg.solve(jax.vmap(hessian_product)(basis), target)
