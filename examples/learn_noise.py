"""A small network learns each row's sensor noise through the filter's likelihood.

A star tracker reports how many stars it sees and how fast they move, but not its accuracy. The
network maps those to a standard deviation. It is trained with no ground truth, and then compared
with the best constant on another recording.

    python examples/learn_noise.py [plot.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import rotjax as rj

rj.configure()

ROWS, DT, GYRO_DENSITY, GUESS, HIDDEN = 3000, 0.2, 3e-4, 1e-3, 16
MEKF = rj.AttitudeFilter(rj.Gyro(GYRO_DENSITY), {"star": rj.AttitudeSensor(GUESS)})


def simulate(seed):
    """A recording (gyro, star readings, features), the true attitudes and the true noise."""
    rng, phase = np.random.default_rng(seed), DT * np.arange(ROWS)[:, None] / 20
    rates = 0.05 * np.sin(phase * [0.9, 1.3, 0.4] + rng.uniform(0, 6, 3)) ** 3
    stars, speed = rng.integers(3, 30, ROWS), np.linalg.norm(rates, axis=1)
    std = 1e-3 * (1 + (speed / 0.02) ** 2) * 3 / stars
    truth = rj.integrate_gyro(rj.identity(), rates, DT)
    gyro = rates + rng.normal(0, GYRO_DENSITY / DT**0.5, rates.shape)
    star = truth.retract(std[:, None] * rng.normal(size=rates.shape))
    return (gyro, star, np.column_stack([np.log(stars / 10), speed / 0.03 - 1])), truth, std


def network(weights, features):
    hidden = jnp.tanh(features @ weights["in"] + weights["bias"])
    return GUESS * jnp.exp(hidden @ weights["out"] + weights["level"])


def run(weights, gyro, star, features):
    readings = {"star": rj.Reading(star, std=network(weights, features))}
    return MEKF.run(MEKF.init(rj.identity(), 0.01, 0.0), gyro, readings, DT)


@jax.jit
@jax.grad
def gradient(weights, recording):
    return -run(weights, *recording).log_likelihood / ROWS


def train(weights, recording, steps=300):
    optimizer = optax.adam(0.03)
    state, update = optimizer.init(weights), jax.jit(optimizer.update)
    for _ in trange(steps, disable=None):
        change, state = update(gradient(weights, recording), state)
        weights = optax.apply_updates(weights, change)
    return weights


def main(path="learn_noise.png"):
    (training, *_), (held_out, truth, true_std) = simulate(0), simulate(1)
    zero, first = np.zeros(HIDDEN), np.random.default_rng(2).normal(size=(2, HIDDEN))
    start = {"in": first, "bias": zero, "out": zero, "level": np.zeros(())}
    # With no hidden activity the network is a constant, and only its level can learn.
    starts = {"best constant": start | {"in": 0 * first}, "network": start}

    figure, (noise, errors) = plt.subplots(2, figsize=(8, 5), layout="constrained")
    for name, weights in starts.items():
        weights = train(weights, training)
        track = run(weights, *held_out)
        error = 1e3 * np.asarray(track.attitude.angle_to(truth))
        rms, likelihood = np.sqrt(np.mean(error**2)), track.log_likelihood / ROWS
        print(f"{name:14} {rms:.3f} mrad RMS, log-likelihood {likelihood:.2f} a row")
        noise.loglog(1e3 * true_std, 1e3 * network(weights, held_out[2]), ".", ms=2, label=name)
        errors.plot(DT * np.arange(ROWS), error, linewidth=0.6)
    noise.axline((1, 1), (2, 2), color="black", linewidth=0.6)
    noise.set(xlabel="true noise (mrad)", ylabel="learnt noise (mrad)")
    noise.legend(markerscale=5)
    errors.set(xlabel="time (s)", ylabel="attitude error (mrad)")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
