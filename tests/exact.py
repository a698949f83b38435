"""Values and derivatives in 120-digit arithmetic, to hold the kernels against."""

import functools

import jax
import mpmath as mp
import numpy as np


def _cross_matrix(v):
    return mp.matrix([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def _entries(matrix):
    return [entry for row in matrix.tolist() for entry in row]


def exp(v):
    half = mp.norm(v) / 2
    return [mp.cos(half), *(mp.sinc(half) / 2 * x for x in v)]


def log(q):
    w, *v = q if q[0] >= 0 else [-x for x in q]
    length = mp.norm(v)
    return [2 * x * (mp.atan2(length, w) / length if length else 1 / w) for x in v]


def _left_jacobian(v):
    t, cross = mp.norm(v) ** 2, _cross_matrix(v)
    a, b = mp.hyper([1], [1.5, 2], -t / 4) / 2, mp.hyper([1], [2, 2.5], -t / 4) / 6
    return mp.eye(3) + a * cross + b * cross**2


def left_jacobian(v):
    return _entries(_left_jacobian(v))


def left_jacobian_inv(v):
    return _entries(_left_jacobian(v) ** -1)


def derivatives(function, points):
    """Values (N, m), Jacobians (N, m, n) and Hessians (N, m, n, n) at points (N, n)."""
    with mp.workdps(120):
        return [np.array(x, float) for x in zip(*(_at(function, p) for p in points), strict=True)]


def _at(function, point):
    step, axes = mp.mpf(10) ** -35, np.eye(len(point), dtype=int)

    @functools.cache
    def cached(offset):
        return np.array(function([float(x) + n * step for x, n in zip(point, offset, strict=True)]))

    def f(offset):
        return cached(tuple(offset.tolist()))

    first = [(f(a) - f(-a)) / (2 * step) for a in axes]
    second = [[f(a + b) - f(a - b) - f(b - a) + f(-a - b) for a in axes] for b in axes]
    return f(0 * axes[0]), np.transpose(first), np.transpose(second) / (4 * step**2)


def epsilons(function, points, reference, first=jax.jacfwd, second=jax.jacfwd):
    """The errors (3, N) of a JAX function's value, Jacobian and Hessian, in machine epsilons.

    Each is the largest error of an entry, over the largest exact entry if that exceeds 1.
    """
    orders = function, first(function), second(first(function))
    results = jax.jit(jax.vmap(lambda x: [f(x) for f in orders]))(points)
    errors = []
    for ours, exact in zip(results, reference, strict=True):
        exact = exact.reshape(len(points), -1)
        error = np.abs(np.asarray(ours, float).reshape(exact.shape) - exact).max(axis=1)
        errors.append(error / np.maximum(1, np.abs(exact).max(axis=1)))
    return np.array(errors) / np.finfo(points.dtype).eps
