"""Seven models with hand-derived block Jacobians, and the mistakes that people make in them.

A mistake is a name, the code that should be found, and the blocks that it changes. The codes are
model-labelled. All is NumPy, so the checker has only finite differences to go by.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation as Scipy
from textbook import (
    I3,
    ZERO,
    exp,
    hat,
    left,
    left_inv,
    log,
    product_matrix,
    right,
    right_inv,
    rigid,
)

GRAVITY = np.array([0, 0, -9.81])


class Model(NamedTuple):
    f: Callable
    args: tuple
    options: dict
    blocks: list
    mistakes: list

    def claim(self, changes=None):
        changes = changes or {}
        rows = enumerate(self.blocks)
        return np.block([[changes.get((i, j), b) for j, b in enumerate(row)] for i, row in rows])


def grid(rows, columns, entries):
    return [[entries.get((i, j), ZERO) for j in range(columns)] for i in range(rows)]


def exchanged(blocks, a, b):
    """The changes that exchange two columns of blocks."""
    return {(i, j): row[k] for i, row in enumerate(blocks) for j, k in ((a, b), (b, a))}


class State(NamedTuple):
    position: np.ndarray
    velocity: np.ndarray
    attitude: np.ndarray
    accel_bias: np.ndarray
    gyro_bias: np.ndarray


def advance(x, gyro, accel, dt):
    push = x.attitude @ (accel - x.accel_bias) + GRAVITY
    return x._replace(
        position=x.position + x.velocity * dt + push * dt**2 / 2,
        velocity=x.velocity + push * dt,
        attitude=x.attitude @ exp((gyro - x.gyro_bias) * dt),
    )


def transition(rng):
    """15 states: an error-state filter's step at 100 Hz."""
    p, v, turn, gyro, accel, ba, bg = rng.normal(size=(7, 3)) * np.c_[[20, 2, 1, 1, 6, 0.1, 0.02]]
    r, dt = exp(turn), 0.01
    a, phi = hat(accel - ba), (gyro - bg) * dt
    entries = {(i, i): I3 for i in range(5)}
    entries |= {(0, 1): I3 * dt, (0, 2): -r @ a * dt**2 / 2, (0, 3): -r * dt**2 / 2}
    entries |= {(1, 2): -r @ a * dt, (1, 3): -r * dt, (2, 2): exp(-phi), (2, 4): -right(phi) * dt}
    blocks = grid(5, 5, entries)
    mistakes = [
        ("sign of the force term", "sign", {(1, 2): r @ a * dt}),
        ("no dt on the velocity", "factor", {(0, 1): I3}),
        ("no dt on the accelerometer bias", "factor", {(1, 3): -r}),
        ("dt for dt²", "factor", {(0, 3): -r * dt / 2}),
        ("no half on dt²", "scale", {(0, 2): -r @ a * dt**2}),
        ("no gyro bias coupling", "missing", {(2, 4): ZERO}),
        ("no second-order terms", "missing", {(0, 2): ZERO, (0, 3): ZERO}),
        ("raw force, with its bias", "missing", {(1, 2): -r @ hat(accel) * dt}),
        ("first-order Exp", "missing", {(2, 2): I3 - hat(phi)}),
        ("no turn of the error", "missing", {(2, 2): I3}),
        ("no identity on the diagonal", "missing", {(2, 2): exp(-phi) - I3}),
        ("left Jacobian", "left_right", {(2, 4): -left(phi) * dt}),
        ("identity for the Jacobian", "identity", {(2, 4): -I3 * dt}),
        ("Exp not transposed", "transpose", {(2, 2): exp(phi)}),
        ("world-frame error in one block", "frame", {(1, 2): -hat(r @ (accel - ba)) * dt}),
        ("force not rotated", "frame", {(1, 2): -a * dt}),
        ("C for R", "inverse", {(1, 2): -r.T @ a * dt}),
        ("biases exchanged", "swapped", exchanged(blocks, 3, 4)),
        ("coupling below the diagonal", "swapped", {(0, 1): ZERO, (1, 0): I3 * dt}),
        ("a rate for the step in Exp", "factor", {(2, 2): exp(-phi / dt)}),
        ("block mirrored", "swapped", {(1, 2): ZERO, (2, 1): entries[1, 2].T}),
        ("gyro bias in degrees", "scale", {(2, 4): np.deg2rad(-right(phi) * dt)}),
    ]
    args = State(p, v, r, ba, bg), gyro, accel, dt
    return Model(advance, args, {"arg_as": "matrix", "result_as": "matrix"}, blocks, mistakes)


def preintegration(rng):
    """15 states: the residual of preintegrated IMU increments between two keyframes."""
    turn, vi, vj, gap, bias, delta, miss = rng.normal(size=(7, 3))
    span, bias = 0.4, 0.2 * bias
    by_bias = -span * right(delta)
    ri, correction = exp(turn), by_bias @ bias
    rj = ri @ exp(delta) @ exp(correction) @ exp(0.2 * miss)

    def residual(ri, vi, rj, vj, bias):
        return (
            log((exp(delta) @ exp(by_bias @ bias)).T @ ri.T @ rj),
            ri.T @ (vj - vi - GRAVITY * span),
            ri.T @ (gap - vi * span - GRAVITY * span**2 / 2),
        )

    e, dv, dp = residual(ri, vi, rj, vj, bias)
    tail = exp(-e) @ right(correction) @ by_bias
    entries = {
        (0, 0): -right_inv(e) @ rj.T @ ri,
        (0, 2): right_inv(e),
        (0, 4): -right_inv(e) @ tail,
    }
    entries |= {(1, 0): hat(dv), (1, 1): -ri.T, (1, 3): ri.T, (2, 0): hat(dp), (2, 1): -ri.T * span}
    blocks = grid(3, 5, entries)
    mistakes = [
        ("identity for J_r⁻¹", "identity", {(0, 2): I3}),
        ("J_r⁻¹ left out of a product", "identity", {(0, 0): -rj.T @ ri}),
        ("J_r⁻¹ left out everywhere", "identity", {(0, 0): -rj.T @ ri, (0, 2): I3, (0, 4): -tail}),
        ("the correction's J_r left out", "identity", {(0, 4): -left_inv(e) @ by_bias}),
        ("J_l⁻¹ for J_r⁻¹", "left_right", {(0, 2): left_inv(e)}),
        ("J_l⁻¹ in a product", "left_right", {(0, 0): -left_inv(e) @ rj.T @ ri}),
        ("J_r not inverted", "rate_matrix", {(0, 2): right(e)}),
        ("sign of the cross product", "sign", {(1, 0): -hat(dv)}),
        ("no time span", "factor", {(2, 1): -ri.T}),
        ("R for Rᵀ", "transpose", {(1, 3): ri}),
        ("no bias correction", "missing", {(0, 4): ZERO}),
        ("keyframes exchanged", "swapped", exchanged(blocks, 0, 2)),
        ("velocity and position exchanged", "swapped", {(1, 0): hat(dp), (2, 0): hat(dv)}),
        ("gravity forgotten", "missing", {(1, 0): hat(ri.T @ (vj - vi))}),
    ]
    options = {"argnum": (0, 1, 2, 3, 4), "arg_as": "matrix"}
    return Model(residual, (ri, vi, rj, vj, bias), options, blocks, mistakes)


def between(a, b):
    return np.linalg.inv(a) @ b


def relative_pose(rng):
    """12 states: one pose as seen from another."""
    a, b = (rigid(exp(turn), shift) for turn, shift in rng.normal(size=(2, 2, 3)))

    def minus_adjoint(pose):
        r, t = pose[:3, :3], pose[:3, 3]
        return {(0, 0): -r, (0, 1): -hat(t) @ r, (1, 1): -r}

    entries = minus_adjoint(between(b, a)) | {(0, 2): I3, (1, 3): I3}
    blocks, back = grid(2, 4, entries), between(b, a)
    first = {(1 - i, j ^ 1): block for i, row in enumerate(blocks) for j, block in enumerate(row)}
    world = minus_adjoint(np.linalg.inv(a))
    world |= {(i, j + 2): -block for (i, j), block in world.items()}
    mistakes = [
        ("no lever arm", "missing", {(0, 1): ZERO}),
        ("sign of the lever arm", "sign", {(0, 1): -entries[0, 1]}),
        ("sign of the adjoint", "sign", {k: -v for k, v in minus_adjoint(back).items()}),
        ("lever arm not rotated", "frame", {(0, 1): -hat(back[:3, 3])}),
        ("poses exchanged", "swapped", exchanged(blocks, 0, 2) | exchanged(blocks, 1, 3)),
        ("rotation first", "order", first),
        ("left perturbations", "frame", world),
        ("translation stepped in the world", "frame", {(0, 2): b[:3, :3].T}),
        ("relative rotation inverted", "transpose", {(1, 1): entries[1, 1].T}),
        ("half angles", "scale", {(1, 3): I3 / 2}),
    ]
    options = {"argnum": (0, 1), "arg_as": "pose", "result_as": "pose"}
    return Model(between, (a, b), options, blocks, mistakes)


def pixel(camera, landmark, focal):
    x, y, z = camera[:3, :3].T @ (landmark - camera[:3, 3])
    return focal * np.array([x, y]) / z


def reprojection(rng):
    """9 states: a landmark's pixel, by the camera's pose and the landmark."""
    turn, t, seen = rng.normal(size=(3, 3))
    r, focal = exp(turn), 458.0
    x, y, z = seen = seen + np.array([0, 0, 6])
    lens = focal / z * np.array([[1, 0, -x / z], [0, 1, -y / z]])
    landmark = r @ seen + t
    blocks = [[-lens, lens @ hat(seen), lens @ r.T]]
    mistakes = [
        ("sign of the rotation", "sign", {(0, 1): -lens @ hat(seen)}),
        ("no focal length", "factor", {(0, j): b / focal for j, b in enumerate(blocks[0])}),
        ("no depth", "factor", {(0, 2): z * lens @ r.T}),
        ("no change of depth", "missing", {(0, 0): -lens * [1, 1, 0]}),
        ("rotation first", "order", exchanged(blocks, 0, 1)),
        ("landmark not rotated", "frame", {(0, 2): lens}),
        ("translation stepped in the world", "frame", {(0, 0): -lens @ r.T}),
        ("world-frame rotation", "frame", {(0, 1): lens @ r.T @ hat(landmark - t)}),
        ("R for Rᵀ", "inverse", {(0, 2): lens @ r}),
        ("sign of the depth term", "sign", {(0, 0): -lens * [1, 1, -1]}),
    ]
    options = {"argnum": (0, 1), "arg_as": ("pose", None)}
    return Model(pixel, (rigid(r, t), landmark, focal), options, blocks, mistakes)


def turned(q, v):
    """The homogeneous form, which is defined off the unit sphere too."""
    return (product_matrix(q, 1) @ product_matrix(q, -1).T)[1:, 1:] @ v


def integrate(x, gyro, accel, dt):
    q, velocity, bias = x[:4], x[4:7], x[7:]
    rate = product_matrix(q, 1)[:, 1:] @ (gyro - bias) / 2
    return np.r_[q + rate * dt, velocity + (turned(q, accel) + GRAVITY) * dt, bias]


def quaternion_filter(rng):
    """10 states in one flat array, with the four numbers of a quaternion among them."""
    turn, velocity, bias, gyro, accel = rng.normal(size=(5, 3)) * np.c_[[1, 2, 0.05, 1, 6]]
    q, dt, conjugate = (
        Scipy.from_rotvec(turn).as_quat(scalar_first=True),
        0.01,
        np.r_[1, -1, -1, -1],
    )

    def by_q(q):
        w, v = q[0], q[1:]
        mixed = (v @ accel) * I3 + np.outer(v, accel) - np.outer(accel, v) - w * hat(accel)
        return 2 * dt * np.c_[w * accel + np.cross(v, accel), mixed]

    def omega(rate, side=-1):
        return np.eye(4) + product_matrix(np.r_[0, rate], side) * dt / 2

    xi = -product_matrix(q, 1)[:, 1:] * dt / 2
    blocks = [
        [omega(gyro - bias), np.zeros((4, 3)), xi],
        [by_q(q), I3, ZERO],
        [np.zeros((3, 4)), ZERO, I3],
    ]
    mistakes = [
        ("JPL's product in Ω", "jpl", {(0, 0): omega(gyro - bias, 1)}),
        ("JPL's product in Ξ", "jpl", {(0, 2): -product_matrix(q, -1)[:, 1:] * dt / 2}),
        ("JPL's matrix", "jpl", {(1, 0): by_q(q * conjugate) * conjugate}),
        ("scalar last in the columns", "order", {(1, 0): np.roll(by_q(q), -1, 1)}),
        ("scalar last in the rows", "order", {(0, 2): np.roll(xi, -1, 0)}),
        ("no half in Ω", "scale", {(0, 0): omega(2 * (gyro - bias))}),
        ("no dt in Ω", "factor", {(0, 0): omega((gyro - bias) / dt)}),
        ("raw rate, with its bias", "missing", {(0, 0): omega(gyro)}),
    ]
    return Model(integrate, (np.r_[q, velocity, bias], gyro, accel, dt), {}, blocks, mistakes)


def edge_error(a, b, measured):
    error = between(measured, between(a, b))
    turn = log(error[:3, :3])
    return np.r_[left_inv(turn) @ error[:3, 3], turn]


def pose_graph(rng):
    """12 states: the Log of an edge's error."""
    a, b = (rigid(exp(turn), shift) for turn, shift in rng.normal(size=(2, 2, 3)))
    measured = between(a, b) @ rigid(exp(0.2 * rng.normal(size=3)), 0.2 * rng.normal(size=3))
    shift, turn = edge_error(a, b, measured).reshape(2, 3)
    # The top right of exp([[A, 1], [0, 0]]) is Σ Aᵏ/(k + 1)!.
    cross = np.block([[hat(turn), hat(shift)], [ZERO, hat(turn)]])
    of_left, of_right = (
        expm(np.vstack([np.c_[sign * cross, np.eye(6)], np.zeros((6, 12))]))[:6, 6:]
        for sign in (1, -1)
    )
    r, t = between(b, a)[:3, :3], between(b, a)[:3, 3]
    adjoint, undo = np.block([[r, hat(t) @ r], [ZERO, r]]), np.linalg.inv(of_right)
    mistakes = [
        ("identity for J_r⁻¹", "identity", {(0, 0): -adjoint, (0, 1): np.eye(6)}),
        ("J_l⁻¹ for J_r⁻¹", "left_right", {(0, 1): np.linalg.inv(of_left)}),
        ("no coupling in J_r⁻¹", "missing", {(0, 1): np.kron(np.eye(2), right_inv(turn))}),
        ("adjoint inverted", "inverse", {(0, 0): -undo @ np.linalg.inv(adjoint)}),
        ("adjoint transposed", "transpose", {(0, 0): -undo @ adjoint.T}),
        ("no adjoint", "frame", {(0, 0): -undo}),
        ("no lever arm in the adjoint", "missing", {(0, 0): -undo @ np.kron(np.eye(2), r)}),
    ]
    options = {"argnum": (0, 1), "arg_as": "pose"}
    return Model(edge_error, (a, b, measured), options, [[-undo @ adjoint, undo]], mistakes)


def mounted_pixel(position, attitude, lever, mount, landmark, focal):
    seen = mount.inv().apply(attitude.inv().apply(landmark - position) - lever)
    return focal * seen[:2] / seen[2] + [320, 240]


def mounted_camera(rng):
    """15 states: a pixel, by the body's pose, the camera's mount and the landmark."""
    turn, tilt, position, lever, seen = rng.normal(size=(5, 3))
    r, m, focal, seen = exp(turn), exp(tilt), np.array([460.0, 440.0]), seen + np.r_[0, 0, 6]
    lens, in_body = np.c_[focal / seen[2]] * np.c_[np.eye(2), -seen[:2] / seen[2]], m @ seen + lever
    tails = [-m.T @ r.T, m.T @ hat(in_body), -m.T, hat(seen), m.T @ r.T]

    def through(lens):
        return {(0, j): lens @ tail for j, tail in enumerate(tails)}

    mistakes = [
        ("no mount", "frame", {(0, 4): lens @ r.T}),
        ("mount inverted", "inverse", {(0, 4): lens @ m @ r.T}),
        ("no lever arm", "missing", {(0, 1): lens @ m.T @ hat(in_body - lever)}),
        ("no change of depth", "missing", through(lens * [1, 1, 0])),
        ("no focal lengths", "factor", through(lens / np.c_[focal])),
        ("landmark in world axes", "frame", {(0, 1): lens @ m.T @ hat(r @ in_body)}),
    ]
    rotations = Scipy.from_rotvec([turn, tilt])
    args = position, rotations[0], lever, rotations[1], r @ in_body + position, focal
    options = {"argnum": (0, 1, 2, 3, 4)}
    return Model(mounted_pixel, args, options, [list(through(lens).values())], mistakes)


MODELS = (
    *(transition, quaternion_filter, preintegration),
    *(relative_pose, pose_graph, reprojection, mounted_camera),
)
