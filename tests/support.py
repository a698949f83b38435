"""Sweeps and comparisons that the tests share."""

import contextlib

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy

import rotjax as rj

DTYPES = [np.float32, np.float64]
KINDS = {
    "Quaternion": (rj.Quaternion, {}),
    "RotationMatrix": (rj.RotationMatrix, {}),
    "RotationVector": (rj.RotationVector, {}),
    "EulerAngles": (rj.EulerAngles, {"seq": "ZYX"}),
    "Gibbs": (rj.Gibbs, {}),
    "MRP": (rj.MRP, {}),
}

each_dtype = pytest.mark.parametrize("dtype", DTYPES)
each_kind = pytest.mark.parametrize("kind", KINDS)


def sweep(name, values, quick):
    """Parametrize over `values`, of which only the `quick` ones are not left to the slow run."""
    marked = [pytest.param(x, marks=() if x in quick else pytest.mark.slow) for x in values]
    return pytest.mark.parametrize(name, marked)


def convert(rotation, kind):
    """A rotation as the type named in KINDS."""
    cls, options = KINDS[kind]
    return rotation.to(cls, **options)


def sample(seed, shape=(), dtype=np.float64, kind="Quaternion"):
    """Seeded random rotations, as ours and as SciPy's."""
    wxyz = np.random.default_rng(seed).normal(size=(*shape, 4))
    wxyz = (wxyz / np.linalg.norm(wxyz, axis=-1, keepdims=True)).astype(dtype)
    return convert(rj.Quaternion(wxyz), kind), Scipy.from_quat(
        wxyz.astype(float), scalar_first=True
    )


def assert_close(actual, expected, epsilons=64):
    """Equal within some machine epsilons of `actual`'s dtype, at the scale of `expected` or 1."""
    actual, expected = np.asarray(actual), np.asarray(expected, float)
    size = max(1.0, np.abs(expected).max(initial=0.0))
    tolerance = epsilons * np.finfo(actual.dtype).eps * size
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


@contextlib.contextmanager
def compilations():
    """A list of the names of the programs that XLA compiles meanwhile."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
