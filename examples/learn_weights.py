"""Learn how far to trust each of four sensors, by differentiating through `wahba` with optax.

Only the ratios of the weights move the attitude, so the noise is learnt up to a common factor.

    python examples/learn_weights.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial.transform import Rotation

import rotjax as rj

rj.configure()

TRUE_STD = np.array([0.01, 0.02, 0.04, 0.08])  # rad
SCENES = 2000


def simulate(random):
    attitude = Rotation.from_quat(random.normal(size=(SCENES, 4))).as_matrix()
    reference = random.normal(size=(SCENES, 4, 3))
    reference /= np.linalg.norm(reference, axis=-1, keepdims=True)
    body = reference @ attitude + TRUE_STD[:, None] * random.normal(size=reference.shape)
    return body, reference, attitude


def squared_error(log_std, body, reference, attitude):
    estimate = rj.wahba(body, reference, jnp.exp(log_std)).attitude
    return ((estimate.as_matrix() - attitude) ** 2).sum((1, 2)).mean() / 2  # rad², when small


def main():
    random, optimizer = np.random.default_rng(0), optax.adam(0.05)
    training, held_out = simulate(random), simulate(random)

    @jax.jit
    def step(log_std, state, scenes):
        error, gradient = jax.value_and_grad(squared_error)(log_std, *scenes)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(log_std, updates), state, jnp.rad2deg(jnp.sqrt(error))

    equal = learnt = jnp.zeros(4)
    state = optimizer.init(learnt)
    for _ in range(200):
        learnt, state, _ = step(learnt, state, training)
    for name, log_std in (("equal", equal), ("learnt", learnt), ("true", jnp.log(TRUE_STD))):
        ratios = np.exp(np.asarray(log_std) - float(log_std[0])).round(2)
        print(f"{name:7} noise ratios {ratios}: {step(log_std, state, held_out)[2]:.3f}° RMS")


if __name__ == "__main__":
    main()
