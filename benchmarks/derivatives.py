"""The error of Exp and Log and of their derivatives against mpmath, beside the peers'."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from harness import IMAGES, table
from jax.scipy.spatial.transform import Rotation as JaxScipy
from jaxlie import SO3
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact

ANGLES = np.concatenate([[0], np.geomspace(1e-9, 1, 200), np.linspace(1.01, np.pi - 1e-6, 100)])
ORDERS = ["value", "Jacobian", "Hessian"]


def unit(q):
    return q / jnp.linalg.norm(q)  # the peers take unit quaternions; the reference takes any


FUNCTIONS = {
    "exp": {
        "rotjax": lambda v: rj.exp(v).params,
        "jaxlie": lambda v: SO3.exp(v).wxyz,
        "jax.scipy": lambda v: jnp.roll(JaxScipy.from_rotvec(v).quat, 1),
    },
    "log": {
        "rotjax": lambda q: rj.Quaternion(q).log(),
        "jaxlie": lambda q: SO3(unit(q)).log(),
        "jax.scipy": lambda q: JaxScipy(jnp.roll(unit(q), -1)).as_rotvec(),
    },
}


def main():
    axes = np.random.default_rng(1).normal(size=(len(ANGLES), 3))
    vectors = axes * (ANGLES / np.linalg.norm(axes, axis=1))[:, None]
    inputs = {"exp": vectors, "log": Scipy.from_rotvec(vectors).as_quat(scalar_first=True)}
    figure, panels = plt.subplots(
        4, 3, sharex=True, sharey="row", figsize=(8, 7), layout="constrained"
    )
    rows, lines = [], iter(panels)
    for dtype in ("float32", "float64"):
        for name, libraries in FUNCTIONS.items():
            points = inputs[name].astype(dtype)
            reference = exact.derivatives(getattr(exact, name), points)
            line, cells = next(lines), []
            for library, function in libraries.items():
                with jax.enable_x64(dtype == "float64"):
                    errors = exact.epsilons(function, points, reference, jax.jacrev, jax.jacfwd)
                worst = [f"{np.nanmax(e):,.0f}{' (NaN)' * int(np.isnan(e).any())}" for e in errors]
                cells.append(" / ".join(worst))
                for panel, error in zip(line, errors, strict=True):
                    on_top = 3 if library == "rotjax" else 2
                    panel.loglog(
                        ANGLES[1:],
                        np.maximum(error[1:], 0.1),
                        ".",
                        ms=3,
                        label=library,
                        zorder=on_top,
                    )
                    panel.axhline(16, color="black", linewidth=0.5)
            line[0].set_ylabel(f"{name.title()}, {dtype}")
            rows.append([f"{name.title()}, {dtype}", *cells])
    table([f"Worst epsilons: {' / '.join(ORDERS)}", *FUNCTIONS["exp"]], rows)
    for top, bottom, order in zip(panels[0], panels[-1], ORDERS, strict=True):
        top.set_title(order)
        bottom.set_xlabel("angle (rad)")
    panels[0, 0].legend(markerscale=3)
    figure.suptitle("Error in machine epsilons; the line marks 16")
    figure.savefig(IMAGES / "derivatives.png", dpi=100)


if __name__ == "__main__":
    main()
