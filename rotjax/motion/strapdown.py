"""Attitude from the rows of a gyro."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import chunks, host, prefix
from rotjax._compiler.batching import over_batch, pad_leading, row_count
from rotjax._numerics import quaternion, small
from rotjax._numerics.checks import (
    Values,
    as_float_anywhere,
    check_type,
    common_batch,
    float_dtype,
    nan_where,
    refuse,
)
from rotjax._numerics.stamps import as_duration
from rotjax.geometry.quaternion import Quaternion
from rotjax.geometry.rotation import R, Rotation


class _Row(NamedTuple):
    rate: Any
    dt: Any


_State = tuple[Array, _Row | None]  # the quaternion, and for coning the row before


def integrate_gyro(attitude: R, rates: Values, dt: Values, coning: bool = False) -> R:
    """The attitudes (..., T) after each row of body `rates` (..., T, 3), from `attitude` (...).

    Row k turns by the mean rate `rates[k]` in rad/s over `dt[k]` seconds; `dt` is a number or
    (..., T). For angle increments at even steps, pass them as `rates` with `dt=1`. A NaN row
    leaves every later attitude NaN.

    By default the axis is fixed within a row, as in the filters and `mean_rates`. `coning=True`
    adds the turn that a moving axis makes, estimated from the row before. On an accelerator
    the rows' turns are multiplied in parallel, as a prefix product.
    """
    check_type("attitude", attitude, Rotation)
    dt = as_duration(dt)
    dtype = float_dtype(attitude, rates, dt)
    attitude = attitude.astype(dtype)
    omega = as_float_anywhere("rates", rates, (3,), dtype)
    steps = as_float_anywhere("dt", dt, (), dtype)
    timed = common_batch(rates=omega.shape[:-1], dt=steps.shape)
    if not timed:
        raise ValueError("rates or dt must have a time axis, the last batch axis")
    batch = common_batch(attitude=attitude.shape, rates=omega.shape[:-2], dt=steps.shape[:-1])
    start = attitude.to(Quaternion).params
    if host.drives(batch, (start, omega, steps)):
        start, omega, steps = host.fetch((start, omega, steps))
    refuse(steps, lambda dt: dt < 0, "dt must be zero or positive", time_axis=-1)

    rank = len(batch) + 1
    rows = _Row(pad_leading(omega, omega.ndim - 1, rank), pad_leading(steps, steps.ndim, rank))
    before = pad_leading(_Row(np.zeros(3, dtype), np.zeros((), dtype)), 0, len(batch))
    state = pad_leading(start, start.ndim - 1, len(batch)), before if coning else None
    # The step learns the result's type from a rotation of that type.
    like = jax.tree.map(lambda _: np.zeros(attitude._param_shape, dtype), attitude)
    track: Any = prefix.unless_on_cpu(_as_product, _row_by_row, batch, like, state, rows)
    return host.deliver(track)


def _row_by_row(batch: tuple[int, ...], like: R, state: _State, rows: _Row) -> R:
    return chunks.sweep(Partial(_advance, like), state, rows, batch)[1]


def _advance(like: R, state: _State, row: _Row) -> tuple[_State, R]:
    q, before = state
    q = quaternion.retract(q, _turn(before, row))
    return (q, None if before is None else row), like._like(q)


def _as_product(batch: tuple[int, ...], like: R, state: _State, rows: _Row) -> R:
    def compose(p: Array, q: Array) -> Array:
        return quaternion.renormalize(quaternion.multiply(p, q))

    def stream(state: _State, rows: _Row) -> R:
        (start, before), length = state, row_count(rows, 0)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape[1:])), rows)
        if before is not None:
            before = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y])[:-1], before, rows)
        turns = quaternion.exp(jax.vmap(_turn)(before, rows))
        return like._like(compose(start, prefix.scan(compose, turns)))

    return over_batch(stream, batch, state, rows)


def _turn(before: _Row | None, row: _Row) -> Array:
    """A row's rotation vector, with the coning term if the row before is given."""
    dt = nan_where(row.dt < 0, row.dt)
    turn = row.rate * dt
    if before is not None:
        # dt³/12 · ω × ω̇, with ω̇ from the means of two rows, whose middles are span/2 apart.
        span = before.dt + dt
        turn += dt**3 / (6 * jnp.where(span == 0, 1, span)) * small.cross(before.rate, row.rate)
    return turn
