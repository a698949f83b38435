"""Rotation averaging against certified optima, planted answers and finite differences."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation as Scipy
from support import sample

import rotjax as rj


def planted(count, extra, noise, outliers=0.0):
    rng = np.random.default_rng(0)
    chain = np.stack([np.arange(count - 1), np.arange(1, count)], -1)
    edges = rng.permuted(np.concatenate([chain, rng.integers(count, size=(extra, 2))]), axis=1)
    truth = sample(1, (count,))[1]
    relative = truth[edges[:, 0]].inv() * truth[edges[:, 1]]
    relative = relative * Scipy.from_rotvec(noise * rng.normal(size=(len(edges), 3)))
    wxyz, wrong = relative.as_quat(scalar_first=True), rng.random(len(edges)) < outliers
    wxyz[wrong] = rng.normal(size=(wrong.sum(), 4))
    return edges, wxyz, truth[0].inv() * truth


def test_reaches_the_certified_optimum(data_dir):
    lines = (data_dir / "pose-graphs" / "parking-garage.g2o").read_text().splitlines()
    rows = np.array([line.split()[1:10] for line in lines if line.startswith("EDGE")], float)
    fit = rj.average_rotations(rows[:, :2].astype(int), rj.Rotation.from_xyzw(rows[:, 5:]))
    assert fit.converged and fit.cost == pytest.approx(0.00258367795, rel=1e-6)


def test_survives_a_fifth_of_random_edges_and_reports_by_element():
    edges, wxyz, truth = planted(200, 1800, 0.02, outliers=0.2)
    weights = np.ones((3, len(edges)), np.float32)
    weights[1, (edges == 7).any(-1)], weights[2, 0] = 0, -1
    relative = rj.Quaternion(wxyz.astype(np.float32))
    fit = jax.jit(lambda w: rj.average_rotations(edges, relative, w, "cauchy"))(weights)
    assert fit.status.tolist() == [0, rj.SolverStatus.RANK_DEFICIENT, rj.SolverStatus.NON_FINITE]
    assert fit.value.dtype == np.float32
    assert (truth.inv() * fit.value[0].as_scipy()).magnitude().max() < 0.04


def test_gradient_matches_differences_beside_a_missing_edge():
    edges, wxyz, _ = planted(5, 6, 0.3)
    wxyz[-1] = np.nan
    data = wxyz, np.linspace(1, 3, len(edges))

    @jax.jit
    @jax.value_and_grad
    def score(data):
        fit = rj.average_rotations(edges, rj.Quaternion(data[0]), data[1])
        return fit.value.params[3, 1] + fit.cost / 10

    move = 1e-4 * np.random.default_rng(2).normal(size=(len(edges), 5))
    ahead, behind = (score((wxyz + m[:, :4], data[1] + m[:, 4]))[0] for m in (move, -move))
    change = (np.column_stack(score(data)[1]) * move).sum()
    assert change == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([[0, 1], [1, 0], [2, 3]], "no path joins node 0 to node 2"),
        ([[0, 1], [1, 2], [2, 10**9]], "disconnected"),
        ([[0, 1], [1, 2], [2, -1]], "from 0"),
        ([[0, 1], [1, 2]], "relative must have shape"),
    ],
)
def test_bad_graphs_are_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        rj.average_rotations(edges, sample(3, (3,))[0])
