"""The causal pass over the rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import chunks, unroll
from rotjax._compiler.batching import pad_leading
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import heading, tilt
from rotjax.imu.heading import Heading
from rotjax.imu.report import Output, Report, output, report, uncertainties
from rotjax.imu.rows import Row, Strapdown, Sums, integrate
from rotjax.imu.tilt import Handover, Prediction, Tilt


class Carry(NamedTuple):
    """All that passes from row to row."""

    strapdown: Strapdown
    tilt: Tilt
    heading: Heading


class _Reporting(NamedTuple):
    carry: Carry
    held: Report
    stale: Array  # before a call's first row


def causal(
    carry: Carry, rows: Row, world: Quaternion, batch: tuple[int, ...]
) -> tuple[Carry, Output]:
    """The estimate after each row, from the rows up to it. The arguments are as for `sweep`."""
    unreported: tuple = pad_leading((Report.blank(world.dtype), np.True_), 0, len(batch))
    end, outputs = chunks.sweep(
        Partial(_advance, world), _Reporting(carry, *unreported), rows, batch
    )
    return end.carry, outputs


def integrated(carry: Carry, row: Row) -> Carry:
    """The carry after a row's integration."""
    return carry._replace(strapdown=integrate(carry.strapdown, carry.tilt.belief.mean, row))


def kalman_step(carry: Carry) -> tuple[Carry, Prediction, Handover]:
    """Both filters' step on what has been summed."""
    strapdown = carry.strapdown
    after, prediction, handover = tilt.step(carry.tilt, strapdown.attitude, strapdown.sums)
    north, _ = heading.step(carry.heading, handover, *uncertainties(after))
    attitude = after.belief.mean.attitude
    strapdown = strapdown._replace(attitude=attitude, sums=Sums.zero(attitude.dtype))
    return Carry(strapdown, after, north), prediction, handover


def _advance(world: Quaternion, state: _Reporting, row: Row) -> tuple[_Reporting, Output]:
    carry = integrated(state.carry, row)
    due = carry.strapdown.step_due
    carry = unroll.when(due, lambda carry: kalman_step(carry)[0], carry)
    held = unroll.when(
        due | state.stale, lambda _: report(carry.tilt, carry.heading, world), state.held
    )
    result = output(held, carry.strapdown.attitude, carry.strapdown.rate, row.dt)
    return _Reporting(carry, held, jnp.array(False)), result
