"""The closed forms against a batched SVD, and rotation averaging as the graph grows."""

import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import compiled, duration, race, table
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

BATCH = 100_000
DATA = Path(os.environ.get("ROTJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
OPTIMA = {"smallGrid3D": 38.7980858, "parking-garage": 0.00258367795, "sphere2500": 8.86571523}


def svd_nearest(matrix):
    u, _, vt = jnp.linalg.svd(matrix)
    return u.at[..., 2].multiply(jnp.sign(jnp.linalg.det(matrix))[..., None]) @ vt


def svd_wahba(body, reference, std):
    return svd_nearest(jnp.einsum("...n,...ni,...nj->...ij", std**-2, reference, body))


def closed_forms():
    random = np.random.default_rng(0)
    for dtype in (np.float32, np.float64):
        a, b = (jnp.asarray(random.normal(size=(BATCH, 3, 3)), dtype) for _ in range(2))
        pairs = a, b, jnp.asarray(random.uniform(0.5, 2, (BATCH, 3)), dtype)
        for name, ours, theirs, args in (
            ("nearest_rotation", rj.nearest_rotation, svd_nearest, (a,)),
            ("wahba, three pairs", lambda *x: rj.wahba(*x).attitude, svd_wahba, pairs),
            ("the same with its covariance", rj.wahba, svd_wahba, pairs),
        ):
            calls = {"ours": compiled(ours, *args).call, "svd": compiled(theirs, *args).call}
            result = calls["ours"]()
            gap = getattr(result, "attitude", result).as_matrix() - calls["svd"]()
            assert np.quantile(np.abs(gap), 0.999) < 1e-3  # a few random problems are ill-posed
            fast, slow = race(calls).values()
            times = duration(fast / BATCH), duration(slow / BATCH)
            yield [f"{name}, {dtype.__name__}", *times, f"{slow / fast:.1f}×"]


def average(name, edges, relative, judge):
    start = time.perf_counter()
    solve = jax.jit(lambda r: rj.average_rotations(edges, r)).lower(relative).compile()
    compiling, fit, use = time.perf_counter() - start, solve(relative), solve.memory_analysis()
    assert fit.converged
    seconds = race({name: lambda: solve(relative)}, rounds=1)[name]
    size = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    cells = f"{len(edges):,}", fit.steps, duration(seconds), f"{compiling:.0f} s"
    return [name, *cells, f"{size / 1e6:.1f} MB", judge(fit)]


def pose_graph(name, optimum):
    lines = (DATA / "pose-graphs" / f"{name}.g2o").read_text().splitlines()
    rows = np.array([line.split()[1:10] for line in lines if line.startswith("EDGE")], float)
    edges, relative = rows[:, :2].astype(int), rj.Rotation.from_xyzw(rows[:, 5:])
    return average(
        name, edges, relative, lambda fit: f"{abs(fit.cost / optimum - 1):.0e} from the optimum"
    )


def grid(count):
    """A square grid with 0.02 rad of noise about each axis of each edge."""
    random = np.random.default_rng(0)
    nodes, width = np.arange(count), round(count**0.5)
    across = np.stack([nodes[:-1], nodes[1:]], -1)[nodes[1:] % width > 0]
    edges = np.concatenate([across, np.stack([nodes[:-width], nodes[width:]], -1)])
    truth = Scipy.from_quat(random.normal(size=(count, 4)))
    noise = Scipy.from_rotvec(random.normal(0, 0.02, (len(edges), 3)))
    relative = rj.Rotation.from_scipy(truth[edges[:, 0]].inv() * truth[edges[:, 1]] * noise)

    def worst(fit):
        error = (truth.inv() * truth[0] * fit.value.as_scipy()).magnitude().max()
        return f"worst error {error:.2f} rad"

    return average(f"Grid of {count:,}", edges, relative, worst)


def main():
    table([f"Each of {BATCH:,}", "rotjax", "Batched SVD", "Lead"], closed_forms())
    graphs = [pose_graph(*known) for known in OPTIMA.items()] if DATA.is_dir() else []
    header = ["Averaging, float64", "Edges", "Steps", "Time", "Compile", "XLA memory", "Result"]
    table(header, [*graphs, grid(10_000), grid(100_000)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
