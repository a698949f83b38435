"""The attitude filter against a textbook one, chi-square statistics and closed forms."""

import flight as case
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2
from support import assert_close, compilations, each_dtype

import rotjax as rj

MEKF = case.make_filter()


def rows(data, index):
    return jax.tree.map(lambda leaf: leaf[index], (data.gyro, data.readings, data.dt))


def test_agrees_with_a_textbook_filter():
    data = case.flight()
    track = case.run(MEKF, data)
    matrices, biases, covariances, nis, likelihoods = map(
        np.array, zip(*case.textbook(data), strict=True)
    )
    # The two differ at second order in errors of 1e-3, so by a thousandth of a sigma.
    sigmas = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    np.testing.assert_allclose(track.attitude.as_matrix(), matrices, atol=2e-6)
    np.testing.assert_allclose((track.bias - biases) / sigmas[:, 3:], 0, atol=0.01)
    scales = sigmas[:, :, None] * sigmas[:, None]
    np.testing.assert_allclose((track.covariance - covariances) / scales, 0, atol=0.01)
    np.testing.assert_allclose(np.nansum(list(track.nis.values()), 0), nis, rtol=0.02, atol=0.02)
    assert track.log_likelihood == pytest.approx(likelihoods.sum(), abs=0.1)


@each_dtype
def test_nees_and_nis_lie_within_chi_square_bounds(dtype):
    data = case.flight(slice(None), dtype)
    track = case.run(MEKF, data)
    assert {x.dtype for x in (track.attitude, track.bias, track.covariance)} == {np.dtype(dtype)}
    checks = [(case.nees(track, data)[:, row], 6) for row in (0, 29, -1)]
    checks += [(np.asarray(track.nis["sun"]), 2), (np.asarray(track.nis["star"])[:, ::3], 3)]
    for values, freedom in checks:
        low, high = chi2.interval(0.999, freedom * values.size)
        assert low < values.sum(dtype=float) < high
    single = case.run(MEKF, case.flight(7, dtype))
    assert_close(track.attitude.params[7], single.attitude.params)


def test_chunks_rows_and_one_run_give_the_same_track():
    data = case.flight()
    whole = case.run(MEKF, data)
    stepped = chunked = MEKF.init(data.guess, case.ATTITUDE_STD, case.BIAS_STD)
    total = 0
    for k in range(case.ROWS):
        stepped = MEKF.step(stepped, *rows(data, k))
    for part in (slice(0, 30), slice(30, None)):
        chunk = MEKF.run(chunked, *rows(data, part))
        chunked, total = chunk.final, total + chunk.log_likelihood
    for state in (stepped, chunked):
        assert_close(state.attitude.params, whole.final.attitude.params)
        assert_close(state.bias, np.asarray(whole.bias)[-1])
        np.testing.assert_allclose(state.covariance, np.asarray(whole.covariance)[-1], rtol=1e-9)
    assert total == pytest.approx(float(whole.log_likelihood), rel=1e-10)


@pytest.mark.parametrize("std", [1e-6, 0.0])
def test_float32_covariance_stays_positive_under_very_precise_readings(std):
    data = case.flight(dtype=np.float32)
    data.readings["star"].params[:] = np.nan  # so one axis stays 1e5 times less certain
    mekf = rj.AttitudeFilter(rj.Gyro(0.0, 0.0), MEKF.sensors | {"sun": rj.VectorSensor(std)})
    covariance = np.asarray(case.run(mekf, data, attitude_std=0.1, bias_std=0.0).covariance)
    np.testing.assert_array_equal(covariance, covariance.mT)
    assert (covariance[:, 3:] == 0).all()
    spectrum = np.linalg.eigvalsh(covariance[:, :3, :3].astype(float))
    assert (spectrum > 0).all()
    assert spectrum[:, 1].max() < 1e-7
    assert spectrum[0, 2] == pytest.approx(0.01, rel=1e-3)


def test_a_gyro_gap_widens_the_covariance_and_the_track_recovers():
    data = case.flight()
    for stream in (data.gyro, data.readings["sun"][0], data.readings["star"].params):
        stream[20:25] = np.nan
    track = case.run(MEKF, data)
    sigmas = np.sqrt(np.trace(np.asarray(track.covariance)[:, :3, :3], axis1=1, axis2=2))
    error = np.linalg.norm(case.errors(track, data)[:, :3], axis=1)
    assert sigmas[24] > 100 * sigmas[19]
    assert (error < 3 * sigmas)[:25].all()
    assert error[40:].max() < 1e-3
    assert np.abs(case.errors(track, data)[-1, 3:]).max() < 5e-4


def test_without_readings_it_integrates_and_keeps_finite_gradients():
    missing = np.full((100, 3), np.nan)
    gyro = np.tile([0, 0, 0.5], (100, 1))

    def loss(mekf, gyro, measured):
        state = mekf.init(rj.identity(), 0.01, 0.001)
        track = mekf.run(state, gyro, {"sun": (measured, case.REFERENCE)}, dt=0.01)
        return track.log_likelihood + track.final.attitude.log()[2], track

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    (by_noise, by_gyro, by_reading), track = gradient(MEKF, gyro, missing)
    assert_close(track.final.attitude.log(), [0, 0, 0.5])
    assert track.log_likelihood == 0
    assert np.isnan(track.nis["sun"]).all()
    assert (np.diff(np.trace(track.covariance, axis1=1, axis2=2)) > 0).all()
    assert_close(by_gyro, np.tile([0, 0, 0.01], (100, 1)))
    assert all((leaf == 0).all() for leaf in jax.tree.leaves((by_noise, by_reading)))


@pytest.mark.parametrize("rate", [10, 1000])
def test_angle_random_walk_does_not_depend_on_the_rate(rate):
    density = rj.noise_density_from_arw(0.3)
    assert density == pytest.approx(8.72665e-5, rel=1e-6)
    mekf = rj.AttitudeFilter(rj.Gyro(density * np.array([1.0, 2, 3])), {})
    final = mekf.run(
        mekf.init(rj.exp([1, 2, 0]), 0, 0), np.zeros((100 * rate, 3)), {}, 1 / rate
    ).final
    np.testing.assert_allclose(np.degrees(np.diag(final.covariance)[:3] ** 0.5), [0.05, 0.1, 0.15])


def test_data_sheet_units():
    assert rj.noise_density_from_asd(0.005) == pytest.approx(float(rj.noise_density_from_arw(0.3)))
    assert rj.bias_walk_from_rrw(1.0) == pytest.approx(np.radians(1) / 3600**1.5)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_a_vector_sensor_works_in_any_unit(unit):
    data = case.flight(dtype=np.float32)
    expected = case.run(MEKF, data)
    data.readings["sun"] = tuple(vector * np.float32(unit) for vector in data.readings["sun"])
    sensors = MEKF.sensors | {"sun": rj.VectorSensor(case.SUN_STD * unit)}
    track = case.run(rj.AttitudeFilter(MEKF.gyro, sensors), data)
    assert_close(track.attitude.params, expected.attitude.params)


def test_a_wrong_value_raises_or_under_jit_spoils_only_its_own_stream():
    data = case.flight(slice(None), np.float32)
    data.dt[1, 5] = -0.1
    data.readings["sun"][0][2, 9] = 0
    with pytest.raises(ValueError, match="dt must be finite and not negative"):
        case.run(MEKF, data)
    data.dt[1, 5] = 0.1
    with pytest.raises(ValueError, match=r"readings\['sun'\], a measured vector is zero"):
        case.run(MEKF, data)
    data = jax.tree.map(lambda leaf: leaf[:4], data)
    data.dt[1, 5] = -0.1
    stds = np.array([1, 1, 1, -1], np.float32) * case.BIAS_STD
    final = jax.jit(jax.vmap(lambda data, std: case.run(MEKF, data, bias_std=std).final))(
        data, stds
    )
    assert np.isnan(final.attitude.params).any(axis=1).tolist() == [False, True, True, True]


def test_program_size_does_not_grow_with_the_rows():
    state = MEKF.init(rj.identity(), 0.1, 0.1)

    def size(length):
        gyro = jax.ShapeDtypeStruct((length, 3), float)
        return str(jax.make_jaxpr(lambda g: MEKF.run(state, g, {"sun": (g, g)}, 0.1))(gyro)).count(
            "\n"
        )

    assert size(100_000) == pytest.approx(size(100), rel=0.02)


def test_new_values_of_the_same_shape_compile_nothing():
    def go(std):
        sensors = {"rest": rj.Sensor(lambda state: state.bias, std)}
        mekf = rj.AttitudeFilter(rj.Gyro(std), sensors)
        with compilations() as compiled:
            mekf.step(mekf.init(rj.identity(), std, std), np.ones(3), {"rest": np.ones(3)}, std)
        return compiled

    assert go(0.1)
    assert not go(0.2)


STATE = MEKF.init(rj.identity(), 0.1, 0.1)
GYRO = jnp.zeros((5, 3))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rj.Gyro(-1e-3), ValueError, "noise_density must be finite and not negative"),
        (lambda: rj.VectorSensor([1, 2]), ValueError, "std must be a number"),
        (lambda: rj.HorizonSensor(0.1, "pitch"), ValueError, "axes must be one of 'roll'"),
        (lambda: rj.AttitudeSensor(0.1, np.eye(3)), TypeError, "mount must be of type Rotation"),
        (lambda: rj.AttitudeFilter(0.1, {}), TypeError, "gyro must be of type Gyro"),
        (lambda: case.make_filter(iterations=0), ValueError, "iterations must be an integer"),
        (lambda: MEKF.init(np.ones(4), 1, 1), TypeError, "attitude must be of type Rotation"),
        (lambda: MEKF.init(rj.identity(), -1, 1), ValueError, "attitude_std must be finite"),
        (lambda: MEKF.run(STATE, GYRO[0], {}, 0.1), ValueError, r"gyro must have shape \(..., N"),
        (lambda: MEKF.run(STATE, GYRO, {"moon": GYRO}, 0.1), ValueError, "'moon'.*sensors are"),
        (lambda: MEKF.run(STATE, GYRO, {"sun": GYRO}, 0.1), TypeError, "measured, reference"),
        (lambda: MEKF.run(STATE, GYRO, {"star": GYRO}, 0.1), TypeError, "of type Rotation"),
        (lambda: MEKF.run(STATE, GYRO, {}, np.ones(4)), ValueError, r"gyro \(5,\), dt \(4,\)"),
        (lambda: MEKF.run(STATE, GYRO[:1], {}, np.ones(4)), ValueError, "gyro has 1 rows, not 4"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
