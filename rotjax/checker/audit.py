"""Sweep a function over the points where derivatives of rotation code tend to break."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._numerics.checks import as_float, float_dtype
from rotjax._numerics.linear import product
from rotjax.calculus.autodiff import call_at, in_chart
from rotjax.calculus.tangent import flatten, is_group, unflatten, zero_tangent
from rotjax.checker import branches, differences
from rotjax.checker.differences import finite_size
from rotjax.checker.hard_points import hard_points
from rotjax.checker.probe import quietly
from rotjax.checker.spaces.leaves import coarsest_eps
from rotjax.checker.spaces.trees import Reader, is_numbers

_DIRECTIONS = 6  # a larger argument is probed along this many random directions
_SECOND = "second derivative"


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
    """The faults, point by point."""
    points: int
    """How many points were tried."""
    branches: tuple[str, ...] = ()
    """The points at which a branch of f disagrees with its surroundings."""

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
        lines = [f"{fault} at: {', '.join(names)}." for fault, names in places.items()]
        if self.branches:
            lines.append(
                f"At {', '.join(self.branches)}, f disagrees with its own surroundings. Look for a "
                "special case that is not the limit of the general formula to second order, or a "
                "formula that cancels."
            )
        return "\n".join(lines)


def audit_derivatives(f: Callable[[Any], Any], like: Any) -> AuditReport:
    """Compare f's first and second derivatives with finite differences at hard and random points.

    At each point the value, slope and curvature must also be the limits of those around it, which
    finds a wrong special case however narrow. At a kink or a jump any finite derivative passes.

    `like`, any pytree of rotations, poses and arrays, gives the types, shapes and dtypes of f's
    argument, and is tried too. Arrays (..., 3), (..., 4) and (..., 3, 3) are filled as rotation
    vectors, quaternions and rotation matrices. f must work under `jit`; for other code, give its
    Jacobian to `check_jacobian(..., sweep=True)`.
    """
    like = _as_floats(like)
    sampler = _Sampler(f, like)
    tree = Reader("like", "body", False, as_pytrees=True).tree(like, "like")
    findings, branching, count = [], [], 0
    with quietly():
        for name, values, exact in hard_points(tree):
            point = tree.replaced(values)
            samples = sampler.at(point)
            faults = list(sampler.faults(samples))
            if quantity := sampler.branch(point, samples, exact):
                faults = faults or [(quantity, "wrong")]
                branching.append(name)
            findings += [Finding(name, *fault, point) for fault in faults]
            count += 1
    return AuditReport(tuple(findings), count, tuple(branching))


def _as_floats(tree: Any) -> Any:
    dtype = float_dtype(*jax.tree.leaves(tree))

    def convert(node: Any) -> Any:
        typed = getattr(node, "dtype", np.dtype(int)).kind == "f"
        return node if is_group(node) else as_float("like", node, (), None if typed else dtype)

    return jax.tree.map(convert, tree, is_leaf=lambda x: is_group(x) or is_numbers(x, (list,)))


class _Sampler:
    """f's value and derivatives at fixed offsets from any point, compiled once."""

    def __init__(self, f: Callable[[Any], Any], like: Any) -> None:
        self.dtype = dtype = float_dtype(*jax.tree.leaves(like))
        try:
            self.eps = coarsest_eps(like, jax.eval_shape(f, like))
        except jax.errors.JAXTypeError as error:
            error.add_note(
                "audit_derivatives needs an f that works under jit. For other code, give its "
                "Jacobian to check_jacobian(f, claimed, x, sweep=True)."
            )
            raise
        size = sum(leaf.size for leaf in jax.tree.leaves(zero_tangent(like)))
        rng = np.random.default_rng(0)
        axes = np.eye(size) if size <= _DIRECTIONS else rng.normal(size=(size, _DIRECTIONS)) / 2
        count = axes.shape[1]

        def value(offset: jax.Array, point: Any) -> jax.Array:
            step = unflatten(product(jnp.asarray(axes, dtype), offset), zero_tangent(point))
            return flatten(in_chart(call_at(f, point, step), f(point), "body"), dtype)

        self.quantities = _quantities(value, np.zeros(count, dtype), like)
        functions = self.quantities.values()
        self._evaluate = jax.jit(jax.vmap(lambda *args: [g(*args) for g in functions], (0, None)))
        self.steps = differences.ladder(1, 1, self.eps)
        moves = (self.steps[:, None, None] * np.eye(count)).reshape(-1, count)
        self.rays = branches.rays(count, self.eps)
        self._on_axes = 1 + 2 * len(moves)
        self._offsets = np.vstack([np.zeros(count), moves, -moves, self.rays.reshape(-1, count)])

    def at(self, point: Any, offsets: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Each quantity at the centre, along the axes and along the rays; or at other offsets."""
        padded = self._offsets if offsets is None else np.resize(offsets, self._offsets.shape)
        samples = self._evaluate(padded.astype(self.dtype), point)
        count = len(padded if offsets is None else offsets)
        return {
            n: np.asarray(x, float)[:count] for n, x in zip(self.quantities, samples, strict=True)
        }

    def faults(self, samples: dict[str, np.ndarray]) -> Iterator[tuple[str, str]]:
        """What is not finite at the centre, or is not the slope of the quantity before it."""
        values, gradients, *_ = (sample[: self._on_axes] for sample in samples.values())
        sound = True
        for name, sample in samples.items():
            if name == _SECOND and not sound:
                return  # it would only repeat the first derivative's fault
            if not np.isfinite(sample[0]).all():
                yield name, "NaN or infinite"
                if name == "value":
                    return
                sound = False
            elif name != "value" and self._differs(
                sample[0], gradients if name == _SECOND else values
            ):
                yield name, "wrong"
                sound = False

    def branch(self, point: Any, samples: dict[str, np.ndarray], exact: bool) -> str | None:
        """The first quantity that disagrees with its surroundings, if any."""
        names = [*list(samples)[:2], *([_SECOND] if _SECOND in samples else [])]
        around = [samples[n][self._on_axes :] for n in names]
        order = branches.first_mismatch(
            [samples[name][0] for name in names],
            [x.reshape(*self.rays.shape[:-1], *x.shape[1:]) for x in around],
            self.rays,
            lambda order, offsets: self.at(point, offsets)[names[order]],
            self.eps,
            exact,
        )
        return None if order is None else names[order]

    def _differs(self, derivative: np.ndarray, samples: np.ndarray) -> bool:
        steps, eps, centre = self.steps, self.eps, samples[0][..., None]
        sides = samples[1:].reshape(2, len(steps), -1, *samples.shape[1:])
        ahead, behind = np.moveaxis(sides, 2, -1)
        moves = finite_size(samples - samples[:1]).max(0)[..., None]
        magnitude = np.abs(centre) + finite_size(derivative).max(-1, keepdims=True)
        slopes = differences.extrapolate(centre, ahead, behind, steps, eps, magnitude, moves)
        margin = eps**0.4 * np.abs(derivative) + eps**0.6 * moves.max()
        outer, inner = (x.covers(derivative, x.error + margin) for x in (slopes.best, slopes.fine))
        return not (outer | inner).all()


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
    return {"value": value, **first, **({_SECOND: second} if second else {})}
