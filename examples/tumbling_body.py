"""A free body spun about its middle axis keeps flipping over, while its momentum stands still.

The same spin about either other axis is steady.

    python examples/tumbling_body.py [plot.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import rotjax as rj

rj.configure()

INERTIA = np.diag([1.0, 2.0, 3.0])  # kg·m²
AXES = ("least", "middle", "greatest")
TIMES = np.arange(100_001) / 100
SHOWN = slice(10_000)


@jax.jit
def tumble(omega):
    """The body rates, and the world's view of the body's axes, for a batch of first rates."""
    track = rj.integrate_rigid_body(rj.identity(), omega, INERTIA, TIMES)
    return track.omega, track.attitude.as_matrix()


def main(path="tumbling_body.png"):
    jax.config.update("jax_enable_x64", True)
    nearly_about_each_axis = np.eye(3) + 0.01
    omega, matrix = map(np.asarray, tumble(nearly_about_each_axis))
    energy = np.sum(omega * (omega @ INERTIA), -1) / 2
    momentum = np.einsum("btij,btj->bti", matrix, omega @ INERTIA)
    energy_error = np.abs(energy / energy[:, :1] - 1)
    momentum_error = np.linalg.norm(momentum - momentum[:, :1], axis=-1)
    momentum_error /= np.linalg.norm(momentum[:, :1], axis=-1)

    figure, (spin, rates, errors) = plt.subplots(3, figsize=(8, 7.5), layout="constrained")
    print(f"In {TIMES[-1]:.0f} s:\n  spin axis  flips  energy error  momentum error")
    for i, name in enumerate(AXES):
        alignment = matrix[i, :, i, i]
        flips = np.count_nonzero(np.diff(np.sign(alignment)))
        print(
            f"  {name:9}  {flips:5}  {energy_error[i].max():12.1e}  {momentum_error[i].max():14.1e}"
        )
        spin.plot(TIMES[SHOWN], alignment[SHOWN], ("-", "-", "--")[i], label=name)
        rates.plot(TIMES[SHOWN], omega[1, SHOWN, i], label=name)
    for name, error in (("energy", energy_error[1]), ("momentum", momentum_error[1])):
        errors.semilogy(TIMES[1:], np.maximum.accumulate(error)[1:], label=name)
    spin.set(title="Only a spin about the middle axis flips", ylabel="spin axis · its start")
    rates.set(title="Body rates of that spin", ylabel="rad/s")
    errors.set(title="Its largest relative errors so far", xlabel="time (s)")
    for panel in (spin, rates, errors):
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
