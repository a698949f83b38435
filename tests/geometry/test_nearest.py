"""Nearest rotations, means and shortest turns, against the SVD and SciPy."""

import jax
import numpy as np
import pytest
from support import assert_close, each_dtype, sample

import rotjax as rj

COUNT = 200


def by_svd(matrix):
    u, _, vt = np.linalg.svd(np.asarray(matrix, float))
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


project = jax.jit(lambda matrix: rj.nearest_rotation(matrix).as_matrix())


@each_dtype
def test_any_spectrum_is_as_accurate_as_it_allows(dtype):
    u, v = (sample(seed, (COUNT,))[1].as_matrix() for seed in (0, 1))
    spectra = [(1, 1, 1), (1, 1 + 1e-6, 1), (3, 2, 1), (3, 2, -1), (1, 1, 0), (1, 1, -0.999)]
    spectra += [(1, 1e-4, 1e-4), (1, 1e-4, 0), (1, 0.71, 0), (1, 0.999, -0.99), (1, 0.5, -0.499)]
    for spectrum in spectra:
        for size in (1, 1e-30, 1e30):
            matrix = (size * (u * spectrum) @ v).astype(dtype)
            condition = spectrum[0] / (spectrum[1] + spectrum[2])
            assert_close(project(matrix), u @ v, 32 * max(condition, 1))


@each_dtype
def test_a_tie_gives_one_of_the_nearest(dtype):
    u, v = (sample(seed, (COUNT,))[1].as_matrix() for seed in (2, 3))
    u[0] = v[0] = np.eye(3)
    for spectrum, best in (((1, -1, 1), 1), ((1, 0, 0), 1), ((0, 0, 0), 0), ((2, 1, -1), 2)):
        matrix = ((u * spectrum) @ v).astype(dtype)
        assert_close((project(matrix) * matrix).sum((1, 2)), np.full(COUNT, best))


def test_known_values_and_bad_ones():
    matrices = np.tile(np.eye(3), (COUNT, 1, 1))
    matrices[0, 0, 1], matrices[1], matrices[2, 0, 0] = 1, np.diag([-1, 1, -1]), np.nan
    shear, half_turn, missing, *_ = np.asarray(project(matrices))
    assert_close(shear[:2, :2], np.array([[2, 1], [-1, 2]]) / np.sqrt(5))
    assert_close(half_turn, matrices[1])
    assert np.isnan(missing).all()
    with pytest.raises(ValueError, match="must be finite"):
        rj.nearest_rotation(np.full((3, 3), np.inf))


def test_first_and_second_derivatives():
    change = np.random.default_rng(4).normal(size=(3, 3))
    gradient = jax.grad(lambda matrix: project(matrix)[1, 0])
    both = jax.jit(lambda matrix: jax.jvp(gradient, (matrix,), (change,)))
    assert_close(both(np.eye(3))[0], [[0, -0.5, 0], [0.5, 0, 0], [0, 0, 0]])
    for matrix in (np.eye(3), np.diag([1.0, -1, -1]), change.T @ np.diag([3.0, 2, -1])):
        behind, centre, ahead = (by_svd(matrix + h * change)[1, 0] for h in (-1e-4, 0, 1e-4))
        first, second = ((change * x).sum() for x in both(matrix))
        assert first == pytest.approx((ahead - behind) / 2e-4, abs=1e-6)
        assert second == pytest.approx((ahead - 2 * centre + behind) / 1e-8, abs=1e-5)
    assert np.isfinite(both(np.zeros((3, 3)))).all()


def test_a_large_mapped_batch_goes_through_blocks():
    matrices = np.random.default_rng(5).normal(size=(3, 2801, 3, 3))
    assert_close(jax.jit(jax.vmap(project))(matrices), by_svd(matrices), 1e5)


def test_mean_skips_missing_rotations():
    rs, reference = sample(6, (2, 9), np.float32, "MRP")
    weights = np.linspace(1, 2, 9, dtype=np.float32)
    rs = rj.MRP(rs.params.at[:, 0].set(np.nan))
    mean = rj.mean(rs, weights)
    assert type(mean) is rj.MRP and mean.dtype == np.float32
    assert_close(mean.as_matrix()[1], reference[1][1:].mean(weights[1:]).as_matrix())
    with pytest.raises(ValueError, match="not negative"):
        rj.mean(rs, -weights)


@each_dtype
def test_shortest_rotation_up_to_opposite_vectors(dtype):
    rng = np.random.default_rng(7)
    source = rng.normal(size=(COUNT, 3))
    source[0] = 0, 0.6, 0.8
    source /= np.linalg.norm(source, axis=-1, keepdims=True)
    for sign, gap in ((1, 0), (1, 1), *((-1, 10.0**-k) for k in range(2, 19))):
        target = sign * source + gap * rng.normal(size=(COUNT, 3))
        target /= np.linalg.norm(target, axis=-1, keepdims=True)
        r = rj.rotation_between((3e-20 * source).astype(dtype), (7 * target).astype(dtype))
        assert_close(r @ source.astype(dtype), target, 32)
        assert_close((np.asarray(r.params)[:, 1:] * source).sum(-1).astype(dtype), 0)
    with pytest.raises(ValueError, match="non-zero"):
        rj.rotation_between(source.astype(dtype), np.zeros((COUNT, 3), dtype))
