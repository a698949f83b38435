"""optax optimisers on rotations.

The wrapped optimiser sees the parameters' own pytree structure, so masks and labels carry over,
but the leaf of each rotation is a body tangent (..., 3). A pose is its rotation and translation.

A rotation's position is the sum of its steps. That starts at zero, which would stall an optimiser
that scales its steps by the parameters' size, and an offset would mislead weight decay. So such an
optimiser sees a fourth entry, which has a constant size and no gradient, and whose step is dropped.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rotjax._numerics import small
from rotjax.calculus.autodiff import call_at
from rotjax.calculus.nnx import check_rotations_are_visible, without_variables
from rotjax.calculus.tangent import advance, same_structure, zero_tangent
from rotjax.geometry.rotation import Rotation
from rotjax.geometry.three_parameters import ThreeParameters

if TYPE_CHECKING:
    import optax

_SIZE = 2.0  # in radians, that of a unit quaternion: a small turn moves it by half the angle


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
    treated as without the wrapper. Weight decay draws a rotation towards where it started, and
    optimisers that read a parameter's size find that of a unit quaternion. A rotation that is
    frozen, masked or given no step keeps its parameters exactly.
    """
    import optax  # slow to import, and not needed until now

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(1e-2), got {optimizer!r}")
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> ManifoldState:
        check_rotations_are_visible(params)
        params = without_variables(params)
        travelled = [zero_tangent(x) if _is_rotation(x) else None for x in _elements(params)]
        if _is_nonlinear_in_position(inner, params, travelled):
            travelled = [None if x is None else _padded(x, 4) for x in travelled]
        state = inner.init(_position(params, travelled))
        return ManifoldState(
            _with_stored_gradient(state, lambda: jax.tree.map(jnp.zeros_like, params)), travelled
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("on_manifold needs the parameters: call update(grads, state, params)")
        structure = jax.tree.structure(updates)
        updates = without_variables(updates)
        given, params = params, _trained(without_variables(params), updates)
        gradient = _tangent_gradient(params, updates, state.travelled)
        position = _position(params, state.travelled)
        value_fn = extra.get("value_fn")
        if "grad" in extra:
            extra["grad"] = _tangent_gradient(
                params, without_variables(extra["grad"]), state.travelled
            )
        if value_fn is not None:
            value_fn = _of_trained(value_fn, given, structure)
            extra["value_fn"] = _of_position(value_fn, params, position)
        before = _with_stored_gradient(state.inner, lambda: gradient)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step counts with floats
            steps, after = inner.update(gradient, before, position, **extra)
        steps = _map_with_leaves(lambda x, step: step[..., :3].astype(x.dtype), params, steps)
        changes = _map_with_leaves(_parameter_change, params, steps)

        def next_gradient() -> Any:
            # The next iteration reads it in place of jax.grad's, so it must be in that form.
            if value_fn is None:
                return updates
            data = {key: extra[key] for key in extra.keys() - {"value", "grad", "value_fn"}}
            return jax.grad(value_fn)(optax.apply_updates(params, changes), **data)

        travelled = [
            None if so_far is None else so_far + _padded(step, so_far.shape[-1])
            for so_far, step in zip(state.travelled, jax.tree.leaves(steps), strict=True)
        ]
        state = ManifoldState(_with_stored_gradient(after, next_gradient), travelled)
        return jax.tree.unflatten(structure, jax.tree.leaves(changes)), state

    return optax.GradientTransformationExtraArgs(init, update)


def _is_rotation(node: Any) -> bool:
    """Masks and filters leave a frozen rotation in the tree, without its leaf."""
    return isinstance(node, Rotation) and bool(jax.tree.leaves(node))


def _elements(params: Any) -> list[Any]:
    return jax.tree.leaves(params, is_leaf=_is_rotation)


def _is_none(node: Any) -> bool:
    return node is None


def _trained(params: Any, gradient: Any) -> Any:
    """The parameters, with None for those whose gradient is None."""
    with contextlib.suppress(ValueError):
        trained = jax.tree.map(
            lambda g, x: None if g is None else x, gradient, params, is_leaf=_is_none
        )
        if same_structure(gradient, trained):
            return trained
    raise TypeError(
        "on_manifold takes the output of jax.grad, with the structure of params, not that of "
        f"rotjax.grad; got {jax.tree.structure(gradient)} for {jax.tree.structure(params)}"
    )


def _of_trained(value_fn: Callable[..., Array], given: Any, structure: Any) -> Callable:
    """`value_fn` of the trained parameters, with the others as given."""

    @functools.wraps(value_fn)  # optax reads the signature to pass on keywords
    def wrapped(trained: Any, **data: Any) -> Array:
        trained = jax.tree.unflatten(structure, jax.tree.leaves(trained))
        full = jax.tree.map(
            lambda x, old: old if x is None else x, trained, given, is_leaf=_is_none
        )
        return value_fn(full, **data)

    return wrapped


def _map_with_leaves(function: Callable[[Any, Array], Array], params: Any, tree: Any) -> Any:
    """`tree` with function(rotation, leaf) in place of the leaf of each rotation of `params`."""
    leaves = zip(_elements(params), jax.tree.leaves(tree), strict=True)
    mapped = [function(x, leaf) if _is_rotation(x) else leaf for x, leaf in leaves]
    return jax.tree.unflatten(jax.tree.structure(params), mapped)


def _padded(tangent: Array, width: int) -> Array:
    return tangent if width == 3 else small.join([*small.split(tangent), 0])


def _position(params: Any, travelled: list[Array | None]) -> Any:
    leaves = jax.tree.leaves(params)
    if len(leaves) != len(travelled):
        raise ValueError(
            f"on_manifold was initialised for {len(travelled)} arrays, but {len(leaves)} have a "
            "gradient; give init the trained parameters alone"
        )

    def place(leaf: Array, so_far: Array | None) -> Array:
        if so_far is None:
            return leaf
        return so_far if so_far.shape[-1] == 3 else jnp.asarray(so_far).at[..., 3].set(_SIZE)

    return jax.tree.unflatten(jax.tree.structure(params), map(place, leaves, travelled))


def _is_nonlinear_in_position(inner: Any, params: Any, travelled: list[Array | None]) -> bool:
    """Whether the optimiser may read a rotation's size. Weight decay is linear. Nothing is run."""
    origin = [x for x in travelled if x is not None]

    def steps(tangents: list[Array]) -> Any:
        def filled(values: list[Array]) -> Any:
            rest = iter(values)
            return _position(params, [None if x is None else next(rest) for x in travelled])

        fixed = filled(origin)
        return inner.update(fixed, inner.init(fixed), filled(tangents), value=jnp.zeros(()))[0]

    def slopes(tangents: list[Array]) -> Any:
        return jax.jvp(steps, (tangents,), (origin,))[1]

    def traces(out_axes: int | None) -> bool:
        try:
            with jax.numpy_dtype_promotion("standard"):
                jax.eval_shape(jax.vmap(slopes, out_axes=out_axes), [x[None] for x in origin])
        except Exception:  # a line search wants its value_fn; other faults return in `update`
            return False
        return True

    # vmap refuses to leave a result unmapped exactly if it depends on the mapped argument.
    return bool(origin) and not traces(None) and traces(0)


def _parameter_change(rotation: Rotation, step: Array) -> Array:
    change = advance(rotation, step).params - rotation.params
    # Without a step, what is left is only normalisation or rounding.
    still = (step == 0).all(-1).reshape(rotation.shape + (1,) * len(rotation._param_shape))
    return change - lax.stop_gradient(jnp.where(still, change, 0))


def _tangent_gradient(params: Any, gradient: Any, travelled: list[Array | None]) -> Any:
    width = max((x.shape[-1] for x in travelled if x is not None), default=3)
    params = _trained(params, gradient)
    return _map_with_leaves(lambda x, g: _padded(_pull_back(x, g), width), params, gradient)


@jax.jit
def _pull_back(rotation: Rotation, gradient: Array) -> Array:
    """S⁻ᵀ·gradient. Where S is singular that has lost an axis, and S·gradient descends instead."""
    gradient = gradient.reshape(*rotation.shape, math.prod(rotation._param_shape))
    if not isinstance(rotation, ThreeParameters):
        return small.matvec(rotation._rate_matrix_inv().mT, gradient)
    singular = rotation._is_singular()[..., None]
    inverse = rotation._holding(jnp.where(singular, 1, rotation.params))._rate_matrix_inv()
    descent = small.matvec(rotation.rate_matrix(), gradient)
    return jnp.where(singular, descent, small.matvec(inverse.mT, gradient))


def _of_position(value_fn: Callable[..., Array], params: Any, position: Any) -> Callable:
    rebuild = functools.partial(jax.tree.unflatten, jax.tree.structure(params, _is_rotation))

    @functools.wraps(value_fn)
    def wrapped(trial: Any, **data: Any) -> Array:
        moves = jax.tree.map(jnp.subtract, trial, position)
        steps = jax.tree.leaves(_map_with_leaves(lambda _, move: move[..., :3], params, moves))
        return call_at(lambda xs: value_fn(rebuild(xs), **data), _elements(params), steps)

    return wrapped


def _with_stored_gradient(state: Any, gradient: Callable[[], Any]) -> Any:
    """The state with a new gradient wherever a line search keeps one."""

    def stores(node: Any) -> bool:
        return {"value", "grad"} <= set(getattr(node, "_fields", ())) and node.grad is not None

    def replace(node: Any) -> Any:
        return node._replace(grad=gradient()) if stores(node) else node

    return jax.tree.map(replace, state, is_leaf=stores)
