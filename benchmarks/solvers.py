"""The closed forms against a batched SVD, and the sparse solvers against GTSAM."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

if "--fresh" in sys.argv:
    rj.configure()  # on the empty or filled cache that the parent process names

from harness import compiled, duration, race, table

BATCH = 100_000
DATA = Path(os.environ.get("ROTJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
GRAPHS = "smallGrid3D", "parking-garage", "sphere2500"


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


def read_graph(name):
    """Edges, xyzw, translations and information matrices."""
    lines = (DATA / "pose-graphs" / f"{name}.g2o").read_text().splitlines()
    rows = np.array([line.split()[1:] for line in lines if line.startswith("EDGE")], float)
    information, (i, j) = np.zeros((len(rows), 6, 6)), np.triu_indices(6)
    information[:, i, j] = information[:, j, i] = rows[:, 9:]
    return rows[:, :2].astype(int), rows[:, 5:9], rows[:, 2:5], information


def grid(count):
    """A square grid of 1 m, with 0.02 rad and 0.05 m of noise about each axis of each edge."""
    random, nodes, width = np.random.default_rng(0), np.arange(count), round(count**0.5)
    across = np.stack([nodes[:-1], nodes[1:]], -1)[nodes[1:] % width > 0]
    edges = np.concatenate([across, np.stack([nodes[:-width], nodes[width:]], -1)])
    (i, j), turns = edges.T, Scipy.from_quat(random.normal(size=(count, 4)))
    places = np.c_[nodes % width, nodes // width, 0.0 * nodes]
    noise = random.normal(0, 1, (2, len(edges), 3))
    relative = turns[i].inv() * turns[j] * Scipy.from_rotvec(0.02 * noise[0])
    shifts = turns[i].inv().apply(places[j] - places[i]) + 0.05 * noise[1]
    information = np.diag(np.repeat([0.05, 0.02], 3) ** -2)
    return edges, relative.as_quat(), shifts, np.broadcast_to(information, (len(edges), 6, 6))


def our_calls(edges, xyzw, shifts, information):
    relative = rj.Pose(rj.Rotation.from_xyzw(xyzw), shifts)
    return {
        "poses": lambda: rj.average_poses(edges, relative, information),
        "rotations": lambda: rj.average_rotations(edges, relative.rotation),
    }


def gtsam_calls(edges, xyzw, shifts, information):
    """Its chordal start and each of its two optimisers, on graphs that are built beforehand."""
    import gtsam

    poses, turns = gtsam.NonlinearFactorGraph(), gtsam.NonlinearFactorGraph()
    unit = gtsam.NonlinearFactorGraph()
    rows = edges.tolist(), Scipy.from_quat(xyzw).as_matrix(), shifts, information
    for (i, j), matrix, shift, weight in zip(*rows, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(np.roll(weight, 3, (0, 1)))  # rotation first
        relative = gtsam.Pose3(gtsam.Rot3(matrix), shift)
        poses.add(gtsam.BetweenFactorPose3(i, j, relative, noise))
        unit.add(gtsam.BetweenFactorPose3(i, j, relative, gtsam.noiseModel.Unit.Create(6)))
        turns.add(gtsam.FrobeniusBetweenFactorRot3(i, j, relative.rotation()))
    for graph in poses, unit:
        graph.addPriorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3))
    turns.addPriorRot3(0, gtsam.Rot3(), gtsam.noiseModel.Isotropic.Sigma(3, 1e-3))
    start = gtsam.InitializePose3

    def calls(optimizer):
        return {
            "poses": lambda: poses.error(optimizer(poses, start.initialize(poses)).optimize()),
            "rotations": lambda: (
                2 * turns.error(optimizer(turns, start.initializeOrientations(unit)).optimize())
            ),
        }

    return calls(gtsam.LevenbergMarquardtOptimizer), calls(gtsam.GaussNewtonOptimizer)


def against_gtsam(graphs):
    for name, graph in graphs.items():
        ours, (damped, undamped) = our_calls(*graph), gtsam_calls(*graph)
        for kind in ours:
            fit, cost = ours[kind](), damped[kind]()
            assert fit.converged
            calls = {"ours": ours[kind], "lm": damped[kind], "gn": undamped[kind]}
            own, *theirs = race(calls, rounds=2, clock=time.process_time).values()
            times = map(duration, (own, *theirs))
            result = f"{own / min(theirs):.2f}", f"{fit.cost:.10g}", f"{fit.cost / cost - 1:.0e}"
            yield [f"{name}, {kind}", f"{len(graph[0]):,}", *times, *result]


def first_calls(kind):
    """CPU seconds of a process's first graph, and of another after it."""
    seconds = []
    for name in "sphere2500", "parking-garage":
        call = our_calls(*read_graph(name))[kind]
        start = time.process_time()
        jax.block_until_ready(call())
        seconds.append(time.process_time() - start)
    return seconds


def smoothing(count):
    """Attitudes from a gyro and two star trackers, with one bias and the second's mount unknown."""
    count, random, dt, white, std = int(count), np.random.default_rng(0), 0.1, 1e-5, 1e-4
    angles = np.sin(np.outer(dt * np.arange(count), [0.03, 0.02, 0.011]))
    truth, mount = Scipy.from_rotvec(angles), Scipy.from_rotvec([0.01, 0.02, -0.01])
    gyro = (truth[:-1].inv() * truth[1:]).as_rotvec() / dt + 1e-4
    gyro += random.normal(0, white / dt**0.5, gyro.shape)
    first, second = (
        rj.Quaternion((x * Scipy.from_rotvec(noise)).as_quat(scalar_first=True))
        for x, noise in zip(
            (truth, truth * mount), random.normal(0, std, (2, count, 3)), strict=True
        )
    )

    def turn(a, b, bias, rate):
        return (a.local(b) - (rate - bias) * dt) / (white * dt**0.5)

    k, seconds = np.arange(count), []
    factors = [
        rj.Factors(turn, [("r", k[:-1]), ("r", k[1:]), ("bias", 0)], (gyro,)),
        rj.Factors(lambda r, z: r.local(z) / std, [("r", k)], (first,)),
        rj.Factors(lambda r, m, z: (r @ m).local(z) / std, [("r", k), ("mount", 0)], (second,)),
    ]
    guess = {"r": first, "bias": np.zeros((1, 3)), "mount": rj.identity(1)}
    for _ in range(2):
        start = time.process_time()
        fit = jax.block_until_ready(rj.solve_factors(factors, guess))
        seconds.append(time.process_time() - start)
    assert fit.converged
    errors = (truth.inv() * fit.value["r"].as_scipy()).as_rotvec()
    predicted = np.trace(fit.marginal("r", count // 2)) / 3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # KiB on Linux
    sizes = (f"{x**0.5 * 1e6:.1f} µrad" for x in (np.mean(errors**2), predicted))
    return [f"{count:,}", *map(duration, seconds), f"{peak * 1024 / 1e9:.2f} GB", *sizes]


def fresh(cache, function, argument):
    """The function's result in a new process."""
    command = [sys.executable, __file__, "--fresh", function.__name__, str(argument)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"XDG_CACHE_HOME": cache}))


def waits():
    for kind in "poses", "rotations":
        with tempfile.TemporaryDirectory() as cache:
            (cold, other), (warm, _) = (fresh(cache, first_calls, kind) for _ in range(2))
        yield [f"average_{kind}", *map(duration, (cold, warm, other))]


def smoothings():
    for count in 10_000, 100_000:
        with tempfile.TemporaryDirectory() as cache:
            yield fresh(cache, smoothing, count)


def main():
    smoothed = list(smoothings())  # first, since a child's peak memory starts at its parent's
    table([f"Each of {BATCH:,}", "rotjax", "Batched SVD", "Lead"], closed_forms())
    graphs = {name: read_graph(name) for name in GRAPHS if DATA.is_dir()}
    header = ["Averaging", "Edges", "rotjax", "GTSAM, LM", "GTSAM, GN", "Ratio to the quicker"]
    rows = against_gtsam(graphs | {"Grid of 10,000": grid(10_000)})
    table([*header, "Cost", "Relative to GTSAM's"], rows)
    if graphs:
        table(["First call: sphere2500", "Empty cache", "Filled cache", "Then the garage"], waits())
    header = ["Attitudes smoothed", "First call", "Repeated", "Peak memory", "RMS error"]
    table([*header, "From the marginal"], smoothed)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "--fresh" in sys.argv:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
    else:
        main()
