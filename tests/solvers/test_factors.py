"""Sparse least squares against dense linear algebra, SciPy, the smoother and finite differences."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation as Scipy
from support import compilations, sample

import rotjax as rj

CONVERGED, STEP_LIMIT, RANK_DEFICIENT, NON_FINITE = rj.SolverStatus

each_solver = pytest.mark.parametrize(
    "linear_solver", ["auto", pytest.param("cg", marks=pytest.mark.slow)]
)


def difference(a, b, mix, z):
    return (mix * (b - a)[None]).sum(1) - z


def springs(seed, count, extra):
    """A linear problem on 2-vectors, and its dense matrix and target."""
    rng = np.random.default_rng(seed)
    i = np.r_[np.arange(count - 1), rng.integers(count, size=extra)]
    j = np.r_[np.arange(1, count), rng.integers(count, size=extra)]
    mix, z = np.eye(2) + 0.2 * rng.normal(size=(len(i), 2, 2)), rng.normal(size=(len(i), 2))
    return i, j, mix, z


def dense(i, j, mix, count):
    incidence = np.eye(count)[j] - np.eye(count)[i]
    return np.einsum("en,emk->emnk", incidence, mix).reshape(-1, 2 * count)


def solve_springs(i, j, mix, z, start, fixed=(0,), weights=None, **options):
    factors = rj.Factors(difference, [("x", i), ("x", j)], (mix, z), weights=weights)
    return rj.solve_factors([factors], {"x": start}, {"x": fixed}, **options)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_linear_problems_match_dense_algebra_and_compile_once(dtype, atol):
    for seed, count in enumerate([30, 7, 90, 41]):
        i, j, mix, z = springs(seed, count, extra=10 * seed)
        start, weights = np.ones((count, 2), dtype), np.linspace(0.5, 2, len(i))
        data = mix.astype(dtype), z.astype(dtype)
        with compilations() as compiled:
            fit = solve_springs(i, j, *data, start, fixed=[0, -1], weights=weights)
            blocks, whole = fit.marginal("x", [[0, 3, 5]]), fit.covariance()
        assert not seed or not compiled
        roots, matrix = np.repeat(weights**0.5, 2), dense(i, j, mix, count)
        target = roots * (z.ravel() - matrix.sum(1))
        inner = roots[:, None] * matrix[:, 2:-2]
        x, (squares,), *_ = np.linalg.lstsq(inner, target)
        covariance = np.pad(np.linalg.inv(inner.T @ inner), 2)
        assert fit.converged and fit.value["x"].dtype == fit.cost.dtype == blocks.dtype == dtype
        assert fit.cost == pytest.approx(squares / 2, rel=atol)
        np.testing.assert_allclose(fit.value["x"], 1 + np.pad(x, 2).reshape(-1, 2), atol=atol)
        np.testing.assert_allclose(
            fit.residuals, matrix @ np.ravel(fit.value["x"]) - z.ravel(), atol=atol
        )
        np.testing.assert_allclose(whole, covariance, atol=atol)
        expected = [[covariance[k : k + 2, k : k + 2] for k in (0, 6, 10)]]
        np.testing.assert_allclose(blocks, expected, atol=atol)
    again = pickle.loads(pickle.dumps(fit))
    scaled = covariance * squares / (len(target) - len(x))
    np.testing.assert_allclose(again.covariance(rescale=True), scaled, atol=atol)


def test_a_graph_that_would_fill_in_is_solved_to_the_same_optimum():
    count = 6000
    i, j, mix, z = springs(0, count, extra=5 * count)
    fit = solve_springs(i, j, mix, z, np.zeros((count, 2)))
    x = np.asarray(fit.value["x"])
    pulls = np.einsum("emk,em->ek", mix, np.einsum("emk,ek->em", mix, x[j] - x[i]) - z)
    gradient = np.zeros_like(x)
    np.add.at(gradient, j, pulls)
    np.add.at(gradient, i, -pulls)
    assert fit.converged and np.abs(gradient[1:]).max() < 1e-5
    with pytest.raises(ValueError, match="marginal"):
        fit.covariance()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_statuses_on_the_host(dtype):
    i, j, *data = springs(1, 200, extra=50)
    mix, z = (x.astype(dtype) for x in data)
    solve = functools.partial(solve_springs, i, j, mix, start=np.zeros((200, 2), dtype))
    loose = solve(z, fixed=[])
    assert loose.status == RANK_DEFICIENT and np.isinf(loose.marginal("x", 3)).all()
    assert loose.cost == pytest.approx(float(solve(z).cost), rel=1e-4)
    assert solve(z, start=np.zeros((201, 2), dtype)).status == RANK_DEFICIENT
    assert solve(z, max_steps=0).status == STEP_LIMIT
    z[7] = np.nan
    assert solve(z).status == NON_FINITE


@each_solver
def test_mapped_problems_with_traced_indices_have_their_own_statuses(linear_solver):
    i, j, mix, z = springs(2, 12, extra=4)
    js, zs, weights = np.tile(j, (5, 1)), np.tile(z, (5, 1, 1)), np.ones((5, len(i)))
    weights[1, (i == 4) | (j == 4) | (i == 5) | (j == 5)] = 0
    weights[1, 4], zs[2, 0], js[3, 0], weights[4, 0] = 1, np.nan, 12, -1

    def solve(j, z, weights):
        start = np.zeros((12, 2))
        return solve_springs(i, j, mix, z, start, weights=weights, linear_solver=linear_solver)

    fit, matrix = jax.vmap(solve)(js, zs, weights), dense(i, j, mix, 12)[:, 2:]
    assert fit.status.tolist() == [CONVERGED, RANK_DEFICIENT, *[NON_FINITE] * 3]
    expected = np.linalg.lstsq(matrix, z.ravel())[0]
    np.testing.assert_allclose(fit.value["x"][0, 1:].ravel(), expected, atol=1e-7)
    blocks = fit.marginal("x", 1)
    np.testing.assert_allclose(blocks[0], np.linalg.inv(matrix.T @ matrix)[:2, :2], atol=1e-9)
    assert np.isinf(blocks[1]).all() and np.isnan(blocks[2]).all()


def seen(attitude, offset, body, world):
    return attitude @ body + offset - world


@pytest.mark.parametrize(
    ("loss", "kind"),
    [("cauchy", "Quaternion"), pytest.param("huber", "EulerAngles", marks=pytest.mark.slow)],
)
def test_a_loss_acts_on_the_whole_residual(loss, kind):
    rng, index = np.random.default_rng(0), np.arange(24) % 3
    truth, body = Scipy.from_rotvec(rng.normal(0, 0.5, (3, 3))), rng.normal(size=(24, 3))
    world = truth[index].apply(body) + 0.3 + rng.normal(0, 0.05, (24, 3))
    world[:2] += 2

    def lengths(p):
        errors = Scipy.from_rotvec(p[:9].reshape(3, 3))[index].apply(body) + p[9:] - world
        return np.linalg.norm(errors, axis=1)

    def cost(p):
        s = lengths(p) / 0.1
        return 0.005 * (np.log1p(s**2) if loss == "cauchy" else np.where(s < 1, s**2, 2 * s - 1))

    guess = np.r_[truth.as_rotvec().ravel(), [0.3] * 3]
    theirs = scipy.optimize.minimize(lambda p: cost(p).sum(), guess, jac="3-point", tol=1e-10)
    start = rj.identity(3) if kind == "Quaternion" else rj.EulerAngles(np.zeros((3, 3)), "ZXZ")
    on = [("attitude", index), ("offset", 0)]
    factors = rj.Factors(seen, on, (body, world), loss, loss_scale=0.1)
    fit = rj.solve_factors([factors], {"attitude": start, "offset": np.zeros((1, 3))})
    assert fit.converged and fit.cost == pytest.approx(theirs.fun, rel=1e-9)
    assert type(fit.value["attitude"]) is type(start)
    np.testing.assert_allclose(fit.value["attitude"].log().ravel(), theirs.x[:9], atol=1e-6)


@each_solver
def test_implicit_gradients_match_differences(linear_solver):
    rng, (i, j, *_) = np.random.default_rng(3), springs(3, 6, extra=5)
    angles = rng.normal(0, 0.4, 6)
    point = {
        "z": np.sin(angles[j] - angles[i]) + rng.normal(0, 0.1, len(i)),
        "weights": rng.uniform(0.5, 2, len(i)),
        "anchor": np.array(0.1),
        "gain": np.array(1.1),
        "scale": np.array(0.2),
    }

    @jax.jit
    @jax.value_and_grad
    def score(p):
        def residual(a, b, z):
            return p["gain"] * jnp.sin(b - a) - z

        on, options = [("x", i), ("x", j)], {"loss_scale": p["scale"], "weights": p["weights"]}
        fit = rj.solve_factors(
            [rj.Factors(residual, on, (p["z"],), "cauchy", **options)],
            {"x": angles - angles[0] + p["anchor"]},
            {"x": [0]},
            tolerance=1e-13,
            linear_solver=linear_solver,
        )
        return fit.value["x"][3] + fit.cost + 0.1 * fit.marginal("x", 4)[0, 0]

    _, gradient = score(point)
    for name, value in point.items():
        move = 1e-5 * rng.normal(size=value.shape)
        ahead, behind = (score(point | {name: value + sign * move})[0] for sign in (1, -1))
        change = (gradient[name] * move).sum()
        assert change == pytest.approx(float(ahead - behind) / 2, rel=1e-5), name


@pytest.mark.slow
def test_agrees_with_the_kalman_smoother():
    rng, rows, dt, white, walk, std = np.random.default_rng(0), 2000, 0.1, 1e-4, 1e-6, 1e-4
    rates = 0.02 * np.sin(np.outer(np.arange(rows) * dt, [0.1, 0.07, 0.05]))
    truth = rj.integrate_gyro(rj.identity(), rates, dt)
    gyro = rates + 2e-4 + white / dt**0.5 * rng.normal(size=rates.shape)
    stars = truth.retract(std * rng.normal(size=rates.shape))
    mekf = rj.AttitudeFilter(rj.Gyro(white, walk), {"star": rj.AttitudeSensor(std)})
    track = mekf.smooth(mekf.init(rj.identity(), 1e-3, 1e-3), gyro, {"star": stars}, dt)

    def turn(a, b, before, after, rate):
        drift = (after - before) / (walk * dt**0.5)
        return (a.local(b) - (rate - (before + after) / 2) * dt) / (white * dt**0.5), drift

    k = np.arange(rows)
    factors = [
        rj.Factors(turn, [("r", k), ("r", k + 1), ("bias", k), ("bias", k + 1)], (gyro,)),
        rj.Factors(lambda r, star: r.local(star) / std, [("r", k + 1)], (stars,)),
        rj.Factors(lambda r, bias: (r.log() / 1e-3, bias / 1e-3), [("r", 0), ("bias", 0)]),
    ]
    start = {"r": rj.concatenate([rj.identity(), stars]), "bias": np.zeros((rows + 1, 3))}
    fit = rj.solve_factors(factors, start)
    assert fit.converged
    np.testing.assert_allclose(track.attitude.local(fit.value["r"][1:]), 0, atol=std / 500)
    np.testing.assert_allclose(track.bias, fit.value["bias"][1:], atol=std / 500)
    at = np.array([0, 700, rows - 1])
    for name, block in ("r", slice(3)), ("bias", slice(3, 6)):
        theirs = np.asarray(track.covariance)[at, block, block]
        np.testing.assert_allclose(fit.marginal(name, at + 1), theirs, atol=theirs.max() / 1000)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"on": [("y", [0, 1])]}, ValueError, "no variable 'y'"),
        ({"on": [("x", [0, 3])]}, IndexError, "no index 3"),
        ({"on": [("x", [0.0, 1.0])]}, TypeError, "integers"),
        ({"on": ("x", [0, 1])}, TypeError, "pairs"),
        ({"data": (np.ones(3),)}, ValueError, "N rows"),
        ({"data": np.ones(2)}, TypeError, "tuple"),
        ({"weights": [1, -1]}, ValueError, "not negative"),
        ({"loss": "l1"}, ValueError, "loss must"),
        ({"residual": lambda x, z: x}, TypeError, "local"),
        ({"start": rj.identity()}, ValueError, "leading axis"),
        ({"fixed": {"x": [True, False, False]}}, TypeError, "integers"),
    ],
)
def test_bad_input_is_named(change, error, message):
    given = {"residual": lambda x, z: x.log() - z, "on": [("x", [0, 1])], "data": (np.ones(2),)}
    given |= change
    start, fixed = given.pop("start", sample(0, (3,))[0]), given.pop("fixed", None)
    with pytest.raises(error, match=message):
        rj.solve_factors([rj.Factors(**given)], {"x": start}, fixed)
