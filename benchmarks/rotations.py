"""The basic operations beside jaxlie and jax.scipy, and beside the cost of moving the data."""

import statistics

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import quaternion
from harness import IMAGES, compiled, duration, race, table
from jax.scipy.spatial.transform import Rotation as JaxScipy
from jaxlie import SO3
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

MILLION = 1_000_000

# For each library: how to wrap wxyz, compose, apply, Exp, Log, and to and from a matrix.
R, J = rj.Rotation, JaxScipy
LIBRARIES = {
    "rotjax": (rj.Quaternion, R.__matmul__, R.apply, R.exp, R.log, R.as_matrix, R.from_matrix),
    "jaxlie": (SO3, SO3.multiply, SO3.apply, SO3.exp, SO3.log, SO3.as_matrix, SO3.from_matrix),
    "jax.scipy": (
        lambda wxyz: J(jnp.roll(wxyz, -1, -1)),
        *(J.__mul__, J.apply, J.from_rotvec, J.as_rotvec, J.as_matrix, J.from_matrix),
    ),
}


def inputs(size, dtype):
    rng = np.random.default_rng(0)
    a, b = Scipy.random(size, rng=rng), Scipy.random(size, rng=rng)
    arrays = [r.as_quat(scalar_first=True) for r in (a, b)]
    arrays += [rng.normal(size=(size, 3)), a.as_rotvec(), a.as_matrix()]
    return [jnp.asarray(array, dtype) for array in arrays]


def work(library, p, q, v, rotvec, matrix):
    """By name, a function and its arguments."""
    wrap, compose, apply, exp, log, to_matrix, from_matrix = LIBRARIES[library]
    a, b = wrap(p), wrap(q)
    return {
        "compose": (compose, a, b),
        "apply": (apply, a, v),
        "Exp": (exp, rotvec),
        "Log": (log, a),
        "to matrix": (to_matrix, a),
        "from matrix": (from_matrix, matrix),
        "gradient": (jax.grad(lambda rotvec, v: apply(exp(rotvec), v).sum()), rotvec, v),
    }


def check_equal(results):
    ours, *theirs = (np.asarray(x.as_matrix() if hasattr(x, "as_matrix") else x) for x in results)
    for other in theirs:
        np.testing.assert_allclose(ours, other, atol=2e-3 if ours.dtype == np.float32 else 1e-9)


def measure(size, dtype):
    """By operation: the seconds to run, and to compile, by library."""
    data = inputs(size, dtype)
    jobs = {library: work(library, *data) for library in LIBRARIES}
    for name in jobs["rotjax"]:
        programs = {library: compiled(*jobs[library][name]) for library in LIBRARIES}
        check_equal(program.call() for program in programs.values())
        times = race({library: program.call for library, program in programs.items()})
        yield name, times, {library: program.seconds for library, program in programs.items()}


def lead(times):
    return min(times["jaxlie"], times["jax.scipy"]) / times["rotjax"]


def floors(dtype):
    p, q, v, *_ = data = inputs(MILLION, dtype)
    ours = work("rotjax", *data)
    a, b = (quaternion.from_float_array(np.asarray(x, float)) for x in (p, q))
    pure = quaternion.from_vector_part(np.asarray(v, float))
    peers = {"compose": (p, lambda: a * b), "apply": (v, lambda: a * pure * a.conj())}
    for name, (like, peer) in peers.items():
        calls = compiled(*ours[name]).call, compiled(jnp.add, like, like + 1).call, peer
        times = race(dict(enumerate(calls)), rounds=15)
        cells = [f"{duration(times[i])} ({times[0] / times[i]:.2f})" for i in (1, 2)]
        yield [f"{name}, {dtype}", duration(times[0]), *cells]


def eager():
    data = [x[0] for x in inputs(1, "float64")]
    jobs = {library: work(library, *data) for library in ("rotjax", "jaxlie")}
    _, _, v, rotvec, matrix = map(np.array, data)
    r = Scipy.from_rotvec(rotvec)
    scipy = [lambda: r * r, lambda: r.apply(v), lambda: Scipy.from_rotvec(rotvec), r.as_rotvec]
    scipy += [r.as_matrix, lambda: Scipy.from_matrix(matrix)]
    for name, peer in zip(jobs["rotjax"], scipy, strict=False):
        calls = {key: (lambda job=job[name]: job[0](*job[1:])) for key, job in jobs.items()}
        yield [name, *map(duration, race(calls | {"scipy": peer}).values())]


def main():
    figure, panel = plt.subplots(figsize=(7.5, 3), layout="constrained")
    floor_rows = []
    for offset, dtype in [(-0.2, "float32"), (0.2, "float64")]:
        with jax.enable_x64(dtype == "float64"):
            one, thousand, million = (list(measure(size, dtype)) for size in (1, 1000, MILLION))
            floor_rows += floors(dtype)
        rows = [
            [name, *map(duration, times.values())]
            + [f"{lead(t):.1f}×" for t in (times, middle[1], small[1])]
            + [" / ".join(f"{s:.2f}" for s in compiling.values())]
            for (name, times, compiling), middle, small in zip(million, thousand, one, strict=True)
        ]
        leads = [lead(times) for _, times, _ in million]
        rows.append(
            ["geometric mean", "", "", "", f"**{statistics.geometric_mean(leads):.1f}×**"]
            + [""] * 3
        )
        table([f"A million, {dtype}", *LIBRARIES, "Lead", "at 1,000", "at 1", "Compile, s"], rows)
        panel.bar(np.arange(len(leads)) + offset, leads, 0.4, label=dtype)
    table(
        ["A million", "rotjax", "Addition (our ratio)", "numpy-quaternion (our ratio)"], floor_rows
    )
    with jax.enable_x64(True):
        table(["One eager call", "rotjax", "jaxlie", "SciPy"], eager())

    panel.axhline(1, color="black", linewidth=0.8)
    panel.set_xticks(range(len(leads)), [name for name, *_ in million])
    panel.set(
        ylabel="times faster",
        title="A million rotations, against the faster of jaxlie and jax.scipy",
    )
    panel.legend()
    figure.savefig(IMAGES / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
