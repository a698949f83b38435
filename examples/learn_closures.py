"""Learn which loop closures to trust, by differentiating through `solve_factors` with optax.

A robot drives laps in a plane. Its place recogniser proposes closures, a third of them false, and
gives each two scores. A small model turns the scores into weights. It is trained only to make the
solved path match a surveyed one, so it is never told which closures are false.

    python examples/learn_closures.py [plot.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import rotjax as rj

rj.configure()

LAP, NODES, CLOSURES = 40, 120, 60
STD = np.array([0.03, 0.03, 0.02])  # m, m and rad, of odometry and of true closures


def relative(a, b):
    """The planar pose b = (x, y, heading) as seen from a."""
    (x, y, turn), c, s = b - a, jnp.cos(a[2]), jnp.sin(a[2])
    return jnp.stack([c * x + s * y, c * y - s * x, turn])


def residual(a, b, measured):
    error = relative(a, b) - measured
    return error.at[2].set(rj.wrap_angle(error[2])) / STD


def simulate(random):
    angle = 2 * np.pi / LAP * np.arange(NODES)
    radius = 6 + np.sin(3 * angle) + 0.01 * np.arange(NODES)
    truth = np.c_[radius * np.cos(angle), radius * np.sin(angle), angle + np.pi / 2]
    i, false = random.integers(NODES - LAP, size=CLOSURES), random.random(CLOSURES) < 1 / 3
    first, second = np.r_[np.arange(NODES - 1), i], np.r_[np.arange(1, NODES), i + LAP]
    measured = jax.vmap(relative)(truth[first], truth[second])
    measured += STD * random.normal(size=measured.shape)
    # A false closure takes another place for the one that was seen.
    second[-CLOSURES:] = np.minimum(i + LAP + false * random.integers(-7, -2, CLOSURES), NODES - 1)
    scores = random.normal(size=(CLOSURES, 2)) + np.where(false[:, None], [-2, 1.2], [2, -1.2])
    return {"truth": truth, "ends": (first, second), "measured": measured, "scores": scores}, false


def weigh(model, scores):
    return jnp.exp(4 * jax.nn.log_sigmoid(scores @ model[:2] + model[2]))


def path_error(model, drive):
    weights = jnp.concatenate([jnp.ones(NODES - 1), weigh(model, drive["scores"])])
    on = [("pose", index) for index in drive["ends"]]
    edges = rj.Factors(residual, on, (drive["measured"],), weights=weights)
    path = rj.solve_factors([edges], {"pose": drive["start"]}, {"pose": [0]}).value["pose"]
    return jnp.sqrt(((path - drive["truth"])[:, :2] ** 2).sum(1).mean()), path


def with_dead_reckoning(drive):
    poses = [drive["truth"][0]]
    for x, y, turn in np.asarray(drive["measured"])[: NODES - 1]:
        c, s = np.cos(poses[-1][2]), np.sin(poses[-1][2])
        poses.append(poses[-1] + [c * x - s * y, s * x + c * y, turn])
    return drive | {"start": np.array(poses)}


def main(path="learn_closures.png"):
    random, optimizer = np.random.default_rng(0), optax.adam(0.1)
    evaluate = jax.jit(jax.value_and_grad(path_error, has_aux=True))
    equal = model = jnp.zeros(3)
    state = optimizer.init(model)
    for _ in range(100):
        (error, _), gradient = evaluate(model, with_dead_reckoning(simulate(random)[0]))
        updates, state = optimizer.update(gradient / error, state)  # descends the log of the error
        model = optax.apply_updates(model, updates)

    drive, false = simulate(random)  # not trained on
    drive, weights = with_dead_reckoning(drive), np.asarray(weigh(model, drive["scores"]))
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    for axis, name, chosen in zip(axes, ("Equal", "Learnt"), (equal, model), strict=False):
        (error, solved), _ = evaluate(chosen, drive)
        print(title := f"{name} weights: {error:.2f} m RMS")
        axis.plot(*drive["truth"][:, :2].T, color="0.75", label="true")
        axis.plot(*solved[:, :2].T, label="solved")
        axis.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes[0].legend(loc="center")
    for name, which in ("true", ~false), ("false", false):
        print(f"median weight of the {name} closures: {np.median(weights[which]):.2g}")
        axes[2].semilogy(np.flatnonzero(which), weights[which], "o", label=name)
    axes[2].set(title="Learnt weights", xlabel="closure")
    axes[2].legend()
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
