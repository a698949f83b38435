"""The suite that every representation passes, against SciPy and autodiff."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KINDS, assert_close, each_dtype, each_kind, sample, sweep

import rotjax as rj

BATCH = (2, 3)
FORMATS = ["wxyz", "xyzw", "matrix", "dcm", "rotvec", "gibbs", "mrp", "6d", "scipy"]


@each_kind
@each_dtype
@pytest.mark.parametrize("shape", [(), BATCH])
def test_operations_match_scipy(kind, dtype, shape):
    (a, sa), (b, sb) = sample(1, shape, dtype, kind), sample(2, shape, dtype, kind)
    v = np.random.default_rng(3).normal(size=(*shape, 3)).astype(dtype)
    pairs = [
        (a.as_matrix(), sa.as_matrix()),
        (a.log(), sa.as_rotvec()),
        (a.angle(), sa.magnitude()),
        (a.angle_to(b), (sa.inv() * sb).magnitude()),
        (a @ v, sa.apply(v)),
        ((a @ b).as_matrix(), (sa * sb).as_matrix()),
        (a.inv().as_matrix(), sa.inv().as_matrix()),
        (a.retract(v).as_matrix(), (sa * sa.from_rotvec(v.astype(float))).as_matrix()),
        (a.retract(v, "world").as_matrix(), (sa.from_rotvec(v.astype(float)) * sa).as_matrix()),
        (a.local(b), (sa.inv() * sb).as_rotvec()),
        (a.local(b, "world"), (sb * sa.inv()).as_rotvec()),
    ]
    for ours, theirs in pairs:
        assert ours.dtype == dtype
        assert ours.shape == np.shape(theirs)
        assert_close(ours, theirs)
    assert {type(r) for r in (a @ b, a.inv(), a.retract(v))} == {type(a)}


@each_kind
@each_dtype
def test_every_format_round_trips(kind, dtype):
    r, reference = sample(4, BATCH, dtype, kind)
    cls, options = KINDS[kind]
    copies = [getattr(cls, f"from_{f}")(getattr(r, f"as_{f}")(), **options) for f in FORMATS]
    copies.append(cls.from_axis_angle(*r.as_axis_angle(degrees=True), degrees=True, **options))
    copies.append(cls.from_rotvec(r.as_rotvec(degrees=True), degrees=True, **options))
    copies.append(cls.from_euler("xzx", r.as_euler("xzx", degrees=True), degrees=True))
    for copy in copies:
        assert type(copy) is cls
        assert_close(copy.astype(dtype).as_matrix(), reference.as_matrix())
    assert_close(r.as_mrp(), reference.as_mrp())
    assert_close(r.as_dcm(), reference.inv().as_matrix())
    assert_close(r.as_6d(), reference.as_matrix().mT[..., :2, :].reshape(*BATCH, 6))


@each_kind
@each_dtype
@sweep("autodiff", [jax.jacfwd, jax.jacrev], quick=[jax.jacfwd])
def test_rate_matrix_identity(kind, dtype, autodiff):
    r, _ = sample(5, (), dtype, kind)
    v = np.array([0.3, -1.2, 0.5], dtype)
    by_params = jax.jit(autodiff(lambda r: r.inv() @ v))(r).params.reshape(3, -1)
    claimed = np.asarray(rj.hat(r.inv() @ v)) @ np.asarray(r.rate_matrix())
    if kind == "RotationMatrix":  # its identity holds along the rotations
        tangents = np.asarray(r.param_rates(np.eye(3, dtype=dtype))).reshape(3, 9).T
        by_params, claimed = by_params @ tangents, claimed @ tangents
    assert_close(by_params, claimed)


@each_kind
@pytest.mark.parametrize("frame", ["body", "world"])
def test_param_rates_follow_the_motion(kind, frame):
    r, _ = sample(6, BATCH, kind=kind)
    omega = np.random.default_rng(7).normal(size=(*BATCH, 3))
    r = r.retract(0 * omega)  # the quaternion's sign, as retract returns it
    _, rates = jax.jvp(lambda t: r.retract(t * omega, frame).params, (0.0,), (1.0,))
    assert_close(r.param_rates(omega, frame), rates, 256)
    assert_close(r.angular_velocity(rates, frame), omega, 256)


@each_kind
def test_first_order_perturbation_errs_at_second_order(kind):
    r, _ = sample(8, kind=kind)
    direction = r.param_rates(np.array([0.2, -0.5, 0.4]))
    bend = 0 if kind != "RotationMatrix" else direction @ r.params.T @ direction / 2

    def error(step):
        moved = jax.tree.map(lambda p: p + step * direction + step**2 * bend, r)
        turn = rj.hat(r.rate_matrix() @ (step * direction).ravel())
        return np.abs(moved.as_dcm() - (np.eye(3) - turn) @ r.as_dcm()).max()

    assert error(1e-3) / error(1e-4) == pytest.approx(100, rel=0.05)


@each_kind
def test_is_a_batched_immutable_pytree(kind):
    r, reference = sample(9, BATCH, kind=kind)
    matrices = reference.as_matrix()
    assert (r.shape, len(r), len(jax.tree.leaves(r))) == (BATCH, 2, 1)
    for index in [1, (..., 0), (slice(None), [2, 0]), None, np.array([True, False])]:
        full = (*index, slice(None), slice(None)) if isinstance(index, tuple) else index
        assert_close(r[index].as_matrix(), matrices[full])
    assert_close(r.reshape(-1).as_matrix(), matrices.reshape(6, 3, 3))
    assert_close(rj.stack(r, axis=-1).as_matrix(), matrices.swapaxes(0, 1))
    assert_close(rj.concatenate([r[0], r[1, 0]]).as_matrix(), matrices.reshape(6, 3, 3)[:4])
    assert_close(pickle.loads(pickle.dumps(r)).as_matrix(), matrices)
    assert r[:0].log().shape == (0, 3, 3)
    with pytest.raises(IndexError):
        r[2]
    with pytest.raises(AttributeError, match="immutable"):
        r.params = 0


@each_kind
def test_broadcasts_and_runs_under_vmap_and_scan(kind):
    (a, sa), (b, sb) = sample(10, (3,), kind=kind), sample(11, (2, 1), kind=kind)
    assert_close((a @ b).as_matrix(), sa.as_matrix() @ sb.as_matrix())
    assert_close(jax.vmap(lambda r: r.log())(a), sa.as_rotvec())
    product, _ = jax.lax.scan(lambda total, r: (total @ r, None), a[0], a[1:])
    assert_close(product.as_matrix(), (sa[0] * sa[1] * sa[2]).as_matrix())


@each_kind
def test_nan_passes_through_for_its_element_alone(kind):
    cls, options = KINDS[kind]
    r = cls.from_wxyz([[np.nan] * 4, [1, 0, 0, 0]], **options)
    assert jnp.isnan(r.log()[0]).all()
    assert_close(r.log()[1], 0)
