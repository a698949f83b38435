"""Average the rotations of a g2o pose graph.

    python examples/average_g2o.py [graph.g2o]

The default graph is pose-graphs/sphere2500.g2o in the folder ROTJAX_DATA.
"""

import os
import sys
from pathlib import Path

import jax
import numpy as np

import rotjax as rj

rj.configure()

DATA = Path(os.environ.get("ROTJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


def read_g2o(path):
    """Edges (E, 2), with the nodes renumbered from 0, and their relative rotations."""
    lines = Path(path).read_text().splitlines()
    rows = np.array([line.split()[1:10] for line in lines if line.startswith("EDGE_SE3:QUAT")])
    if not len(rows):
        sys.exit(f"{path} has no EDGE_SE3:QUAT lines")
    _, edges = np.unique(rows[:, :2].astype(int), return_inverse=True)
    return edges.reshape(-1, 2), rj.Rotation.from_xyzw(rows[:, 5:].astype(float))


def main(path=None):
    if path is None and not DATA.is_dir():
        print(f"No recordings at {DATA}: set ROTJAX_DATA, or name a g2o file.")
        return
    edges, relative = read_g2o(path or DATA / "pose-graphs" / "sphere2500.g2o")
    fit = rj.average_rotations(edges, relative)
    errors = np.degrees(fit.errors)
    print(f"{len(fit.value)} rotations from {len(edges)} edges in {fit.steps} steps. {fit.message}")
    print(f"cost {fit.cost:.8g}; edge errors: median {np.median(errors):.2f}°, ", end="")
    print(f"worst {errors.max():.2f}° between nodes {edges[errors.argmax()]}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
