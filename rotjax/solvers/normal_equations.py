"""Solving with JᵀJ wherever the program runs, and what follows: rank and covariance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler import control, host
from rotjax._numerics.linear import conjugate_gradients, norm
from rotjax.solvers import cholesky, multilevel
from rotjax.solvers.sparsity import Jacobian


class Solver:
    """By factorisation on a CPU, and elsewhere by conjugate gradients with no host callback."""

    def __init__(self, own: cholesky.Cholesky | None = None) -> None:
        """Without factorisations of its `own`, it shares the process's latest."""
        self._on_host: Callable[..., Any] = own.solve if own else cholesky.solve_again

    def solve(
        self, jacobian: Jacobian, damping: Any, target: Any, tolerance: float, reuse: Any = False
    ) -> Any:
        """(JᵀJ + damping·units²)⁻¹·target, without derivatives. `reuse` expects a similar J."""
        if host.namespace(jacobian, target) is np:
            return self._on_host(jacobian, damping, target, tolerance, reuse)
        damping = jnp.asarray(damping, target.dtype)
        return _traced(*lax.stop_gradient((jacobian, damping, target)), reuse, tolerance)

    def has_full_rank(self, jacobian: Jacobian, known: Any) -> Any:
        """Whether inverse iteration finds no direction that leaves the residuals unchanged.

        It does not look if the rank is `known` to be full.
        """
        xp, units = host.namespace(jacobian), jacobian.units
        # Phases that no graph shares, so that the start has a part in every direction.
        start = xp.sin(1 + xp.arange(len(units), dtype=units.dtype) ** 1.5)

        def refine(state: tuple) -> tuple:
            vector, _, rounds = state
            force, tolerance = jacobian.normal(vector), jacobian.eps**0.4
            felt = self.solve(jacobian, jacobian.least_damping, force, tolerance, reuse=True)
            size = norm(units * (vector - felt))
            vector = (vector - felt) / xp.where(size == 0, 1, size)
            change = norm(xp.concatenate([x.ravel() for x in jacobian.times(vector)]))
            # What is lost in one round was all felt, and only rounding is left of it.
            gone = size < 1e-4
            free = ~gone & (change < max(8 * jacobian.eps, 1e-10))
            return vector, free, xp.where(gone | free, 0, rounds - 1)

        rounds = xp.where(known, 0, xp.int32(4))
        state = xp.where(jacobian.pattern.free, start / units, 0), xp.zeros((), bool), rounds
        return ~control.while_loop(lambda state: state[2] > 0, refine, state)[1]


@functools.partial(jax.jit, static_argnums=4)
def _traced(
    jacobian: Jacobian, damping: Array, target: Array, reuse: Array, tolerance: float
) -> Array:
    def iterate() -> Array:
        multiply = functools.partial(jacobian.normal, damping=damping)
        precondition = multilevel.preconditioner(jacobian, damping)
        limit = 100 + 4 * len(target)
        return conjugate_gradients(multiply, precondition, target, tolerance, limit)[0]

    def factorize() -> Array:
        bare = jacobian._replace(rigid={}, pattern=jacobian.pattern._replace(clusters={}))
        return jax.pure_callback(
            functools.partial(_called_back, tolerance),
            jax.ShapeDtypeStruct(target.shape, target.dtype),
            (bare, damping, target, reuse),
            vmap_method="sequential",
        )

    if jacobian.pattern.iterative:
        return iterate()
    return lax.platform_dependent(cpu=factorize, default=iterate)


def _called_back(tolerance: float, arguments: tuple) -> np.ndarray:
    jacobian, damping, target, reuse = host.fetch(arguments)
    with np.errstate(all="ignore"):
        # Rounding the least damping to float32 must not make it a different request.
        least = jacobian.least_damping
        damping = least if np.isclose(damping, least, 1e-6, 0) else float(damping)
        return cholesky.solve_again(jacobian, damping, target, tolerance, reuse).astype(
            target.dtype
        )


def inverse_blocks(jacobian: Jacobian, places: Any) -> Any:
    """The blocks (B, k, k) of (JᵀJ)⁻¹ at some places (B, k) of the tangent; zero where fixed."""
    xp, solver, free = host.namespace(jacobian, places), Solver(), jacobian.pattern.free
    tolerance = jacobian.eps ** (2 / 3)

    def column(place: Any, rows: Any) -> Any:
        target = (free & (xp.arange(len(free), dtype=place.dtype) == place)).astype(dtype)
        if xp is np:
            return solver.solve(jacobian, 0.0, target, tolerance)[rows].astype(dtype)
        return lax.custom_linear_solve(
            jacobian.normal,
            target,
            lambda _, b: solver.solve(jacobian, 0.0, jnp.where(free, b, 0), tolerance),
            symmetric=True,
        )[rows]

    dtype, (count, size) = jacobian.blocks[0].dtype, places.shape
    if xp is np:
        columns: Any = np.array([column(place, rows) for rows in places for place in rows], dtype)
    else:
        columns = lax.map(lambda x: column(*x), (places.ravel(), jnp.repeat(places, size, 0)))
    blocks = columns.reshape(count, size, size)
    return (blocks + blocks.swapaxes(1, 2)) / 2
