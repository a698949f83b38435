"""optax optimisers on rotations.

The wrapped optimiser sees the parameters' own pytree structure, so masks and labels carry over,
but the leaf of each rotation is a body tangent (..., 3). A pose is its rotation and translation.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rotjax._numerics import small
from rotjax.calculus.autodiff import call_at
from rotjax.calculus.tangent import same_structure, zero_tangent
from rotjax.geometry.rotation import Rotation

if TYPE_CHECKING:
    import optax


class ManifoldState(NamedTuple):
    """The state of `on_manifold`."""

    inner: Any
    """The wrapped optimiser's state."""
    travelled: list[Array | None]
    """For each rotation the sum of its steps, which the optimiser takes for its position."""


def on_manifold(
    optimizer: "optax.GradientTransformation",
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser that steps each rotation in its body tangent, in radians.

    `update` takes the output of `jax.grad` and needs `params`; `optax.apply_updates` then lands on
    the manifold. Line searches get their `value`, `grad` and `value_fn` as usual. Arrays are
    treated as without the wrapper. Weight decay draws a rotation towards where it started.
    """
    import optax  # slow to import, and not needed until now

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(1e-2), got {optimizer!r}")
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> ManifoldState:
        travelled = [zero_tangent(x) if _is_rotation(x) else None for x in _elements(params)]
        state = inner.init(_position(params, travelled))
        zero = jax.tree.map(jnp.zeros_like, params)
        return ManifoldState(_with_stored_gradient(state, lambda: zero), travelled)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("on_manifold needs the parameters: call update(grads, state, params)")
        gradient = _tangent_gradient(params, updates)
        position = _position(params, state.travelled)
        value_fn = extra.get("value_fn")
        if "grad" in extra:
            extra["grad"] = _tangent_gradient(params, extra["grad"])
        if value_fn is not None:
            extra["value_fn"] = _of_position(value_fn, params, position)
        before = _with_stored_gradient(state.inner, lambda: gradient)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step counts with floats
            steps, after = inner.update(gradient, before, position, **extra)
        changes = _map_with_leaves(_parameter_change, params, steps)

        def next_gradient() -> Any:
            # The next iteration reads it in place of jax.grad's, so it must be in that form.
            if value_fn is None:
                return updates
            data = {key: extra[key] for key in extra.keys() - {"value", "grad", "value_fn"}}
            return jax.grad(value_fn)(optax.apply_updates(params, changes), **data)

        travelled = [
            None if so_far is None else so_far + step.astype(so_far.dtype)
            for so_far, step in zip(state.travelled, jax.tree.leaves(steps), strict=True)
        ]
        return changes, ManifoldState(_with_stored_gradient(after, next_gradient), travelled)

    return optax.GradientTransformationExtraArgs(init, update)


def _is_rotation(node: Any) -> bool:
    return isinstance(node, Rotation)


def _elements(params: Any) -> list[Any]:
    return jax.tree.leaves(params, is_leaf=_is_rotation)


def _map_with_leaves(function: Callable[[Any, Array], Array], params: Any, tree: Any) -> Any:
    """`tree` with function(rotation, leaf) in place of the leaf of each rotation of `params`."""
    leaves = zip(_elements(params), jax.tree.leaves(tree), strict=True)
    mapped = [function(x, leaf) if _is_rotation(x) else leaf for x, leaf in leaves]
    return jax.tree.unflatten(jax.tree.structure(params), mapped)


def _position(params: Any, travelled: list[Array | None]) -> Any:
    pairs = zip(jax.tree.leaves(params), travelled, strict=True)
    leaves = [leaf if so_far is None else so_far for leaf, so_far in pairs]
    return jax.tree.unflatten(jax.tree.structure(params), leaves)


def _parameter_change(rotation: Rotation, step: Array) -> Array:
    return rotation.retract(step.astype(rotation.dtype)).params - rotation.params


def _tangent_gradient(params: Any, gradient: Any) -> Any:
    if not same_structure(gradient, params):
        raise TypeError(
            "on_manifold takes the output of jax.grad, with the structure of params, not that of "
            f"rotjax.grad; got {jax.tree.structure(gradient)} for {jax.tree.structure(params)}"
        )
    return _map_with_leaves(_pull_back, params, gradient)


@jax.jit
def _pull_back(rotation: Rotation, gradient: Array) -> Array:
    """S⁻ᵀ·gradient. Where S is singular that has lost an axis, and S·gradient descends instead."""
    rates = rotation.rate_matrix()
    gradient = gradient.reshape(*rotation.shape, rates.shape[-1])
    if rates.shape[-1] > 3:
        return small.matvec(rotation._rate_matrix_inv().mT, gradient)
    relative = rates / jnp.abs(rates).max((-2, -1), keepdims=True)
    singular = (jnp.abs(small.det3(relative)) < 64 * jnp.finfo(rates.dtype).eps)[..., None]
    regular = jax.tree.map(lambda params: jnp.where(singular, 1, params), rotation)
    exact = small.matvec(regular._rate_matrix_inv().mT, gradient)
    return jnp.where(singular, small.matvec(rates, gradient), exact)


def _of_position(value_fn: Callable[..., Array], params: Any, position: Any) -> Callable:
    rebuild = functools.partial(jax.tree.unflatten, jax.tree.structure(params, _is_rotation))

    @functools.wraps(value_fn)  # optax reads the signature to pass on keywords
    def wrapped(trial: Any, **data: Any) -> Array:
        steps = jax.tree.leaves(jax.tree.map(jnp.subtract, trial, position))
        return call_at(lambda xs: value_fn(rebuild(xs), **data), _elements(params), steps)

    return wrapped


def _with_stored_gradient(state: Any, gradient: Callable[[], Any]) -> Any:
    """The state with a new gradient wherever a line search keeps one."""

    def stores(node: Any) -> bool:
        return {"value", "grad"} <= set(getattr(node, "_fields", ())) and node.grad is not None

    def replace(node: Any) -> Any:
        return node._replace(grad=gradient()) if stores(node) else node

    return jax.tree.map(replace, state, is_leaf=stores)
