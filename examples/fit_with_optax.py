"""Fit rotations with an ordinary optax loop. The representation does not change the path.

python examples/fit_with_optax.py
"""

import jax
import numpy as np
import optax

import rotjax as rj

rj.configure()

BODY = np.random.default_rng(0).normal(size=(20, 3))
TRUTH = rj.Quaternion([0.3, 0.6, -0.7, 0.2])
WORLD = TRUTH @ BODY
OPTIMIZER = rj.on_manifold(optax.adam(optax.cosine_decay_schedule(0.1, 200)))


def loss(rotations):
    return sum(((r @ BODY - WORLD) ** 2).mean() for r in rotations.values())


@jax.jit
def step(rotations, state):
    updates, state = OPTIMIZER.update(jax.grad(loss)(rotations), state, rotations)
    return optax.apply_updates(rotations, updates), state


def main():
    rotations = {"quaternion": rj.Quaternion([1, 0, 0, 0]), "MRP": rj.MRP([0, 0, 0])}
    state = OPTIMIZER.init(rotations)
    for count in range(201):
        if count % 40 == 0:
            errors = (f"{k} {r.angle_to(TRUTH, degrees=True):8.4f}°" for k, r in rotations.items())
            print(f"step {count:3}:", *errors, sep="  ")
        rotations, state = step(rotations, state)


if __name__ == "__main__":
    main()
