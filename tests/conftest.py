"""Every test runs with x64 on, so a float32 input that leaks into float64 shows."""

import atexit
import os
import tempfile
from pathlib import Path

import jax
import pytest

# Compiling dominates the run, so by default it is done cheaply. Any XLA_FLAGS, even empty, win.
QUICK = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    QUICK += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))

# The command keeps programs in the user's cache folder, which no test may read or fill.
CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = CACHE.name
atexit.register(CACHE.cleanup)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--plain", action="store_true", help="never rewrite a step as scalar code")
    parser.addoption("--as-gpu", action="store_true", help="run loops in the form that a GPU gets")


def pytest_configure(config):
    if config.getoption("--plain"):
        from rotjax._compiler import emitters

        emitters.Operations.most_nodes = emitters.Kernels.most_nodes = -1
    if config.getoption("--as-gpu"):
        from rotjax._compiler import schedules

        run = schedules.run
        schedules.run = lambda _, *args: run("cuda", *args)


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("ROTJAX_DATA", default))
    if not path.is_dir():
        pytest.skip(f"no recordings at {path}; set ROTJAX_DATA")
    return path
