"""Least squares against SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close

import rotjax as rj

TURN = Scipy.from_rotvec([0, 0, 0.5])
TIMES = np.linspace(0, 2, 15)
READINGS = 2 * np.exp(-1.3 * TIMES) + 0.1 * np.sin(40 * TIMES) + 3 * (TIMES == 1)


def misfit(r, body, world):
    return r @ body - world


def decay(x, readings, numpy=jnp):
    return x[0] * numpy.exp(x[1] * TIMES) - readings


def by_scipy(readings, loss="linear"):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
    return scipy.optimize.least_squares(
        decay, [2, -1], args=(readings, np), loss=loss, f_scale=0.2, **tight
    )


@pytest.mark.parametrize(("method", "dtype"), [("lm", np.float32), ("gn", np.float64)])
def test_each_mapped_problem_has_its_own_status(method, dtype):
    starts = [[0, 0, 0], [0.3, 0, 0], [0, -1, 0], [0, 0, 2], [0, 0, 0], [0, 0, 0]]
    body = np.tile(np.eye(3)[:2], (6, 1, 1))
    body[4], body[5, 0] = [[0.3, 0.5, 0.7], [0.6, 1, 1.4]], np.nan
    data = body.astype(dtype), (body @ TURN.as_matrix().T).astype(dtype)
    solve = jax.vmap(lambda x0, *args: rj.least_squares(misfit, x0, args, method))
    starts = rj.Quaternion(Scipy.from_rotvec(starts).as_quat(scalar_first=True).astype(dtype))
    fit = solve(starts, *data)
    assert fit.status.tolist() == [0, 0, 0, 0, rj.SolverStatus.RANK_DEFICIENT, 3]
    assert fit.converged.tolist() == [True] * 4 + [False] * 2 and "Try" in fit.message
    assert fit.value.dtype == fit.cost.dtype == dtype
    assert_close(fit.value.params[:4], [TURN.as_quat(scalar_first=True)] * 4)
    assert_close(fit.covariance()[0], np.diag([1, 1, 0.5]))
    assert np.isinf(fit.covariance()[4]).all()


def test_program_size_and_traces_do_not_grow():
    calls = []

    def counted(r, *data):
        calls.append(None)
        return misfit(r, *data)

    def lines(count):
        solve = jax.make_jaxpr(lambda *args: rj.least_squares(counted, rj.identity(), args))
        return str(solve(np.ones((count, 3)), np.ones((count, 3)))).count(" = ")

    assert lines(10) == pytest.approx(lines(10_000), rel=0.02)
    traced = len(calls)
    lines(10)
    assert len(calls) == traced


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_fit_and_its_gradient_through_a_closure(loss):
    def rate(readings):
        fit = rj.least_squares(lambda x: decay(x, readings), np.ones(2), loss=loss, loss_scale=0.2)
        return fit.value[1], fit

    (_, fit), gradient = jax.jit(jax.value_and_grad(rate, has_aux=True))(READINGS)
    theirs = by_scipy(READINGS, loss)
    assert fit.converged and fit.cost == pytest.approx(theirs.cost)
    np.testing.assert_allclose(fit.value, theirs.x, rtol=1e-7)
    move = 1e-3 * np.cos(5 * TIMES)
    ahead, behind = (by_scipy(READINGS + sign * move, loss).x[1] for sign in (1, -1))
    assert gradient @ move == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_step_limit_and_scaled_covariance():
    fit, theirs = rj.least_squares(decay, np.ones(2), (READINGS,)), by_scipy(READINGS)
    expected = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / 13
    np.testing.assert_allclose(fit.covariance(rescale=True), expected, rtol=1e-6)
    cut = rj.least_squares(decay, np.ones(2), (READINGS,), max_steps=2)
    assert cut.status == rj.SolverStatus.STEP_LIMIT and cut.steps == 2
    assert "max_steps" in cut.message


def test_a_tree_that_starts_at_gimbal_lock():
    def residual(x):
        return x["gain"] * x["r"].as_matrix() - 3 * Scipy.from_rotvec([0, 0.7, 0]).as_matrix()

    fit = rj.least_squares(residual, {"r": rj.EulerAngles([0.0, 0, 0], "ZXZ"), "gain": 1})
    assert fit.converged and type(fit.value["r"]) is rj.EulerAngles
    assert_close(fit.value["r"].params, [np.pi / 2, 0.7, -np.pi / 2])
    assert_close(fit.value["gain"], 3)


def test_a_saturating_curve_from_afar():
    x = np.array([1.0, 2, 3, 5, 7, 10])

    def curve(p):
        return p[0] * (1 - jnp.exp(-p[1] * x)) - 214 * (1 - np.exp(-0.55 * x))

    starts = np.r_[[[1, 1]], 10 ** np.random.default_rng(0).uniform([-1, -2], [4, 1], (40, 2))]
    fit = jax.vmap(lambda start: rj.least_squares(curve, start))(np.r_[starts, [[1, 60]]])
    np.testing.assert_allclose(fit.value[:-1], [[214, 0.55]] * len(starts))
    assert fit.converged[:-1].all() and fit.status[-1] != rj.SolverStatus.NON_FINITE


def test_a_problem_too_large_is_refused():
    with pytest.raises(ValueError, match=r"6,000 unknowns.*solve_factors"):
        rj.least_squares(lambda r: r[:-1].local(r[1:]), rj.identity(2000))


def test_bad_options_are_named():
    for options in ({"method": "newton"}, {"loss": "l1"}, {"loss_scale": 0}, {"max_steps": -1}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
            rj.least_squares(decay, np.ones(2), (READINGS,), **options)
