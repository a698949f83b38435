"""Outside jit, a recording of a new length compiles nothing."""

import flight as case
import jax
import numpy as np
import pytest
from support import assert_close, compilations, sweep

import rotjax as rj

MEKF = case.make_filter()


def recording(rows):
    data = case.flight()
    state = MEKF.init(data.guess, case.ATTITUDE_STD, case.BIAS_STD)
    parts = data.gyro, data.readings, data.dt
    return state, *jax.tree.map(lambda x: np.resize(x, (rows, *x.shape[1:])), parts)


CALLS = {
    "run": lambda *args: MEKF.run(*args).covariance,
    "smooth": lambda *args: MEKF.smooth(*args).covariance,
    "integrate_gyro": lambda state, gyro, _, dt: rj.integrate_gyro(state.attitude, gyro, dt),
    "fit_noise": lambda *args: rj.fit_noise(MEKF, *args, max_steps=2),
}


@sweep("name", CALLS, quick=["run", "smooth", "integrate_gyro"])
def test_a_new_length_compiles_nothing(name):
    CALLS[name](*recording(40))
    others = [recording(rows) for rows in (1, 53, 4100)]
    with compilations() as compiled:
        for args in others:
            CALLS[name](*args)
    assert not compiled


@pytest.mark.slow
def test_chunks_give_the_track_of_one_loop():
    args = recording(9000)
    chunked, whole = MEKF.smooth(*args), jax.jit(MEKF.smooth)(*args)
    for x, y in zip(jax.tree.leaves(chunked), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-6, atol=1e-9)
    assert_close(chunked.final.attitude.params, chunked.attitude[-1].params)
