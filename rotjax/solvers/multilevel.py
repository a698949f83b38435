"""A preconditioner for the normal equations that needs no host.

It lets every cluster of elements, at every level from single ones up, move as a rigid body against
the factors that resist. Long chains then take about √N conjugate-gradient steps in place of N.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rotjax._compiler.host import namespace
from rotjax._numerics import small
from rotjax.calculus.tangent import is_group
from rotjax.geometry.pose import Pose
from rotjax.solvers.graph import cluster_tree
from rotjax.solvers.sparsity import Jacobian, Pattern, contract


def with_clusters(pattern: Pattern) -> Pattern:
    """The pattern with clusters of the elements that factors join, where indices are known."""
    trees = {}
    for name, count, _ in pattern.variables:
        pairs: list[Any] = []
        for group in zip(pattern.names, pattern.indices, strict=True):
            known = [i for x, i in zip(*group, strict=True) if x == name and type(i) is np.ndarray]
            pairs += map(np.stack, itertools.pairwise(known))
        if pairs:
            first, second = np.concatenate(pairs, 1)
            trees[name] = cluster_tree(first, second, count)
    return with_levels(pattern, trees)


def with_levels(pattern: Pattern, trees: dict[str, tuple]) -> Pattern:
    """The pattern with each variable's `cluster_tree` laid out by element, in distinct numbers."""
    clusters, totals = {}, {}
    for name, count, _ in pattern.variables:
        if name in trees:
            xp, cluster, start = namespace(trees), np.arange(count, dtype=np.int32), 0
            levels = [cluster]
            for above in trees[name]:
                cluster, start = above[cluster], start + len(above)
                levels.append(start + cluster)
            # A traced tree is of a connected graph, so it ends in one cluster.
            totals[name] = start + (int(cluster.max()) + 1 if xp is np else 1)
            clusters[name] = xp.stack(levels)
    return pattern._replace(clusters=clusters, cluster_counts=tuple(totals.items()))


def rigid_motions(variables: dict[str, Any]) -> dict[str, Array]:
    """For rotations and poses, the matrices that take a world tangent to each body tangent."""

    def to_body(x: Any) -> Array:
        if not isinstance(x, Pose):
            return x.as_dcm()
        return Pose(x.rotation, x.translation - x.translation.mean(0)[None]).inv().adjoint()

    return {name: to_body(x) for name, x in variables.items() if is_group(x)}


def preconditioner(jacobian: Jacobian, damping: Array) -> Callable[[Array], Array]:
    """An approximate inverse of JᵀJ + damping·units²."""
    pattern = jacobian.pattern
    parts = {x[0]: _for_variable(jacobian, damping, *x) for x in pattern.variables}

    def apply(force: Array) -> Array:
        return jnp.concatenate([parts[name](x).ravel() for name, x in pattern.split(force).items()])

    return apply


def _for_variable(
    jacobian: Jacobian, damping: Array, name: str, count: int, size: int
) -> Callable[[Array], Array]:
    pattern, eye = jacobian.pattern, jnp.eye(size, dtype=jacobian.units.dtype)[None]
    levels = pattern.clusters.get(name, jnp.arange(count, dtype=jnp.int32)[None])
    total = dict(pattern.cluster_counts).get(name, count)
    basis = jnp.where(
        pattern.split(pattern.free)[name][..., None], jacobian.rigid.get(name, eye), 0
    )
    scaled = pattern.split(jacobian.units)[name][..., None] * basis
    springs = (damping + jacobian.eps) * contract("nia,nib->nab", scaled, scaled)

    sizes, groups = {x: k for x, _, k in pattern.variables}, []
    for names, indices, block in zip(pattern.names, pattern.indices, jacobian.blocks, strict=True):
        pieces = jnp.split(block, np.cumsum([sizes[x] for x in names[:-1]], dtype=int), 2)
        own = [(i, piece) for x, i, piece in zip(names, indices, pieces, strict=True) if x == name]
        groups.append([(i, contract("nmi,nia->nma", piece, basis[i])) for i, piece in own])

    def add_level(stiffness: Array, cluster: Array) -> tuple[Array, None]:
        for group in groups:
            for index, _ in group:
                # A factor's arguments in one cluster move together, and share its resistance.
                together = [(cluster[i] == cluster[index]).astype(eye.dtype) for i, _ in group]
                pairs = zip(together, group, strict=True)
                moved = small.total(flag[:, None, None] * piece for flag, (_, piece) in pairs)
                share = moved / small.total(together)[:, None, None]
                stiffness = stiffness.at[cluster[index]].add(contract("nma,nmb->nab", share, moved))
        return stiffness.at[cluster].add(springs), None

    stiffness, _ = lax.scan(add_level, jnp.zeros((total, size, size), eye.dtype), levels)
    compliance = _inverse(
        stiffness + eye * jnp.where(stiffness == 0, 1, 8 * jacobian.eps * stiffness)
    )

    def apply(force: Array) -> Array:
        pushes = jnp.broadcast_to(contract("nia,ni->na", basis, force), (*levels.shape, size))
        loads = jnp.zeros((total, size), force.dtype).at[levels].add(pushes)
        moves = contract("nab,nb->na", compliance, loads)
        return contract("nia,na->ni", basis, moves[levels].sum(0))

    return apply


def _inverse(matrices: Array) -> Array:
    """Of positive definite (N, k, k), by Gauss-Jordan elimination."""
    size = matrices.shape[-1]

    def eliminate(k: Array, both: Array) -> Array:
        row = both[:, k] / both[:, k, k, None]
        return (both - both[:, :, k, None] * row[:, None]).at[:, k].set(row)

    eye = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, eye], 2))[..., size:]
