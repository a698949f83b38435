"""Average the rotations, and then the poses, of a g2o pose graph.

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
    """Edges (E, 2), with the nodes renumbered from 0, their relative poses and information."""
    lines = Path(path).read_text().splitlines()
    rows = np.array([line.split()[1:31] for line in lines if line.startswith("EDGE_SE3:QUAT")])
    if not len(rows):
        sys.exit(f"{path} has no EDGE_SE3:QUAT lines")
    _, edges = np.unique(rows[:, :2].astype(int), return_inverse=True)
    numbers, (i, j) = rows[:, 2:].astype(float), np.triu_indices(6)
    information = np.zeros((len(rows), 6, 6))
    information[:, i, j] = information[:, j, i] = numbers[:, 7:]
    relative = rj.Pose(rj.Rotation.from_xyzw(numbers[:, 3:7]), numbers[:, :3])
    return edges.reshape(-1, 2), relative, information


def main(path=None):
    if path is None and not DATA.is_dir():
        print(f"No recordings at {DATA}: set ROTJAX_DATA, or name a g2o file.")
        return
    edges, relative, information = read_g2o(path or DATA / "pose-graphs" / "sphere2500.g2o")
    fit = rj.average_rotations(edges, relative.rotation)
    errors = np.degrees(fit.errors)
    print(f"{len(fit.value)} rotations from {len(edges)} edges in {fit.steps} steps. {fit.message}")
    print(f"cost {fit.cost:.8g}; edge errors: median {np.median(errors):.2f}°, ", end="")
    print(f"worst {errors.max():.2f}° between nodes {edges[errors.argmax()]}")
    fit = rj.average_poses(edges, relative, information)
    std = np.sqrt(np.diag(fit.marginal("pose", -1)))
    print(f"Poses in {fit.steps} steps. {fit.message}")
    print(f"cost {fit.cost:.8g}; the last position is known to {std[:3].round(2)} along its axes")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
