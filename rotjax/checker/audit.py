"""Sweep a function over the points where derivatives of rotation code tend to break."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._numerics import quaternion
from rotjax._numerics.checks import as_float, float_dtype
from rotjax._numerics.linear import product
from rotjax.calculus.autodiff import call_at, in_chart
from rotjax.calculus.tangent import flatten, is_group, map_elements, unflatten, zero_tangent
from rotjax.checker import differences
from rotjax.checker.probe import as_arrays, coarsest_eps
from rotjax.geometry.pose import Pose
from rotjax.geometry.rotation import Rotation

_DIRECTIONS = 6  # a larger argument is probed along this many random directions
_RANDOM_POINTS = 8


class Finding(NamedTuple):
    """One fault that an audit found."""

    where: str
    """The point's name, such as "identity"."""
    quantity: str
    """The value, or which derivative."""
    problem: str
    """Either "NaN or infinite" or "wrong"."""
    point: Any
    """The argument that shows it."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AuditReport:
    """The result of `audit_derivatives`. It is true if `ok`, and prints as a list of faults."""

    findings: tuple[Finding, ...]
    points: int
    """How many points were tried."""

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return f"The first and second derivatives are right at all {self.points} points."
        places: dict[str, list[str]] = {}
        for where, quantity, problem, _ in self.findings:
            places.setdefault(f"The {quantity} is {problem}", []).append(where)
        return "\n".join(f"{fault} at: {', '.join(names)}." for fault, names in places.items())


def audit_derivatives(f: Callable[[Any], Any], like: Any) -> AuditReport:
    """Compare f's first and second derivatives with finite differences at hard and random points.

    `like`, any pytree of rotations, poses and arrays, gives the types, shapes and dtypes of f's
    argument, and is tried too. Arrays (..., 3), (..., 4) and (..., 3, 3) are filled as rotation
    vectors, quaternions and rotation matrices. At a kink or a jump any finite derivative passes.
    f must work under `jit`.
    """
    like = as_arrays(like, float_dtype(*jax.tree.leaves(like)))
    like = map_elements(lambda x: x if is_group(x) else as_float("like", x), like)
    dtype = float_dtype(*jax.tree.leaves(like))
    eps = coarsest_eps(like, jax.eval_shape(f, like))
    size = sum(leaf.size for leaf in jax.tree.leaves(zero_tangent(like)))
    rng = np.random.default_rng(0)
    axes = np.eye(size) if size <= _DIRECTIONS else rng.normal(size=(size, _DIRECTIONS)) / 2
    count = axes.shape[1]

    def value(offset: jax.Array, point: Any) -> jax.Array:
        step = unflatten(product(jnp.asarray(axes, dtype), offset), zero_tangent(point))
        return flatten(in_chart(call_at(f, point, step), f(point), "body"), dtype)

    quantities = _quantities(value, np.zeros(count, dtype), like)
    steps = differences.ladder(1, 1, eps)
    moves = (steps[:, None, None] * np.eye(count)).reshape(-1, count)
    offsets = np.concatenate([np.zeros((1, count)), moves, -moves]).astype(dtype)
    sweep = jax.jit(jax.vmap(lambda *args: [g(*args) for g in quantities.values()], (0, None)))

    points = {"the given point": like}
    for name, wxyz in _hard_rotations(rng):
        point = _filled(like, wxyz.astype(dtype))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(point)):
            points[name] = point  # a Gibbs vector, for one, has no half turn
    findings = []
    with jax.debug_nans(False), jax.debug_infs(False):
        for name, point in points.items():
            samples = dict(zip(quantities, jax.device_get(sweep(offsets, point)), strict=True))
            findings += [Finding(name, *fault, point) for fault in _faults(samples, steps, eps)]
    return AuditReport(tuple(findings), len(points))


def _quantities(value: Callable, *example: Any) -> dict[str, Callable]:
    """The value, its first derivative in each mode that f supports, and its second."""
    modes = {"reverse": jax.jacrev, "forward": jax.jacfwd}
    errors = []

    def works(function: Callable) -> bool:
        try:
            jax.eval_shape(function, *example)
        except (TypeError, ValueError, NotImplementedError) as error:
            errors.append(error)  # custom_vjp has no forward mode, while_loop no reverse mode
            return False
        return True

    first = {f"{name}-mode derivative": mode(value) for name, mode in modes.items()}
    first = {name: function for name, function in first.items() if works(function)}
    if not first:
        raise errors[0]
    gradient = next(iter(first.values()))
    second = next(filter(works, (jax.jacfwd(gradient), jax.jacrev(gradient))), None)
    return {"value": value, **first, **({"second derivative": second} if second else {})}


def _faults(
    samples: dict[str, np.ndarray], steps: np.ndarray, eps: float
) -> Iterator[tuple[str, str]]:
    """What is amiss at one point, from every quantity's samples at the centre, ahead and behind."""
    values, gradients, *_ = (np.asarray(sample, float) for sample in samples.values())
    sound = True
    for name, sample in samples.items():
        second = name == "second derivative"
        if second and not sound:
            return  # it would only repeat the first derivative's fault
        if not np.isfinite(sample[0]).all():
            yield name, "NaN or infinite"
            if name == "value":
                return
            sound = False
        elif name != "value" and _differs(sample[0], gradients if second else values, steps, eps):
            yield name, "wrong"
            sound = False


def _differs(derivative: np.ndarray, samples: np.ndarray, steps: np.ndarray, eps: float) -> bool:
    ahead, behind = np.moveaxis(samples[1:].reshape(2, len(steps), -1, *samples.shape[1:]), 2, -1)
    estimate = differences.extrapolate(samples[0][..., None], ahead, behind, steps, eps)
    scale = np.abs(np.nan_to_num(samples - samples[:1], posinf=0, neginf=0)).max()
    allowed = 2 * estimate.error + eps**0.4 * np.abs(estimate.value) + eps**0.6 * scale
    return bool((np.abs(derivative - estimate.value) > allowed).any())


def _hard_rotations(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    oblique = np.array([2, -3, 6]) / 7

    def turn(angle: float, axis: np.ndarray) -> np.ndarray:
        return np.array([np.cos(angle / 2), *np.sin(angle / 2) * axis])

    yield "identity (zero)", turn(0, oblique)
    yield "negated identity", -turn(0, oblique)
    for angle in (1e-12, 1e-8, 1e-6, 1e-4, 1e-2):
        yield f"tiny angle {angle:g}", turn(angle, oblique)
    for gap in (1e-2, 1e-4):
        yield f"{gap:g} short of a half turn", turn(np.pi - gap, oblique)
    yield "oblique half turn", np.array([0, *oblique])
    for name, axis in zip("xyz", np.eye(3), strict=True):
        yield f"half turn about {name}", np.array([0, *axis])
        for sign in (1, -1):
            yield f"gimbal lock ({90 * sign}° about {name})", turn(sign * np.pi / 2, axis)
    for i, wxyz in enumerate(rng.normal(size=(_RANDOM_POINTS, 4))):
        yield f"random point {i}", wxyz / np.linalg.norm(wxyz)


@jax.jit
def _filled(like: Any, wxyz: jax.Array) -> Any:
    """A tree like `like` that holds one rotation everywhere, in whatever form fits."""

    def fill(element: Any) -> Any:
        q = wxyz.astype(element.dtype)
        if isinstance(element, Pose):
            return Pose(fill(element.rotation), element.translation)
        if isinstance(element, Rotation):
            return element._like(q).broadcast_to(element.shape)
        for form in (quaternion.to_matrix(q), q):
            if element.shape[-form.ndim :] == form.shape:
                return jnp.broadcast_to(form, element.shape)
        vector = quaternion.log(q)
        return jnp.resize(vector if element.size > 1 else vector.sum(), element.shape)

    return map_elements(fill, like)
