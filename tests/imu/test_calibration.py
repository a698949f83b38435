"""calibrate_magnetometer on known iron, and beside an algebraic ellipsoid fit on real sweeps."""

import jax
import numpy as np
import pytest

import rotjax as rj

ROWS, OFFSET = 600, np.array([60.0, -75, 410])
IRON = np.array([[1.2, 0.1, -0.05], [0.1, 0.9, 0.08], [-0.05, 0.08, 1.0]])


def directions(lowest=-1.0, highest=1.0):
    rng = np.random.default_rng(0)
    z, angle = rng.uniform(lowest, highest, ROWS), rng.uniform(0, 2 * np.pi, ROWS)
    return np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]


def raw(field, noise=0.3):
    return np.float32(field @ IRON + OFFSET + np.random.default_rng(1).normal(0, noise, (ROWS, 3)))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3])
def test_finds_the_iron_among_outliers_and_missing_rows(unit):
    field = 48 * directions()
    mag = raw(field)
    mag[:60] += [25, 0, 15]
    mag[60:70] *= 30
    mag[70:90], mag[90:110, 1] = 0, np.nan
    fit = rj.calibrate_magnetometer(mag * np.float32(unit))
    assert fit.observable and fit.offset.dtype == np.float32
    np.testing.assert_allclose(fit.offset, OFFSET * unit, atol=0.3 * unit)
    size = np.cbrt(np.linalg.det(IRON))
    np.testing.assert_allclose(fit.matrix, np.linalg.inv(IRON) * size, atol=0.006)
    calibrated = np.asarray(fit.apply(mag * np.float32(unit))) / unit
    assert np.isnan(calibrated[70:110]).all()
    np.testing.assert_allclose(calibrated[110:], size * field[110:], atol=1.6)


def test_says_when_the_motion_does_not_settle_the_fit():
    ring, still = 48 * directions(0.8, 0.8), np.tile([20.0, 0, -44], (ROWS, 1))
    few = np.where(np.arange(ROWS)[:, None] < 9, raw(48 * directions()), np.nan)
    unsettled = [raw(ring), raw(ring, 0), raw(still), raw(still, 0), raw(48 * directions(0.9))]
    for mag in [*unsettled, few, few * np.nan]:
        fit = rj.calibrate_magnetometer(mag)
        assert not fit.observable and np.isfinite(fit.apply(OFFSET)).all()
    assert rj.calibrate_magnetometer(raw(48 * directions(-0.2))).observable


@pytest.mark.slow
def test_a_batch_fitted_to_a_strength_for_each_row_and_its_gradient():
    strength = np.linspace(22, 50, ROWS)
    field = strength[:, None] * directions()
    mag = np.float64(raw(field, 0.1))
    mag[3] = np.nan
    fit = rj.calibrate_magnetometer(mag, [strength, 1000 * strength])
    assert fit.observable.all()
    calibrated = np.asarray(fit.apply(mag))[:, 4:]
    np.testing.assert_allclose(calibrated / [[[1]], [[1000]]], [field[4:]] * 2, atol=0.5)

    change = np.random.default_rng(2).normal(size=(ROWS, 4))

    def moved(step):
        fit = rj.calibrate_magnetometer(mag + step * change[:, :3], strength + step * change[:, 3])
        return fit.apply(mag[0]).sum()

    both = jax.jit(jax.value_and_grad(moved))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-7)[0] - both(-1e-7)[0]) / 2e-7, rtol=1e-4)


@pytest.mark.slow
def test_is_as_tight_as_an_ellipsoid_fit_on_real_sweeps(data_dir):
    paths = sorted((data_dir / "magnetometer").glob("*.npz"))
    assert paths
    for path in paths:
        mag = np.float64(np.load(path)["raw_mag"])
        x, y, z = (points := mag - mag.mean(0)).T
        terms = np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z, 2 * points]
        solution = np.linalg.lstsq(terms, np.ones(len(mag)))[0]
        form = solution[[[0, 3, 4], [3, 1, 5], [4, 5, 2]],]
        centred = points + np.linalg.solve(form, solution[6:])
        theirs = np.sqrt(np.sum(centred @ form * centred, axis=1))
        fit = rj.calibrate_magnetometer(mag)
        ours = np.linalg.norm(fit.apply(mag), axis=1)
        assert fit.observable
        assert ours.std() / ours.mean() <= theirs.std() / theirs.mean()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3),), r"mag must have shape \(..., N, 3\)"),
        ((np.ones((0, 3)),), "at least one row"),
        ((np.full((5, 3), np.inf),), "mag must not be infinite"),
        ((np.ones((5, 3)), -1), "strength must be positive"),
        ((np.ones((5, 3)), np.ones(4)), "do not broadcast"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rj.calibrate_magnetometer(*arguments)
