"""Every test runs with x64 on, so a float32 input that leaks into float64 shows."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("ROTJAX_DATA", default))
    if not path.is_dir():
        pytest.skip(f"no recordings at {path}; set ROTJAX_DATA")
    return path
