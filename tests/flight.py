"""A simulated flight, and a plain textbook filter to hold ours against."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

ROWS = 60
REFERENCE = np.array([0.6, 0.0, 0.8])
MOUNT = Scipy.from_rotvec([0.4, -1.0, 0.3])
WHITE, WALK, SUN_STD, STAR_STD = 2e-4, 5e-5, 3e-4, np.array([1e-4, 2e-4, 8e-4])
ATTITUDE_STD, BIAS_STD = np.array([1e-3, 2e-3, 5e-4]), 3e-4


class Flight(NamedTuple):
    guess: rj.Rotation
    gyro: np.ndarray
    readings: dict
    dt: np.ndarray
    attitude: rj.Rotation
    bias: np.ndarray


def make_filter(**options):
    mount = rj.Rotation.from_scipy(MOUNT)
    sensors = {"sun": rj.VectorSensor(SUN_STD), "star": rj.AttitudeSensor(STAR_STD, mount)}
    return rj.AttitudeFilter(rj.Gyro(WHITE, WALK), sensors, **options)


@functools.cache
def fleet(runs=1000):
    """Tumbling bodies with uneven steps. The star tracker reads every third row."""
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.05, 0.3, ROWS)
    rates = rng.normal(0, 0.5, (runs, 1, 3)) + rng.normal(0, 0.1, (runs, ROWS, 3))

    @jax.jit
    def simulate(keys, rates, bias, error):
        start = rj.Rotation.random(keys[0], runs)
        truth = rj.integrate_gyro(start, rates, dt)
        gyro = rj.simulate_gyro(keys[1], rates, dt, WHITE, WALK, bias)
        sun = rj.simulate_vector_sensor(keys[2], truth, REFERENCE, SUN_STD)
        star = rj.simulate_attitude_sensor(keys[3], truth, STAR_STD, rj.Rotation.from_scipy(MOUNT))
        return start.retract(error), gyro, sun, star, truth

    draws = rng.normal(0, BIAS_STD, (runs, 3)), rng.normal(0, ATTITUDE_STD, (runs, 3))
    keys = jax.random.split(jax.random.key(0), 4)
    guess, gyro, sun, star, truth = jax.tree.map(np.array, simulate(keys, rates, *draws))
    star.params[:, np.arange(ROWS) % 3 > 0] = np.nan
    references = np.broadcast_to(REFERENCE, sun.shape)
    readings = {"sun": (sun, references), "star": star}
    return Flight(guess, gyro.readings, readings, np.tile(dt, (runs, 1)), truth, gyro.bias)


def flight(index=0, dtype=np.float64):
    """One run of the fleet, or a slice of it, as writable NumPy arrays."""
    return jax.tree.map(lambda leaf: leaf[index].astype(dtype), fleet())


def run(mekf, data, method="run", attitude_std=ATTITUDE_STD, bias_std=BIAS_STD):
    state = mekf.init(data.guess, attitude_std, bias_std)
    return getattr(mekf, method)(state, data.gyro, data.readings, dt=data.dt)


def errors(track, data):
    """Truth minus estimate (..., T, 6), in float64."""
    turn = track.attitude.astype(np.float64).local(data.attitude.astype(np.float64))
    return np.concatenate([turn, data.bias - np.asarray(track.bias, float)], axis=-1)


def nees(track, data):
    error = errors(track, data)
    weighted = np.linalg.solve(np.asarray(track.covariance, float), error[..., None])
    return np.einsum("...i,...i", error, weighted[..., 0])


def _skew(v):
    return np.cross(np.eye(3), v)


def textbook(data):
    """Body-frame error, Van Loan discretisation, Joseph form. Yields each row's results."""
    attitude, bias = data.guess.as_scipy(), np.zeros(3)
    covariance = np.diag([*ATTITUDE_STD**2, *[BIAS_STD**2] * 3])
    stars = np.asarray(data.readings["star"].params)
    for gyro, dt, sun, star in zip(data.gyro, data.dt, data.readings["sun"][0], stars, strict=True):
        drift = np.block([[-_skew(gyro - bias), -np.eye(3)], [np.zeros((3, 6))]])
        densities = np.diag([WHITE**2] * 3 + [WALK**2] * 3)
        blocks = expm(dt * np.block([[-drift, densities], [np.zeros((6, 6)), drift.T]]))
        transition = blocks[6:, 6:].T
        covariance = transition @ covariance @ transition.T + transition @ blocks[:6, 6:]
        attitude = attitude * Scipy.from_rotvec((gyro - bias) * dt)

        expected = attitude.inv().apply(REFERENCE)
        residual, rows, variances = sun - expected, _skew(expected), [SUN_STD**2] * 3
        if not np.isnan(star).any():
            turn = (attitude * MOUNT).inv() * Scipy.from_quat(star, scalar_first=True)
            residual = np.concatenate([residual, turn.as_rotvec()])
            rows, variances = np.vstack([rows, MOUNT.as_matrix().T]), [*variances, *STAR_STD**2]
        rows, noise = np.hstack([rows, 0 * rows]), np.diag(variances)
        spread = rows @ covariance @ rows.T + noise
        gain = covariance @ rows.T @ np.linalg.inv(spread)
        keep = np.eye(6) - gain @ rows
        covariance = keep @ covariance @ keep.T + gain @ noise @ gain.T
        step = gain @ residual
        attitude, bias = attitude * Scipy.from_rotvec(step[:3]), bias + step[3:]

        nis = residual @ np.linalg.solve(spread, residual)
        # Less the density along the vector, which tells nothing of its direction.
        log_scale = np.linalg.slogdet(2 * np.pi * spread)[1] - np.log(2 * np.pi * SUN_STD**2)
        yield attitude.as_matrix(), bias, covariance, nis, -(nis + log_scale) / 2
