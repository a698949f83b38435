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
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

if "--fresh" in sys.argv:
    rj.configure()  # on the empty cache that the parent process names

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


def measured(places, closures, turn_std, shift_std):
    """A path through places (N, 3) at random attitudes, with noise about each axis of each edge."""
    random, nodes = np.random.default_rng(0), np.arange(len(places))
    edges = np.concatenate([np.c_[nodes[:-1], nodes[1:]], closures[np.ptp(closures, 1) > 1]])
    (i, j), turns = edges.T, Scipy.from_quat(random.normal(size=(len(places), 4)))
    noise = random.normal(0, 1, (2, len(edges), 3))
    relative = turns[i].inv() * turns[j] * Scipy.from_rotvec(turn_std * noise[0])
    shifts = turns[i].inv().apply(places[j] - places[i]) + shift_std * noise[1]
    information = np.diag(np.repeat([shift_std, turn_std], 3) ** -2)
    return edges, relative.as_quat(), shifts, np.broadcast_to(information, (len(edges), 6, 6))


def neighbours(places, radius):
    return KDTree(places).query_pairs(radius, output_type="ndarray")


def chain(count, closures, *noise):
    """A random walk with closures between random poses."""
    random = np.random.default_rng(1)
    places = np.cumsum(random.normal(size=(count, 3)), 0)
    return measured(places, random.integers(count, size=(closures, 2)), *noise)


def room(count, *noise):
    """A drive about a floor 25 m wide, with a closure between any two poses within 0.75 m."""
    headings = np.cumsum(np.random.default_rng(1).normal(0, 0.3, count))
    places = np.cumsum(np.c_[np.cos(headings), np.sin(headings), 0 * headings] / 2, 0)
    places = abs(places % 50 - 25)
    return measured(places, neighbours(places, 0.75), *noise)


def lattice(shape, *noise):
    """Rows 1 m apart, swept back and forth."""
    places = np.indices(shape, float)
    places[2, :, 1::2] = places[2, :, 1::2, ::-1]
    places[1:, 1::2] = places[1:, 1::2, ::-1, ::-1]
    places = places.reshape(3, -1).T
    return measured(places, neighbours(places, 1.01), *noise)


def torus(laps, length, *noise):
    """A spiral about a ring, with closures from each lap to the next."""
    k = np.arange(laps * length)
    minor, major = 2 * np.pi * k / length, 2 * np.pi * k / len(k)
    radius = 20 + 6 * np.cos(minor)
    places = np.c_[radius * np.cos(major), radius * np.sin(major), 6 * np.sin(minor)]
    return measured(places, np.c_[k, np.roll(k, -length)], *noise)


def generated():
    return {
        "Chain of 800, 300 closures": chain(800, 300, 0.02, 0.05),
        "Chain of 3,000, 30 closures": chain(3000, 30, 0.01, 0.05),
        "Chain of 500, 200 closures, 0.15 rad": chain(500, 200, 0.15, 0.2),
        "Room of 2,000": room(2000, 0.01, 0.05),
        "Torus of 2,000": torus(50, 40, 0.03, 0.05),
        "Torus of 900, 0.15 rad": torus(30, 30, 0.15, 0.3),
        "Cube of 1,000": lattice((10, 10, 10), 0.05, 0.1),
        "Grid of 4,900": lattice((1, 70, 70), 0.02, 0.05),
    }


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
            calls = ours[kind], damped[kind], undamped[kind]
            rounds = [list(zip(*map(timed, calls), strict=True)) for _ in range(3)]
            own, *theirs = np.min([seconds for seconds, _ in rounds], 0)
            fit, costs = rounds[0][1][0], np.array(rounds[0][1][1:])
            assert fit.converged and fit.cost < costs.min() * (1 + 1e-6)
            arrived = costs < 1.01 * costs.min()  # Gauss-Newton gives up once a step fails
            times = [duration(x) if ok else "fails" for x, ok in zip(theirs, arrived, strict=True)]
            ratio, gap = own / np.min(theirs, where=arrived, initial=np.inf), fit.cost / costs.min()
            result = f"{ratio:.2f}", f"{fit.cost:.10g}", f"{gap - 1:.0e}"
            yield [f"{name}, {kind}", f"{len(graph[0]):,}", duration(own), *times, *result]


def timed(call):
    """The CPU seconds of a call, and its result."""
    start = time.process_time()
    result = jax.block_until_ready(call())
    return time.process_time() - start, result


def first_calls(kind):
    """CPU seconds of a process's first graph, and of another after it."""
    return [timed(our_calls(*read_graph(x))[kind])[0] for x in ("sphere2500", "parking-garage")]


def traced():
    """Compiling and running under `jit`."""
    edges, xyzw, shifts, information = read_graph("sphere2500")
    relative = rj.Pose(rj.Rotation.from_xyzw(xyzw), shifts)

    def height(*data):
        return rj.average_poses(edges, *data).value.translation[-1, 2]

    for name, function in {
        "average_rotations": lambda relative, _: rj.average_rotations(edges, relative.rotation),
        "average_poses": lambda *data: rj.average_poses(edges, *data),
        "The gradient of a position": jax.grad(height, (0, 1)),
    }.items():
        start = time.process_time()
        call = compiled(function, relative, information).call
        seconds = time.process_time() - start, min(timed(call)[0] for _ in range(3))
        yield [name, *map(duration, seconds)]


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

    k = np.arange(count)
    factors = [
        rj.Factors(turn, [("r", k[:-1]), ("r", k[1:]), ("bias", 0)], (gyro,)),
        rj.Factors(lambda r, z: r.local(z) / std, [("r", k)], (first,)),
        rj.Factors(lambda r, m, z: (r @ m).local(z) / std, [("r", k), ("mount", 0)], (second,)),
    ]
    guess = {"r": first, "bias": np.zeros((1, 3)), "mount": rj.identity(1)}
    cold, _ = timed(lambda: rj.solve_factors(factors, guess).cost)
    warm, fit = timed(lambda: rj.solve_factors(factors, guess))
    assert fit.converged
    errors = (truth.inv() * fit.value["r"].as_scipy()).as_rotvec()
    predicted = np.trace(fit.marginal("r", count // 2)) / 3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # KiB on Linux
    sizes = (f"{x**0.5 * 1e6:.1f} µrad" for x in (np.mean(errors**2), predicted))
    return [f"{count:,}", duration(cold), duration(warm), f"{peak * 1024 / 1e9:.2f} GB", *sizes]


def fresh(cache, function, argument):
    """The function's result in a new process."""
    command = [sys.executable, __file__, "--fresh", function.__name__, str(argument)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"XDG_CACHE_HOME": cache}))


def waits():
    for kind in "poses", "rotations":
        with tempfile.TemporaryDirectory() as cache:
            yield [f"average_{kind}", *map(duration, fresh(cache, first_calls, kind))]


def smoothings():
    for count in 10_000, 100_000:
        with tempfile.TemporaryDirectory() as cache:
            yield fresh(cache, smoothing, count)


def main():
    smoothed = list(smoothings())  # first, since a child's peak memory starts at its parent's
    table([f"Each of {BATCH:,}", "rotjax", "Batched SVD", "Lead"], closed_forms())
    graphs = {name: read_graph(name) for name in GRAPHS if DATA.is_dir()}
    header = ["Averaging", "Edges", "rotjax", "GTSAM, LM", "GTSAM, GN", "Ratio to the quicker"]
    rows = against_gtsam(graphs | generated())
    table([*header, "Cost", "Relative to GTSAM's"], rows)
    if graphs:
        table(["In a new process", "First call: sphere2500", "Then the garage"], waits())
        table(["Under jit: sphere2500", "Tracing and compiling", "Each call"], traced())
    header = ["Attitudes smoothed", "First call", "Repeated", "Peak memory", "RMS error"]
    table([*header, "From the marginal"], smoothed)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "--fresh" in sys.argv:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
    else:
        main()
