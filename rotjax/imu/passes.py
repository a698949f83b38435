"""The causal pass over the rows."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from rotjax._compiler import chunks, unroll
from rotjax.geometry.quaternion import Quaternion
from rotjax.imu import heading, motion_model, packing, tilt
from rotjax.imu.heading import Compass, Handover
from rotjax.imu.report import Output, Report, report, row_errors
from rotjax.imu.rows import Row, SensorErrors, Strapdown, Sums, integrate
from rotjax.imu.running import zeros
from rotjax.imu.tilt import Step, Tilt

_CHUNK = 16384  # rows; each call of so large a program costs as much as several thousand


class Memory(NamedTuple):
    """All that passes from row to row."""

    strapdown: Strapdown
    errors: SensorErrors
    report: Report
    filters: Array  # the tilt filter's root, `Tilt` and `Compass`, which only steps read

    @classmethod
    def start(cls, dtype: np.dtype, magnetic: bool, aided: bool) -> "Memory":
        """Before the first row."""
        root = np.diag(motion_model.initial_stds(aided)).astype(dtype)
        return cls(
            Strapdown.start(dtype, aided),
            SensorErrors(zeros(dtype), zeros(dtype, 3), zeros(dtype, 3, 3)),
            Report.blank(dtype),
            packing.pack((root, *first_filters(dtype, magnetic, aided))),
        )

    @property
    def aided(self) -> bool:
        """Whether it takes satellite fixes."""
        return self.strapdown.sums.fixes is not None


def first_filters(dtype: np.dtype, magnetic: bool, aided: bool) -> tuple[Tilt, Compass]:
    """Both filters before the first row."""
    return Tilt.start(dtype, aided), Compass.start(dtype, magnetic, aided)


def filters_of(memory: Memory) -> tuple[Tilt, Compass]:
    """Both filters as they stand, with the memory's batch axes."""
    like = first_filters(memory.filters.dtype, False, memory.aided)
    return packing.unpack(memory.filters[..., -packing.size(like) :], like)


def causal(
    memory: Memory, rows: Row, world: Quaternion, batch: tuple[int, ...]
) -> tuple[Memory, Output]:
    """The estimate after each row, from the rows up to it. The arguments are as for `sweep`."""
    chunk = None if batch else _CHUNK
    return chunks.sweep(Partial(_advance, world), memory, rows, batch, chunk=chunk)


def kalman_step(memory: Memory) -> tuple[Memory, Step, Handover]:
    """Both filters' step on what has been summed."""
    strapdown, dtype = memory.strapdown, memory.filters.dtype
    like = first_filters(dtype, False, memory.aided)
    root, (before, compass) = packing.unstow(memory.filters, like, _square)
    step = tilt.step(before, memory.errors, root, strapdown.attitude, strapdown.sums)
    attitude = step.tilt.attitude
    handover = Handover.of(strapdown.sums, before, step.tilt)
    handover = handover.turned(attitude @ strapdown.attitude.inv())
    compass, _ = heading.step(compass, handover, step.estimate)
    after = Memory(
        strapdown._replace(attitude=attitude, sums=Sums.zero(dtype, memory.aided)),
        step.errors,
        report(step.estimate, compass),
        packing.stow(step.root, (step.tilt, compass), jnp.ravel),
    )
    return after, step, handover


def _square(entries: Array) -> Array:
    return entries.reshape(math.isqrt(len(entries)), -1)


def without_step(world: Quaternion, memory: Memory, row: Row) -> tuple[Memory, Output]:
    """One row, which is all there is to do unless it makes a Kalman step due."""
    strapdown, clipped = integrate(memory.strapdown, memory.errors, row, world)
    memory = memory._replace(strapdown=strapdown)
    return memory, _output(world, memory, row_errors(strapdown.rate, row.dt, clipped))


def _advance(world: Quaternion, memory: Memory, row: Row) -> tuple[Memory, Output]:
    memory, out = without_step(world, memory, row)
    memory = unroll.when(memory.strapdown.step_due, lambda memory: kalman_step(memory)[0], memory)
    return memory, _output(world, memory, out.of_row)


def _output(world: Quaternion, memory: Memory, of_row: Array) -> Output:
    now = memory.strapdown
    held = memory.report.widened(now.sums.lost_turn).seen_from(world)
    return Output(held.yaw @ now.attitude, of_row, *held[1:])
