"""Is the filter's covariance honest? Simulate and filter 100,000 satellites, over all devices.

Each device simulates and filters its own share, and only sums come back, so the memory is that
of one batch. With no accelerator, the CPU is split into two virtual devices.

    python examples/monte_carlo.py [plot.png] [satellites]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

import rotjax as rj

rj.configure()

ROWS, DT, PER_DEVICE = 100, 0.5, 1000
SUN, SUN_STD, STAR_STD = (0.6, 0.0, 0.8), 2e-3, 1e-3
WHITE, WALK, ATTITUDE_STD, BIAS_STD = 1e-4, 1e-5, 5e-3, 1e-3


def fly(key):
    """One satellite: for each row, its squared errors over their variances (T, 6), and the NIS."""
    keys = jax.random.split(key, 5)
    spin, bias, error = jax.random.normal(keys[0], (3, 3))
    start = rj.random(keys[1])
    truth = start.retract(0.05 * spin * DT * jnp.arange(1, ROWS + 1)[:, None])
    rates = jnp.tile(0.05 * spin, (ROWS, 1))
    gyro = rj.simulate_gyro(keys[2], rates, DT, WHITE, WALK, BIAS_STD * bias)
    readings = {
        "sun": (rj.simulate_vector_sensor(keys[3], truth, SUN, SUN_STD), SUN),
        "star": rj.simulate_attitude_sensor(keys[4], truth, STAR_STD),
    }
    sensors = {"sun": rj.VectorSensor(SUN_STD), "star": rj.AttitudeSensor(STAR_STD)}
    mekf = rj.AttitudeFilter(rj.Gyro(WHITE, WALK), sensors)
    state = mekf.init(start.retract(ATTITUDE_STD * error), ATTITUDE_STD, BIAS_STD)
    track = mekf.run(state, gyro.readings, readings, dt=DT)
    errors = jnp.concatenate([track.attitude.local(truth), gyro.bias - track.bias], axis=-1)
    return errors**2 / jnp.diagonal(track.covariance, axis1=1, axis2=2), track.nis["sun"] / 2


@jax.jit
def batch_sums(keys):
    return jax.tree.map(lambda each: each.sum(axis=0), jax.vmap(fly)(keys))


def main(path="monte_carlo.png", satellites=100_000):
    over_devices = NamedSharding(Mesh(jax.devices(), "fleet"), PartitionSpec("fleet"))
    batch = PER_DEVICE * jax.device_count()
    rounds = -(-int(satellites) // batch)
    errors, nis = np.zeros((ROWS, 6)), np.zeros(ROWS)
    for seed in tqdm(range(rounds), unit=" satellites", unit_scale=batch, disable=None):
        keys = jax.device_put(jax.random.split(jax.random.key(seed), batch), over_devices)
        more_errors, more_nis = jax.device_get(batch_sums(keys))
        errors, nis = errors + more_errors, nis + more_nis

    count = rounds * batch
    time, bound = DT * np.arange(1, ROWS + 1), 3 * np.sqrt(2 / count)
    curves = {"attitude": errors[:, :3], "bias": errors[:, 3:], "sun sensor NIS / 2": nis[:, None]}
    print(
        f"{count:,} satellites on {jax.device_count()} devices. Honest means are 1 ± {bound:.3f}:"
    )
    figure, panel = plt.subplots(figsize=(8, 3.5), layout="constrained")
    panel.axhspan(1 - bound, 1 + bound, color="0.9", label="3σ of sampling, one axis")
    for color, (name, sums) in zip(["C0", "C1", "C2"], curves.items(), strict=True):
        print(f"  {name:20} {sums.mean() / count:.4f}")
        panel.plot(time, sums / count, color=color, linewidth=0.8)[0].set_label(name)
    panel.set(
        xlabel="time (s)", ylabel="mean of error² / variance", ylim=(1 - 2 * bound, 1 + 2 * bound)
    )
    panel.set_title(f"Consistency over {count:,} satellites")
    panel.legend(ncols=4, loc="lower center", fontsize="small")
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    main(*sys.argv[1:])
