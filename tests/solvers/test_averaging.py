"""Averaging against certified optima, GTSAM, planted answers and finite differences."""

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import RigidTransform
from scipy.spatial.transform import Rotation as Scipy
from support import compilations, sample

import rotjax as rj
from rotjax._numerics import whole_arrays
from rotjax._numerics.linear import semidefinite_root
from rotjax.solvers import pose_graph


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


def planted_poses(seed, count, extra, noise=0.05):
    """A walk with loop closures: its edges, relative poses, information matrices and true poses."""
    rng, (edges, *_) = np.random.default_rng(seed), planted(count, extra, 0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    twists = np.cumsum(rng.normal(size=(count, 6)), 0)
    truth = RigidTransform.from_exp_coords(twists - twists[0])
    errors = RigidTransform.from_exp_coords(rng.normal(0, noise, (len(edges), 6)))
    relative = truth[edges[:, 0]].inv() * truth[edges[:, 1]] * errors
    roots = (np.eye(6) + 0.15 * rng.normal(size=(len(edges), 6, 6))) / noise
    return edges, as_pose(relative), roots.mT @ roots, truth


def as_pose(transform):
    # From NumPy's arrays alone, so that nothing compiles.
    leaves = transform.rotation.as_quat(scalar_first=True), transform.translation
    return jax.tree.unflatten(jax.tree.structure(rj.Pose.identity()), leaves)


def as_scipy(pose):
    wxyz, translation = map(np.array, jax.tree.leaves(pose))
    return RigidTransform.from_components(translation, Scipy.from_quat(wxyz, scalar_first=True))


def read_graph(path):
    lines = path.read_text().splitlines()
    rows = np.array([line.split()[1:] for line in lines if line.startswith("EDGE")], float)
    information, (i, j) = np.zeros((len(rows), 6, 6)), np.triu_indices(6)
    information[:, i, j] = information[:, j, i] = rows[:, 9:]
    relative = RigidTransform.from_components(rows[:, 2:5], Scipy.from_quat(rows[:, 5:9]))
    return rows[:, :2].astype(int), as_pose(relative), information


@pytest.mark.parametrize(
    ("name", "rotations", "poses"),
    [("parking-garage", 0.00258367795, 0.6341923996), ("sphere2500", 8.86571523, 675.7009629)],
)
def test_reaches_the_known_optima(data_dir, name, rotations, poses):
    edges, relative, information = read_graph(data_dir / "pose-graphs" / f"{name}.g2o")
    fit = rj.average_rotations(edges, relative.rotation)
    assert fit.converged and fit.cost == pytest.approx(rotations, rel=1e-8)
    fit = rj.average_poses(edges, relative, information)
    assert fit.converged and fit.cost == pytest.approx(poses, rel=1e-9)


def test_poses_and_marginals_match_scipy_beside_missing_and_partial_edges():
    edges, relative, information, truth = planted_poses(0, 6, 8)
    information[-1], relative.translation[-2] = np.nan, np.nan
    information[-3, :3], information[-3, :, :3] = 0, 0  # rotation alone
    fit = rj.average_poses(edges, relative, information)
    (i, j), found = edges[:-2].T, as_scipy(fit.value)
    measured = as_scipy(jax.tree.map(lambda x: x[:-2], relative))
    sizes, axes = np.linalg.eigh(information[:-2])

    def errors(steps, origin):
        steps = np.roll(np.r_[np.zeros(6), steps].reshape(-1, 6), 3, 1)  # SciPy: rotation first
        poses = origin * RigidTransform.from_exp_coords(steps)
        twists = np.roll((measured.inv() * poses[i].inv() * poses[j]).as_exp_coords(), 3, 1)
        return (abs(sizes) ** 0.5 * np.einsum("eik,ei->ek", axes, twists)).ravel()

    def by_scipy(origin):
        return scipy.optimize.least_squares(errors, np.zeros(30), "3-point", args=(origin,))

    assert fit.converged and fit.cost == pytest.approx(by_scipy(truth).cost, rel=1e-7)
    assert (found[0].as_matrix() == np.eye(4)).all()
    jacobian = by_scipy(found).jac
    expected = np.linalg.inv(jacobian.T @ jacobian)[12:18, 12:18]
    np.testing.assert_allclose(fit.marginal("pose", 3), expected, atol=1e-6 * expected.max())


@pytest.mark.parametrize("angle", [0, 1e-9, 0.06, 0.07, 1, 3.1])
def test_twists_and_their_jacobians_match_scipy_at_any_misfit(angle):
    rng = np.random.default_rng(0)
    twists = rng.normal(size=(3, 6))
    twists[2, :3] *= angle / np.linalg.norm(twists[2, :3])
    first, second, error = map(RigidTransform.from_exp_coords, twists)
    measured = first.inv() * second * error.inv()

    def by_scipy(steps):
        steps = RigidTransform.from_exp_coords(np.roll(steps.reshape(2, 6), 3, 1))
        error = measured.inv() * (first * steps[0]).inv() * second * steps[1]
        return np.roll(error.as_exp_coords(), 3)

    unit, one = np.eye(6)[None], jax.tree.leaves(as_pose(RigidTransform.concatenate([measured])))
    edges = pose_graph.Edges(*one, unit, unit, 1.0, None)
    problem = pose_graph.PoseGraph(None, None, float, ([0], [1]), edges)
    x, step = {"pose": as_pose(RigidTransform.concatenate([first, second]))}, rng.normal(size=12)
    (found,), (moved,) = problem.linearize(x), problem.linearize(problem.move(x, angle * step))
    np.testing.assert_allclose(found.residual[0], np.roll(twists[2], 3), atol=1e-13)
    np.testing.assert_allclose(moved.residual[0], by_scipy(angle * step), atol=1e-8)
    columns = [(by_scipy(h) - by_scipy(-h)) / 2e-4 for h in 1e-4 * np.eye(12)]
    np.testing.assert_allclose(found.jacobian[0].T, columns, atol=1e-7)


def test_the_start_projects_scaled_and_mirrored_matrices_as_an_svd_does():
    left, right = (sample(seed, (50,))[1].as_matrix() for seed in (0, 1))
    for sizes in [1, 1, 1], [1, 0.5, -0.2], [1, 1e-4, 0]:
        found = whole_arrays.to_matrix(whole_arrays.nearest(left * sizes @ right))
        np.testing.assert_allclose(found, left @ right, atol=1e-9)


def test_nothing_compiles_and_false_closures_are_discounted():
    for count in 60, 75:
        edges, relative, information, truth = planted_poses(count, count, 6 * count, noise=0.01)
        relative.translation[count::10] += 3
        with compilations() as compiled:
            poses = rj.average_poses(edges, relative, information, "cauchy", loss_scale=3)
            turns = rj.average_rotations(edges, relative.rotation, loss="huber")
        assert poses.converged and turns.converged
        assert np.abs(as_scipy(poses.value).translation - truth.translation).max() < 0.3
        assert not compiled


@pytest.mark.slow
def test_a_noisy_corridor_is_started_well_to_its_far_end():
    rng, count = np.random.default_rng(0), 12_000
    edges = np.concatenate([np.c_[np.arange(count - k), np.arange(k, count)] for k in (1, 2)])
    truth, noise = sample(1, (count,))[1], Scipy.from_rotvec(rng.normal(0, 0.2, (len(edges), 3)))
    relative = rj.Rotation.from_scipy(truth[edges[:, 0]].inv() * truth[edges[:, 1]] * noise)
    assert np.max(rj.average_rotations(edges, relative, max_steps=0).errors) < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_optimum_and_marginals_agree_with_gtsam(seed):
    gtsam = pytest.importorskip("gtsam")
    edges, relative, information, _ = planted_poses(seed, 300, 100 * 2**seed, noise=0.02)
    graph = gtsam.NonlinearFactorGraph()
    graph.addPriorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-7))
    rows = edges.tolist(), as_scipy(relative).as_matrix(), np.roll(information, 3, (1, 2))
    for (i, j), matrix, weight in zip(*rows, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(weight)
        graph.add(gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(matrix), noise))
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-14)
    options.setAbsoluteErrorTol(0)
    start = gtsam.InitializePose3.initialize(graph)
    theirs = gtsam.LevenbergMarquardtOptimizer(graph, start, options).optimize()
    fit, marginals = rj.average_poses(edges, relative, information), gtsam.Marginals(graph, theirs)
    assert fit.converged and fit.cost == pytest.approx(graph.error(theirs), rel=1e-9)
    for node in 1, 150, 299:
        expected = np.roll(marginals.marginalCovariance(node), 3, (0, 1))
        np.testing.assert_allclose(fit.marginal("pose", node), expected, atol=1e-5 * expected.max())


@pytest.mark.slow
def test_traced_poses_match_the_host_and_their_gradient_matches_differences():
    edges, relative, information, _ = planted_poses(1, 8, 8, noise=0.1)
    relative.translation[-1], information[-2, :3], information[-2, :, :3] = np.nan, 0, 0

    def score(relative, information):
        fit = rj.average_poses(edges, relative, information, "cauchy", loss_scale=3)
        spread = fit.marginal("pose", 4)[0, 0]
        return fit.value.translation[5, 0] + fit.cost / 10 + spread + fit.residuals[:6].var()

    rng, data = np.random.default_rng(2), (relative, information)
    value, gradient = jax.jit(jax.value_and_grad(score, (0, 1)))(*data)
    assert value == pytest.approx(float(score(*data)), rel=1e-7)
    leaves, structure = jax.tree.flatten(data)
    for k, slope in enumerate(jax.tree.leaves(gradient)):
        move = 1e-5 * rng.normal(size=slope.shape)
        move = move if k < 2 else (move + move.mT) * information
        ahead, behind = (
            score(*structure.unflatten([*leaves[:k], leaves[k] + m, *leaves[k + 1 :]]))
            for m in (move, -move)
        )
        assert (slope * move).sum() == pytest.approx(float(ahead - behind) / 2, rel=1e-4)


@pytest.mark.slow
def test_the_search_for_accelerators_finds_the_same_poses(monkeypatch):
    edges, relative, information, _ = planted_poses(2, 30, 20)
    expected = rj.average_poses(edges, relative, information)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    fit = jax.jit(lambda x: rj.average_poses(edges, x, information))(relative)
    assert fit.converged and fit.cost == pytest.approx(float(expected.cost), rel=1e-10)
    np.testing.assert_allclose(fit.value.translation, expected.value.translation, atol=1e-5)


def test_bad_information_is_refused_by_edge():
    edges, relative, good, _ = planted_poses(0, 6, 8)
    hollow = np.eye(6)[[1, 0, 2, 3, 4, 5]]
    faint = np.diag([1e6, 1e6, 1e6, 1, 1, -1e-3])
    for bad in -good[4], np.triu(good[4]), hollow, faint, np.full((6, 6), np.inf):
        information = good.copy()
        information[4] = bad
        with pytest.raises(ValueError, match=f"semi-definite.*edge 4, from node {edges[4, 0]}"):
            rj.average_poses(edges, relative, information)
    with pytest.raises(ValueError, match="disconnected"):
        rj.average_poses(edges, relative, good * (edges != 3).all(1)[:, None, None])
    turns_only = rj.average_poses(edges, relative, np.diag([0, 0, 0, 1, 1, 1]))
    assert turns_only.status == rj.SolverStatus.RANK_DEFICIENT


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_semidefinite_matrix_has_a_root(dtype):
    rng = np.random.default_rng(0)
    for rank in range(7):
        halves = rng.normal(size=(2000, rank, 6)) * 10 ** rng.uniform(-2, 2, (2000, 1, 6))
        matrices = (halves.mT @ halves).astype(dtype)
        roots, wrong = semidefinite_root(matrices)
        sizes = np.sqrt(np.diagonal(matrices, 0, 1, 2))
        allowed = 200 * np.finfo(dtype).eps * sizes[:, None] * sizes[..., None]
        assert not wrong.any() and (abs(roots.mT @ roots - matrices) <= allowed).all()


def test_survives_a_fifth_of_random_edges_and_reports_by_element():
    edges, wxyz, truth = planted(200, 1800, 0.02, outliers=0.2)
    weights = np.ones((3, len(edges)), np.float32)
    weights[1, (edges == 7).any(-1)], weights[2, 0] = 0, -1
    relative = rj.Quaternion(wxyz.astype(np.float32))
    fit = jax.jit(lambda w: rj.average_rotations(edges, relative, w, "cauchy"))(weights)
    assert fit.status.tolist() == [0, rj.SolverStatus.RANK_DEFICIENT, rj.SolverStatus.NON_FINITE]
    assert fit.value.dtype == np.float32
    assert (truth.inv() * fit.value[0].as_scipy()).magnitude().max() < 0.04


@pytest.mark.slow
def test_rotations_export_for_any_number_of_graphs():
    edges, wxyz, truth = planted(5, 6, 0)
    average = jax.jit(lambda q: rj.average_rotations(edges, rj.Quaternion(q)).value.as_matrix())
    graphs = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 10, 4"), float)
    found = jax.export.export(average)(graphs).call(np.stack([wxyz, -wxyz]))
    np.testing.assert_allclose(found, [truth.as_matrix()] * 2, atol=1e-9)


@pytest.mark.slow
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
