"""Gauss-Newton and Levenberg-Marquardt on pytrees of rotations, poses and arrays."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._numerics.checks import Values, as_float, check_option, float_dtype
from rotjax._numerics.linear import Factors, factorize, product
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
from rotjax.geometry.pose import Pose
from rotjax.solvers import losses
from rotjax.solvers.status import Outcome, check_max_steps, status_of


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
        if spare <= 0:
            raise ValueError("rescale needs more residuals than unknowns")
        return self._covariance * (2 * self.cost / spare)[..., None, None]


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
    no more than their rounding.

    The solution has derivatives with respect to `args` and to whatever `residual` closes over,
    by the implicit function theorem. Like `jax.jit`, this traces each residual function once.
    """
    check_option("method", method, ("lm", "gn"))
    check_max_steps(max_steps)
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")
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
        parts = jax.tree.leaves(result, is_leaf=is_group)
        if not parts or any(map(is_group, parts)):
            raise TypeError("residual must return arrays; for rotations, return a.local(b)")
        return flatten([as_float("the residual", part) for part in parts], float_dtype(*parts))

    def linearize(self, x: Any, data: list, scale: Array) -> tuple[Array, Array, Array, Array]:
        """The residuals, their cost, and both them and their Jacobian as the loss weighs them."""
        zero = flatten(zero_tangent(x), scale.dtype)
        jacobian, r = jax.jacfwd(lambda s: (self.evaluate(x, data, s),) * 2, has_aux=True)(zero)
        r, jacobian = r.astype(scale.dtype), jacobian.astype(scale.dtype)
        root = jnp.sqrt(losses.influence(self.loss, r * r, scale))
        return r, self.cost(r, scale), root * r, root[:, None] * jacobian

    def cost(self, r: Array, scale: Array) -> Array:
        return losses.penalty(self.loss, r.astype(scale.dtype) ** 2, scale).sum() / 2


class _Point(NamedTuple):
    """An iterate with its linear model, whose columns are divided by `units`."""

    x: Any
    cost: Array
    units: Array
    factors: Factors
    slope: Array  # how far a full Gauss-Newton step would change the residuals
    length: Array  # of the residuals
    noise: Array  # the residuals' rounding
    finite: Array


def _visit(problem: _Problem, x: Any, data: list, scale: Array, eps: float) -> _Point:
    _, cost, r, jacobian = lax.stop_gradient(problem.linearize(x, data, scale))
    squares = unflatten((jacobian * jacobian).sum(0), zero_tangent(x))
    units = jnp.sqrt(flatten(map_elements(_share_among_axes, x, squares), r.dtype))
    length = _length(r)
    noise = eps * (length + _length(units * flatten(map_elements(_magnitude, x), r.dtype)))
    units = jnp.where(units == 0, 1, units)
    factors = factorize(jacobian / units[None], r, 32 * eps)
    finite = jnp.isfinite(cost + noise)
    return _Point(x, cost, units, factors, _length(factors.projection), length, noise, finite)


def _length(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum())


def _share_among_axes(element: Any, squares: Array) -> Array:
    # Scaled alone, an axis that the residuals feel only through rounding would look determined.
    if not is_group(element):
        return squares
    return jnp.repeat(squares.reshape(-1, 3).max(1), 3)


def _magnitude(element: Any) -> Array:
    """The size, in tangent units, to which an element's rounding is proportional."""
    if not is_group(element):
        return element
    ones = jnp.ones_like(zero_tangent(element))
    return ones.at[..., :3].set(element.translation) if isinstance(element, Pose) else ones


def _damped_step(point: _Point, damping: Array, eps: float) -> tuple[Array, Array]:
    """The step, and the fall in cost that the linear model predicts for it."""
    r, _, projection, _ = point.factors
    stacked = jnp.concatenate([r, jnp.sqrt(damping) * jnp.eye(len(r), dtype=r.dtype)])
    damped = factorize(stacked, jnp.concatenate([projection, jnp.zeros_like(projection)]), eps)
    step = -product(damped.whitener, damped.projection)
    fall = (_length(damped.projection) ** 2 + damping * _length(step) ** 2) / 2
    return step / point.units, fall


def _search(
    problem: _Problem, x0: Any, data: list, scale: Array, eps: float
) -> tuple[_Point, Array, Array]:
    """The last point, its status and the number of steps."""
    tolerance = eps ** (2 / 3) if problem.tolerance is None else problem.tolerance

    def attempt(state: tuple) -> tuple:
        old, damping, steps, *_ = state
        step, predicted = _damped_step(old, damping, eps)
        x = advance(old.x, unflatten(step, zero_tangent(old.x)))
        new = _visit(problem, x, data, scale, eps)
        fall, blur = old.cost - new.cost, 4 * old.noise * (old.length + old.noise)
        # Near the minimum rounding hides the fall in cost, but not yet the fall in slope.
        better = (fall > blur) | ((fall >= -blur) & (new.slope < old.slope))
        better = (steps < 0) | (new.finite & better)
        stalled = ~better & (predicted <= blur)
        if problem.method == "lm":
            # Damping below the weakest pivot's square changes nothing, so it starts there.
            weakest = jnp.where(old.factors.pivots > 0, old.factors.pivots, 1).min()
            raised = jnp.maximum(jnp.where(better, 2 * damping, 8 * damping), weakest**2)
            good = (steps < 0) | (better & ((4 * fall >= predicted) | (predicted <= blur)))
            damping = jnp.where(good, damping / 4, raised)
            finite = jnp.where(stalled | (steps < 0), new.finite, True)
        else:
            better, finite = (steps < 0) | (new.finite & ~stalled), new.finite
        point = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old)
        settled = stalled | (point.slope <= tolerance * point.length + point.noise)
        return point, damping, steps + 1, settled, finite

    def unfinished(state: tuple) -> Array:
        _, _, steps, settled, finite = state
        return ~settled & finite & (steps < problem.max_steps)

    # Step −1 moves by zero and visits x0, so that the residual is compiled into the loop alone.
    flat, zero = flatten(zero_tangent(x0), scale.dtype), jnp.zeros_like(scale)
    square, no = jnp.diag(flat), jnp.zeros((), bool)
    blank = _Point(x0, zero, flat + 1, Factors(square, square, flat, flat), zero, zero, zero, no)
    start = blank, zero, jnp.int32(-1), no, ~no
    point, _, steps, settled, finite = lax.while_loop(unfinished, attempt, start)
    return point, status_of(finite, (point.factors.pivots > 0).all(), settled), steps


@jax.jit(static_argnums=0)
def _solve(problem: _Problem, x0: Any, data: list, scale: Array) -> Solution:
    x0 = lax.stop_gradient(without_stand_ins(x0))
    zero = flatten(zero_tangent(x0), scale.dtype)
    shown = jax.eval_shape(problem.evaluate, x0, data, zero)
    eps = max(float(jnp.finfo(x.dtype).eps) for x in (shown, *jax.tree.leaves(x0)))
    point, status, steps = _search(problem, x0, *lax.stop_gradient((data, scale)), eps)

    # In these coordinates JᵀWJ is the identity, so the solves below are well conditioned.
    whitener = point.factors.whitener / point.units[:, None]
    free = (point.factors.pivots == 0).astype(scale.dtype)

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
    return Solution(without_stand_ins(x), cost, residuals, status, steps, covariance)


def _solve_dense(hessian_product: Callable[[Array], Array], target: Array) -> Array:
    basis = jnp.eye(len(target), dtype=target.dtype)
    return jnp.linalg.solve(jax.vmap(hessian_product)(basis), target)
