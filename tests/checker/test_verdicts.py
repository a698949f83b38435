"""No false alarm and no miss, from 1e-8 rad to a half turn, in either dtype, traced or not."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook as tb
from support import each_dtype

import rotjax as rj
from rotjax.checker import reference, verdict
from rotjax.checker.probe import Probe, quietly


def rodrigues(v, point):
    """As it is usually written, with a term that cancels at small angles."""
    angle = jnp.sqrt(v @ v)
    once = jnp.cross(v, point)
    return (
        point + jnp.sin(angle) / angle * once + (1 - jnp.cos(angle)) / angle**2 * jnp.cross(v, once)
    )


def quaternion_of(v):
    angle = jnp.linalg.norm(v)
    return jnp.concatenate([jnp.cos(angle / 2)[None], jnp.sin(angle / 2) / angle * v])


def log_of_matrix(m):
    skew = jnp.stack([m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]]) / 2
    sine = jnp.sqrt(skew @ skew + 1e-30)
    return skew * jnp.arctan2(sine, (jnp.trace(m) - 1) / 2) / sine


def project(point, r):
    seen = r.inv() @ point
    return 500 * seen[:2] / seen[2] + 320


FUNCTIONS = {
    name: jax.jit(f)
    for name, f in {
        "exp": lambda v: rj.exp(v),
        "turned point": lambda v, point: rj.exp(v) @ point,
        "rodrigues": rodrigues,
        "quaternion": quaternion_of,
        "gyro step": lambda bias, r, gyro, dt: r.retract((gyro - bias) * dt),
        "attitude step": lambda r, turn: r.retract(turn),
        "log residual": lambda r, goal: goal.local(r),
        "log of a matrix": log_of_matrix,
        "direction": lambda v: v / jnp.linalg.norm(v),
        "velocity step": lambda r, velocity, force, dt: velocity + r @ force * dt,
        "projection": project,
    }.items()
}


def draw(name, rng, dtype):
    """Arguments, options and the true Jacobian by the first argument."""

    def vector(size=1.0):
        v = rng.normal(size=3)
        return (v * size / np.linalg.norm(v)).astype(dtype)

    # A quarter of the angles are large, which a logarithmic draw would seldom give.
    angle = np.exp(rng.uniform(np.log(1e-8), np.log(np.pi))) if rng.random() < 0.75 else None
    v, point = vector(angle or rng.uniform(0.3, 3.14)), vector(10 ** rng.uniform(-1, 2))
    dt = dtype(10 ** rng.uniform(-3, -1))
    r = rj.exp(vector(rng.uniform(0, np.pi)))
    m = np.asarray(r.astype(np.float64).as_matrix())
    if name in ("turned point", "rodrigues"):
        return (v, point), {}, -tb.exp(v) @ tb.hat(point) @ tb.right(v)
    if name == "quaternion":
        q = tb.Scipy.from_rotvec(v.astype(float)).as_quat(scalar_first=True)
        return (v,), {}, tb.product_matrix(q, 1)[:, 1:] @ tb.right(v) / 2
    if name == "gyro step":
        bias = vector(0.01)
        gyro = v + bias
        return (bias, r, gyro, dt), {}, -tb.right((gyro.astype(float) - bias) * dt) * dt
    if name == "attitude step":
        return (r, v), {}, tb.exp(v).T
    if name == "log residual":
        return (r.retract(v), r), {}, tb.right_inv(v)
    if name == "log of a matrix":
        return (tb.exp(v).astype(dtype),), {"arg_as": "matrix"}, tb.right_inv(v)
    if name == "direction":
        length = np.linalg.norm(v.astype(float))
        return (v,), {}, (tb.I3 - np.outer(v / length, v / length)) / length
    if name == "velocity step":
        force = vector(9.8)
        return (r, vector(0.3), force, dt), {}, -m @ tb.hat(force) * dt
    if name == "projection":
        x, y, z = seen = np.array([*v[:2] / 3, 1]) * rng.uniform(0.5, 50)
        rows = 500 / z * np.array([[1, 0, -x / z], [0, 1, -y / z]])
        return ((m @ seen).astype(dtype), r), {}, rows @ m.T
    return (v,), {}, tb.right(v)


def untraceable(f):
    return lambda *args: f(*jax.tree.map(np.asarray, args))


def tally(names, repeats, seed):
    """The verdicts on right Jacobians, and on ones with a significant entry 1% off."""
    rng, counts, faults = np.random.default_rng(seed), collections.Counter(), []
    cases = itertools.product(names, (np.float32, np.float64), (True, False), range(repeats))
    for name, dtype, traced, _ in cases:
        args, options, true = draw(name, rng, dtype)
        off = true.copy()
        significant = np.argwhere(np.abs(true) >= 0.1 * np.abs(true).max())
        off[*rng.choice(significant)] *= rng.choice([0.99, 1.01])
        f = FUNCTIONS[name] if traced else untraceable(FUNCTIONS[name])
        # One measurement serves both claims, and the search for causes is left out.
        probe = Probe(f, args, 0, "body", "body", **options)
        with quietly():
            measured = reference.measure(probe)
            for kind, claim in (("right", true), ("off", off)):
                claim = claim.astype(dtype).astype(float)
                found = verdict.compare(probe, measured, claim, probe.eps).verdict
                counts[kind, found] += 1
                if found != {"right": "right", "off": "wrong"}[kind]:
                    faults.append((name, dtype.__name__, traced, kind, found, args))
        assert (measured.autodiff != "unavailable") == traced
        # Only the formula that cancels gives autodiff a reason to be overruled.
        if measured.autodiff == "disagrees" and name not in ("rodrigues", "log of a matrix"):
            faults.append((name, dtype.__name__, traced, "autodiff", "overruled", args))
    return counts, faults


def test_a_sample_of_verdicts():
    counts, faults = tally(["exp", "rodrigues"], 2, seed=0)
    assert counts["right", "right"] == counts["off", "wrong"] == 16, faults


@pytest.mark.slow
def test_no_false_alarm_and_no_miss_in_a_thousand():
    counts, faults = tally(FUNCTIONS, 23, seed=1)
    print(dict(counts))
    assert counts.total() >= 2000
    assert not [fault for fault in faults if fault[4] != "undecided"]
    assert len(faults) <= 0.01 * counts.total(), faults


@each_dtype
@pytest.mark.parametrize("angle", [0, 1e-8, 1e-4, 1e-2])
def test_autodiff_of_exp_stands_at_small_angles(dtype, angle):
    v = (angle * np.array([0.3, -0.5, 0.8])).astype(dtype)
    report = rj.check_jacobian(FUNCTIONS["exp"], tb.right(v), v)
    assert report.verdict == "right" and report.autodiff == "agrees", report


@pytest.mark.parametrize(
    ("f", "claim", "x", "why"),
    [
        (np.floor, 1.0, 2.0, "jump"),
        (np.abs, 1.0, 0.0, "kink"),
        (np.log, 1.0, -1.0, "not finite"),
        (lambda x: np.float32(3e4) + np.sin(x), np.cos(0.3), np.float32(0.3), "float64"),
        (lambda x: np.where(abs(x) < 1e-4, 2 * x, np.sin(x)), 1.0, 0.0, "narrow branch"),
    ],
)
def test_undecided_says_why(f, claim, x, why):
    with np.errstate(all="ignore"):
        report = rj.check_jacobian(f, claim, x)
    assert not report.ok and report.verdict == "undecided" and not report.diagnosis
    assert why in report.undecided and "undecided" in str(report)


def test_steps_of_many_turns_do_not_overrule_a_faint_slope():
    f = jax.jit(lambda r, position, push: position + r @ push)
    turn, push = np.float32([0.3, -0.5, 0.8]), np.float32([1e-5, 2e-5, -3e-5])
    args = rj.exp(turn), np.float32([300, -200, 500]), push
    true = -tb.exp(turn) @ tb.hat(push)
    report = rj.check_jacobian(f, true, *args)
    assert report.ok and report.autodiff == "agrees", report
    assert rj.check_jacobian(untraceable(f), true, *args).verdict == "undecided"


def test_either_sign_of_log_at_a_half_turn_is_undecided():
    for sign in (1, -1):
        claim = tb.right_inv([sign * np.pi, 0, 0])
        report = rj.check_jacobian(tb.log, claim, np.diag([1.0, -1, -1]), arg_as="matrix")
        assert report.verdict == "undecided", report


def test_float32_hidden_inside_float64_code():
    def f(v):
        return (tb.exp(v.astype(np.float32)).astype(np.float32) @ np.float32([1, 2, 3])).astype(
            float
        )

    v = np.array([0.3, -0.5, 0.8])
    true = -tb.exp(v) @ tb.hat([1, 2, 3]) @ tb.right(v)
    assert rj.check_jacobian(f, true, v).ok
    assert rj.check_jacobian(f, 1.01 * true, v).verdict == "wrong"
