"""What the filters would ask of an H100. Needs XLA's CUDA compiler, but no GPU."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not importlib.util.find_spec("jax_cuda12_plugin"), reason="needs the bench-gpu extra"
    ),
]


def printed(code):
    """What some code prints beside the benchmarks, with XLA's usual settings."""
    folder, environment = Path(__file__).parents[1] / "benchmarks", os.environ | {"XLA_FLAGS": ""}
    command = [sys.executable, "-c", f"import gpu, h100, jax, numpy as np; print({code})"]
    return float(subprocess.check_output(command, cwd=folder, env=environment, timeout=900))


@pytest.mark.parametrize(
    ("case", "most"),
    [
        ("AttitudeFilter.run", 6),
        ("AttitudeFilter.smooth", 20),
        ("The likelihood's gradient", 20),
        ("estimate_attitude at 90 to 110 Hz", 15),
    ],
)
def test_launches_a_row(case, most):
    assert 1 <= printed(f"gpu.measure(gpu.cases()[{case!r}])[0] / gpu.ROWS") <= most


@pytest.mark.parametrize(("case", "most"), [("smooth, parallel", 100_000), ("integrate_gyro", 200)])
def test_launches_for_a_million_rows(case, most):
    assert 20 <= printed(f"gpu.measure(gpu.long_cases()[{case!r}])[0]") <= most


def test_the_count_follows_the_rounds_of_a_loop():
    loop = "lambda x: jax.lax.fori_loop(0, 500, lambda _, x: jax.numpy.sin(x), x)"
    count = printed(f"h100.launches(h100.compile_for_h100({loop}, np.ones(9, 'f4')))")
    assert 500 <= count <= 1005  # the sine, and perhaps the counter apart from it
