"""The parallel smoother against a textbook one, the sequential one and the truth."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_objects as stored
from scipy.spatial.transform import Rotation as Scipy
from scipy.stats import norm
from support import compilations

import rotjax as rj


def cart_model(noise=(0.0, 0.3), **options):
    sensors = {"place": rj.Sensor(lambda x: x[0])}
    return rj.KalmanFilter(
        lambda x, push, dt: x + dt * jnp.stack([x[1], push]), np.array(noise), sensors, **options
    )


def cart_rows(rows):
    """Pushes, steps of which some are zero, and readings with their own noise and a long outage."""
    rng = np.random.default_rng(0)
    dt = rng.choice([0, 0.1, 0.3], rows)
    place, std = rng.normal(0, 3, rows), rng.uniform(0.5, 5, rows)
    place[::3] = place[200:500] = np.nan
    return rng.normal(size=rows), place, std, dt


def textbook(mean, covariance, noise, pushes, places, stds, dts):
    """Smoothed means and covariances, the NIS and the log-likelihood."""
    steps, nis, total = [], [], 0
    for push, place, std, dt in zip(pushes, places, stds, dts, strict=True):
        transition = np.array([[1, dt], [0, 1]])
        mean = prior = transition @ mean + [0, push * dt]
        covariance = wide = transition @ covariance @ transition.T + np.diag(noise) ** 2 * dt
        spread = wide[0, 0] + std**2
        nis.append((place - prior[0]) ** 2 / spread)
        if not np.isnan(place):
            total += norm.logpdf(place, prior[0], spread**0.5)
            mean = prior + wide[0] / spread * (place - prior[0])
            covariance = wide - np.outer(wide[0], wide[0]) / spread
        steps.append((mean, covariance, transition, prior, wide))
    smoothed = [(mean, covariance)]
    for (mean, covariance, *_), (*_, transition, prior, wide) in zip(
        steps[-2::-1], steps[:0:-1], strict=True
    ):
        gain = covariance @ transition.T @ np.linalg.pinv(wide, 1e-12)
        later, spread = smoothed[-1]
        smoothed.append(
            (mean + gain @ (later - prior), covariance + gain @ (spread - wide) @ gain.T)
        )
    return *map(np.array, zip(*smoothed[::-1], strict=True)), nis, total


def assert_same_track(track, expected, sigmas):
    """The means within so many stds, the stds within that share, and the forward pass alike."""
    assert np.all(track.converged)
    for ours, theirs in (track, expected), (track.final, expected.final):
        stds = [np.sqrt(np.diagonal(x.covariance, 0, -2, -1)) for x in (ours, theirs)]
        leaves = jax.tree.leaves(rj.local(theirs.mean, ours.mean))
        error = np.concatenate([np.reshape(x, (*stds[0].shape[:-1], -1)) for x in leaves], -1)
        assert (np.abs(error) <= sigmas * stds[1]).all()
        np.testing.assert_allclose(*stds, rtol=sigmas)
    for name, nis in expected.nis.items():
        np.testing.assert_allclose(np.sqrt(track.nis[name]), np.sqrt(nis), atol=sigmas)
    np.testing.assert_allclose(track.log_likelihood, expected.log_likelihood, rtol=1e-4)


@pytest.mark.parametrize(
    ("rows", "noise", "std"),
    [
        (4096, (0, 0.3), (2, 1)),
        (700, (0.1, 0.3), (0, 0)),
        (641, (0, 0), (0, 1)),
        (2, (0, 0), (0, 0)),
    ],
)
def test_a_linear_model_gets_the_textbook_smoother(rows, noise, std):
    cart, (pushes, places, stds, dts) = cart_model(np.float64(noise)), cart_rows(rows)
    state = cart.init(np.array([1.0, -1.0]), np.float64(std))
    track = cart.smooth(state, pushes, {"place": rj.Reading(places, stds)}, dts, parallel=True)
    expected = textbook([1, -1], np.diag(std) ** 2, noise, pushes, places, stds, dts)
    found = track.mean, track.covariance, track.nis["place"], track.log_likelihood
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(track.final.mean, expected[0][-1], atol=1e-7)
    assert track.converged and not np.any(track.rejected["place"])


def smooth_cart(rows, parallel=True, **options):
    cart, (pushes, places, stds, dts) = cart_model(**options), cart_rows(rows)
    readings = {"place": rj.Reading(places, stds)}
    return cart.smooth(cart.init(np.zeros(2), 1.0), pushes, readings, dts, parallel)


def test_a_similar_length_compiles_nothing():
    smooth_cart(600)
    with compilations() as compiled:
        assert smooth_cart(3001).mean.shape == (3001, 2)
    assert not compiled


def test_only_a_parallel_track_has_a_leaf_for_convergence():
    sequential, parallel = smooth_cart(5, False), smooth_cart(5)
    assert len(jax.tree.leaves(parallel)) == len(jax.tree.leaves(sequential)) + 1
    assert sequential.converged and pickle.loads(pickle.dumps(parallel)).converged
    assert smooth_cart(0).converged


def test_an_older_pickle_of_a_track_has_converged():
    old = pickle.loads((stored.FOLDER / "objects.pickle").read_bytes())
    assert old["Track"].converged and old["AttitudeTrack"].converged


def test_what_cannot_be_parallel_is_refused_by_name():
    with pytest.raises(ValueError, match="parallel=True cannot be used with a gate"):
        smooth_cart(5, gate=5.0)
    cart = cart_model()
    state = cart.init(np.zeros(2), 1.0)
    smooth = jax.jit(lambda pushes: cart.smooth(state, pushes, {}, 0.1, parallel=True))
    with pytest.raises(ValueError, match="needs to know the number of rows"):
        jax.export.export(smooth)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("t"), float))


@pytest.mark.slow
def test_a_stream_that_does_not_converge_is_reported():
    logistic = rj.KalmanFilter(lambda x, rate, dt: rate * x * (1 - x), 0.0, {})
    state = jax.vmap(logistic.init)(np.full(2, 0.3), np.zeros(2))
    calm_and_chaotic = np.repeat([[2.5], [3.9]], 16_000, axis=1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        track = logistic.smooth(state, calm_and_chaotic, {}, 1.0, parallel=True)
    assert track.converged.tolist() == [True, False]
    np.testing.assert_allclose(track.mean[0, 100:], 0.6)


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_are_those_of_the_sequential_smoother():
    rng = np.random.default_rng(0)
    pushes, readings = rng.normal(size=(2, 600))
    readings[100:400] = pushes[250:260] = np.nan

    def loss(values, parallel):
        drag, noise, std, start = values
        sensors = {"y": rj.Sensor(lambda x: x + 0.3 * jnp.sin(x), std)}
        model = rj.KalmanFilter(lambda x, u, dt: x + dt * (u - drag * jnp.tanh(x)), noise, sensors)
        track = model.smooth(model.init(start, 1.0), pushes, {"y": readings}, 0.01, parallel)
        return track.log_likelihood + (track.mean**2).sum() + track.covariance.sum()

    values = np.array([[0.2, 0.05, 2.0, 1.0], [0.5, 0.01, 5.0, -2.0]])
    found, expected = (
        jax.jit(jax.vmap(jax.grad(lambda x, parallel=parallel: loss(x, parallel))))(values)
        for parallel in (True, False)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_iterated_unscented_updates_agree_with_the_sequential_ones():
    rng = np.random.default_rng(0)
    truth = 2 + np.cumsum(rng.normal(0, 0.02, 1000))
    readings = {"cube": np.where(np.arange(1000) % 40, np.nan, truth**3 + rng.normal(0, 0.5, 1000))}
    sensors = {"cube": rj.Sensor(lambda x: x**3, 0.5)}
    model = rj.KalmanFilter(lambda x, *_: x, 0.02, sensors, iterations=3, method="unscented")
    args = model.init(np.float64(1), 1.0), None, readings, 1.0
    assert_same_track(model.smooth(*args, parallel=True), model.smooth(*args), 1e-3)


def tumbling(every=1, walk=1e-5, white=1e-3, error=0.1, gap=0, rows=32_000, dt=0.1):
    """Two vector sensors in float32, and a bias that winds dead reckoning through many turns."""
    rng, index = np.random.default_rng(0), np.arange(rows)
    rates = 0.3 * np.sin(dt * index[:, None] * [0.02, 0.05, 0.07] + [0, 1, 2]) + 0.1
    truth = rj.integrate_gyro(rj.identity(), rates, dt).as_scipy()
    bias = [0.02, -0.01, 0.015] + walk * dt**0.5 * rng.normal(size=(rows, 3)).cumsum(0)
    gyro = rates + bias + white / dt**0.5 * rng.normal(size=(rows, 3))
    gyro[index % 9000 >= 9000 - gap] = np.nan
    readings = {}
    for phase, (name, reference) in enumerate({"sun": [0.6, 0, 0.8], "field": [0, 1, 0]}.items()):
        measured = truth.inv().apply(reference) + rng.normal(0, 0.01, (rows, 3))
        measured[(index + phase * (every // 2)) % every > 0] = np.nan
        readings[name] = np.float32(measured), np.float32(reference)
    mekf = rj.AttitudeFilter(rj.Gyro(white, walk), dict.fromkeys(readings, rj.VectorSensor(0.01)))
    state = mekf.init(rj.exp(np.float32([0, error, 0])), error, 0.02)
    return mekf, (state, np.float32(gyro), readings, dt), truth, bias


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        {},
        {"every": 100, "walk": 1e-4},
        {"error": 2.5},
        {"gap": 500},
        {"walk": 0.0, "error": 0.0},
    ],
    ids=["dense", "sparse", "lost", "gaps", "exact"],
)
def test_a_long_float32_flight_agrees_with_the_sequential_smoother(case):
    mekf, args, *_ = tumbling(**case)
    track, expected = mekf.smooth(*args, parallel=True), mekf.smooth(*args)
    assert track.attitude.dtype == np.float32
    assert_same_track(track, expected, 0.2)
    assert (np.sum(track.attitude.params * expected.attitude.params, axis=-1) > 0).all()


@pytest.mark.slow
def test_float32_nees_is_consistent():
    mekf, args, truth, bias = tumbling(every=2, walk=1e-3)
    track = mekf.smooth(*args, parallel=True)
    ours = Scipy.from_quat(np.float64(track.attitude.params), scalar_first=True)
    error = np.hstack([(ours.inv() * truth).as_rotvec(), bias - np.float64(track.bias)])
    weighted = np.linalg.solve(np.float64(track.covariance), error[..., None])[..., 0]
    assert (error * weighted).sum(1).mean() == pytest.approx(6, abs=0.4)
