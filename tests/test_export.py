"""Our types pass through `jax.export` and its serialisation, with batch sizes left open."""

import pickle

import jax
import numpy as np
import optax
import pytest
import stored_objects as stored
from jax import export
from scipy.spatial.transform import Rotation as Scipy
from support import assert_close, sample

import rotjax as rj
from rotjax import _stored

CALLS = {
    "formats": lambda r, v: (r.as_matrix(), r.as_euler("ZYX"), r.as_6d(), r.to(rj.MRP), r.log()),
    "constructors": lambda r, v: (
        rj.identity(v.shape[0]),
        rj.random(jax.random.key(0), r.shape),
        rj.Rotation.from_euler("zx", v[..., :2]),
        rj.Rotation.from_davenport(np.eye(3), "i", v).as_davenport(np.eye(3), "e"),
    ),
    "batches": lambda r, v: (
        (r[0], r[1:, 0], r[..., None], r.reshape(-1), r.at[0].set(r[-1])),
        (rj.stack([r, r]), rj.concatenate([r, r]), rj.where(v[..., 0] > 0, r, r[0])),
    ),
    "algebra": lambda r, v: (r**0.5 @ v, rj.allclose(r, r), rj.from_chart(*rj.to_chart(r))),
    "poses": lambda r, v: (rj.Pose(r, v).log(), rj.Pose(r, v).adjoint(), rj.Pose(r, v) ** 2),
    "mean": lambda r, v: rj.mean(rj.Pose(r, v), axis=0),
    "nearest": lambda r, v: (rj.nearest_rotation(rj.hat(v)), rj.rotation_between(v, v[0])),
    "tracks": lambda r, v: (
        rj.resample(r, v[0, :, 0], v[:, 0, 0], "spline"),
        (rj.remove_sign_flips(r), rj.slerp(r, r[0], 0.5), rj.mean_rates(r, 0.1)),
    ),
    "gradient": lambda r, v: rj.grad(lambda x: (x @ v).sum())(r.to(rj.EulerAngles, seq="ZYX")),
    "jacobian": lambda r, v: (rj.jacobian(lambda x: x @ v)(r[0, 0]), rj.apply_jacobians(r, v)),
    "wahba": lambda r, v: (rj.wahba(v, r @ v), rj.triad(v[:, :2], v[:, :2])),
    "points": lambda r, v: (rj.motion_from_points(v, r @ v, v), rj.rate_from_stars(v, v)),
    "least_squares": lambda r, v: jax.vmap(
        lambda start, rows: rj.least_squares(lambda x: x @ rows - rows, start)
    )(r[:, 0], v),
    "integrators": lambda r, v: (
        rj.integrate_gyro(r[:, 0], v, 0.1, coning=True),
        rj.integrate_rigid_body(r[:, 0], v[:, 0], np.eye(3), v[0, :, 0]),
    ),
}
QUICK = {"batches", "nearest", "gradient"}


def round_trip(function, *like):
    return export.deserialize(export.export(jax.jit(function))(*like).serialize())


def open_sizes(sizes):
    shape = export.symbolic_shape(sizes, constraints=["n >= 3"] * ("n" in sizes))
    wxyz, vectors = (jax.ShapeDtypeStruct((*shape, size), np.float64) for size in (4, 3))
    return jax.tree.unflatten(jax.tree.structure(rj.identity()), [wxyz]), vectors


def test_one_export_serves_every_batch_size():
    exported = round_trip(lambda r, v: rj.Pose(r.inv(), r @ v), *open_sizes("b"))
    for size in 1, 1200:
        (r, reference), v = sample(0, (size,)), np.ones((size, 3))
        pose = exported.call(r, v)
        assert_close(pose.translation, reference.apply(v))
        assert_close(pose.rotation.params, np.array(r.params) * [1, -1, -1, -1])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CALLS]
)
def test_functions_export_with_open_sizes(name):
    shapes = [x.shape for x in round_trip(CALLS[name], *open_sizes("b, n")).out_avals]
    assert any(export.is_symbolic_dim(size) for shape in shapes for size in shape)


@pytest.mark.slow
def test_an_exported_solver_takes_any_number_of_rows():
    exported = round_trip(rj.wahba, *[open_sizes("b, n")[1]] * 2)
    body, world = np.random.default_rng(0).normal(size=(2, 2, 7, 3))
    expected = Scipy.align_vectors(world[1], body[1])[0].as_matrix()
    assert_close(exported.call(body, world).attitude[1].as_matrix(), expected)


@pytest.mark.slow
def test_an_exported_filter_takes_any_number_of_streams():
    mekf = rj.AttitudeFilter(rj.Gyro(1e-3), {})

    def run(start, rate):
        return mekf.run(mekf.init(start, 0.1, 0.0), rate[:, None].repeat(4, 1), {}, 0.25)

    (r, reference), rates = sample(0, (5,)), np.full((5, 3), 0.2)
    track = round_trip(run, *open_sizes("b")).call(r, rates)
    assert_close(
        track.final.attitude.as_matrix(), (reference * Scipy.from_rotvec(rates)).as_matrix()
    )


def test_every_type_keeps_its_structure():
    old = pickle.loads((stored.FOLDER / "objects.pickle").read_bytes())
    names = [*stored.rotations(), "AttitudeState", "FilterState", "ImuState", "AttitudeFilter"]
    names += ["AttitudeTrack", "Track", "ImuTrack", "least_squares", "average_rotations"]
    objects = [old[name] for name in names] + [old["Synchronized"]]
    tuples = [kind for kind in _stored.PRIVATE if issubclass(kind, tuple)]
    objects += [kind(*[0.0] * len(kind._fields)) for kind in tuples]
    objects.append(rj.on_manifold(optax.identity()).init(rj.identity())._replace(inner=()))
    exported = round_trip(lambda x: x, objects)
    assert exported.out_tree == jax.tree.structure(objects)
    assert exported.in_tree == jax.tree.structure(((objects,), {}))
