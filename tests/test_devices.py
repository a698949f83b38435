"""What can be shown without an accelerator: clean programs for CUDA and TPU, and sharding."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rotjax as rj

FLEET = [sys.executable, Path(__file__).with_name("sharded_fleet.py")]


def rotations(v):
    r = rj.exp(v)
    kinds = [r.to(kind) for kind in (rj.RotationMatrix, rj.RotationVector, rj.Gibbs, rj.MRP)]
    kinds.append(r.to(rj.EulerAngles, seq="ZYX"))
    results = [(k @ r, k @ v, k.param_rates(v, "world"), k.rate_matrix("world")) for k in kinds]
    return (
        results,
        r.from_6d(r.as_6d()),
        (rj.Pose(r, v) @ rj.Pose(r, v)).log(),
        rj.slerp(r, r.inv(), 0.3),
    )


def solvers(v):
    r = rj.exp(v)
    fit = rj.least_squares(lambda x: x @ v - v[::-1], r[0])
    graph = rj.average_rotations(np.array([[0, 1], [1, 2], [2, 3], [3, 0]]), r)
    closed = rj.wahba(v, v[::-1]), rj.triad(v[:2], v[2:]), rj.align_points(v, v[::-1])
    return closed, rj.mean(r), rj.nearest_rotation(v[:3]), fit.value, fit.covariance(), graph.value


def sparse(v):
    k = np.arange(3)
    steps = rj.Factors(lambda a, b, z: a.local(b) - z, [("r", k), ("r", k + 1)], (v[1:],), "huber")
    fit = rj.solve_factors([steps], {"r": rj.exp(v)}, {"r": [0]})
    poses = rj.average_poses(np.c_[k, k + 1], rj.Pose(rj.exp(v[1:]), v[1:]))
    return fit.value, fit.status, fit.marginal("r", 2), jax.lax.stop_gradient(poses.value)


def filters(v):
    sensors = {"a": rj.VectorSensor(0.1), "b": rj.AttitudeSensor(0.1), "c": rj.HorizonSensor(0.1)}
    mekf, r = rj.AttitudeFilter(rj.Gyro(0.1, 0.1), sensors, gate=5), rj.exp(v)
    readings = {"a": (v, v), "b": r, "c": (v[:, :1], r)}
    track = mekf.smooth(mekf.init(r[0], 0.1, 0.1), v, readings, 0.1)
    return track, track.covariance


def imu(v):
    tracks = [
        rj.estimate_attitude(v, v, v, dt=0.1, **x) for x in ({"velocity": v}, {"smooth": True})
    ]
    return tracks, tracks[0].covariance


def gradient_of(work):
    def total(v):
        leaves = jax.tree.leaves(work(v))
        return sum(x.sum() for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))

    return jax.value_and_grad(total)


def flaws(work):
    """What an accelerator would run badly, in a float32 program that is traced with x64 on."""
    exported = jax.export.export(
        jax.jit(lambda v: jax.tree.leaves(work(v))), platforms=["cuda", "tpu"]
    )
    lines = exported(jax.ShapeDtypeStruct((4, 3), np.float32)).mlir_module().splitlines()
    return {
        "callback": [line for line in lines if re.search(r"custom_call @\w*callback", line)],
        "precision": [line for line in lines if "stablehlo.dot" in line and "HIGHEST" not in line],
        "float64": [line for line in lines if "f64>" in line],
    }


@pytest.mark.parametrize(
    "work",
    [
        *(gradient_of(rotations), gradient_of(solvers), filters, imu),
        pytest.param(gradient_of(sparse), marks=pytest.mark.slow),
    ],
)
def test_lowers_cleanly_for_cuda_and_tpu(work):
    assert flaws(work) == {"callback": [], "precision": [], "float64": []}


def test_the_search_for_flaws_finds_them():
    found = flaws(lambda v: (v @ v.T, jnp.sin(v.astype(float))))
    assert found["precision"]
    assert found["float64"]


@pytest.mark.slow
def test_a_sharded_batch_needs_no_communication():
    assert "as on one device" in subprocess.check_output(FLEET, text=True, timeout=500)


@pytest.mark.slow
def test_two_processes_share_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([*FLEET, address, i], stdout=subprocess.PIPE, text=True) for i in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=500)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all("as on one device" in output for output in outputs)
