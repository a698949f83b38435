"""The closed forms against a batched SVD, and rotation averaging as the graph grows.

Usage: python benchmarks/solvers.py [closed-forms] [pose-graphs] [scaling]
"""

import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

BATCH = 100_000
DATA = Path(os.environ.get("ROTJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
OPTIMA = {"smallGrid3D": 38.7980858, "parking-garage": 0.00258367795, "sphere2500": 8.86571523}


def timed(function, *args, repeats=7):
    """The result, and the best time in seconds after a first call that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return result, min(times[1:])


def svd_nearest(matrix):
    u, _, vt = jnp.linalg.svd(matrix)
    return u.at[..., 2].multiply(jnp.sign(jnp.linalg.det(matrix))[..., None]) @ vt


def svd_wahba(body, reference, std):
    return svd_nearest(jnp.einsum("...n,...ni,...nj->...ij", std**-2, reference, body))


def closed_forms():
    print(f"Nanoseconds per problem in a batch of {BATCH:,}; wahba has three pairs")
    random = np.random.default_rng(0)
    for dtype in (np.float32, np.float64):
        a, b = (jnp.asarray(random.normal(size=(BATCH, 3, 3)), dtype) for _ in range(2))
        pairs = a, b, jnp.asarray(random.uniform(0.5, 2, (BATCH, 3)), dtype)
        for name, ours, theirs, args in (
            ("nearest_rotation", rj.nearest_rotation, svd_nearest, (a,)),
            ("wahba, attitude", lambda *x: rj.wahba(*x).attitude, svd_wahba, pairs),
            ("wahba, with covariance", rj.wahba, svd_wahba, pairs),
        ):
            fast, slow = (timed(jax.jit(f), *args)[1] * 1e9 / BATCH for f in (ours, theirs))
            row = f"{name:24}{dtype.__name__:9}rotjax {fast:5.0f}  SVD {slow:5.0f}"
            print(f"{row}  {slow / fast:5.1f} times faster", flush=True)


def pose_graphs():
    if not DATA.is_dir():
        print(f"No pose graphs at {DATA}; set ROTJAX_DATA")
        return
    for name, optimum in OPTIMA.items():
        lines = (DATA / "pose-graphs" / f"{name}.g2o").read_text().splitlines()
        rows = np.array([line.split()[1:10] for line in lines if line.startswith("EDGE")], float)
        edges, relative = rows[:, :2].astype(int), rj.Rotation.from_xyzw(rows[:, 5:])
        fit, seconds = timed(rj.average_rotations, edges, relative, repeats=3)
        row = f"{name:16}{len(edges):6} edges {fit.steps:3} steps {seconds:6.3f} s"
        print(f"{row}  cost / optimum − 1 = {fit.cost / optimum - 1:.0e}", flush=True)


def scaling():
    """Square grids with 0.02 rad of noise about each axis of each edge."""
    random = np.random.default_rng(0)
    for count in (10_000, 100_000):
        nodes, width = np.arange(count), round(count**0.5)
        across = np.stack([nodes[:-1], nodes[1:]], -1)[nodes[1:] % width > 0]
        edges = np.concatenate([across, np.stack([nodes[:-width], nodes[width:]], -1)])
        truth = Scipy.from_quat(random.normal(size=(count, 4)))
        noise = Scipy.from_rotvec(random.normal(0, 0.02, (len(edges), 3)))
        relative = rj.Rotation.from_scipy(truth[edges[:, 0]].inv() * truth[edges[:, 1]] * noise)
        solve = jax.jit(lambda r, edges=edges: rj.average_rotations(edges, r))
        solve = solve.lower(relative).compile()
        fit, seconds = timed(solve, relative, repeats=1)
        use = solve.memory_analysis()
        size = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        error = (truth.inv() * truth[0] * fit.value.as_scipy()).magnitude().max()
        row = f"{count:7} rotations {len(edges):7} edges {fit.steps:3} steps {seconds:6.2f} s"
        print(f"{row} {size / 1e6:5.0f} MB  worst error {error:.3f} rad  {fit.message}", flush=True)


def main(*parts):
    benchmarks = {"closed-forms": closed_forms, "pose-graphs": pose_graphs, "scaling": scaling}
    with jax.enable_x64():
        for part in parts or benchmarks:
            benchmarks[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])
