"""Stamps become steps and rows without losing precision."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rotjax as rj

NANOSECONDS = 1_800_000_000 * 10**9 + np.array([0, 5_000_000, 10_000_001])


@pytest.mark.parametrize(
    "stamps", [NANOSECONDS, NANOSECONDS.astype("u8"), NANOSECONDS.astype("M8[ns]")]
)
def test_nanoseconds_are_exact(stamps):
    assert rj.time_steps(stamps).tolist() == [0.005, 0.005, 0.005000001]
    assert rj.time_steps(stamps, start=stamps[0])[0] == 0


def test_epoch_seconds_survive_without_x64_or_are_refused():
    stamps = 1.8e9 + np.array([0, 0.005, 0.010])
    with jax.enable_x64(False):
        np.testing.assert_allclose(rj.time_steps(stamps), 0.005, atol=3e-7)
        with pytest.raises(ValueError, match="float32, which resolves only 128 s"):
            rj.time_steps(jax.numpy.asarray(stamps))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [([0.0, 2.0, 1.0], "backwards.*index 2"), ([0.0, np.nan], "finite.*row 1")],
)
def test_bad_stamps_are_named(stamps, message):
    with pytest.raises(ValueError, match=message):
        rj.time_steps(stamps)


def test_streams_meet_on_common_rows():
    star = rj.exp([[0.1, 0, 0], [0.2, 0, 0]])
    streams = {"sun": ([1.5, 2.0, 2.0], (np.eye(3), [0, 0, 1])), "star": ([-0.5, 2.5], star)}
    rows = rj.synchronize([1.0, 2.0], [[1, 0, 0], [2, 0, 0]], streams)
    nan = np.nan
    assert rows.time.tolist() == [-0.5, 0, 1, 1.5, 2, 2, 2.5]
    assert rows.dt.tolist() == [0, 0.5, 1, 0.5, 0.5, 0, 0.5]
    np.testing.assert_array_equal(rows.gyro[:, 0], [nan, nan, 1, 2, 2, 2, nan])
    np.testing.assert_array_equal(rows.readings["sun"][0][:, 1], [nan, nan, nan, 0, 1, 0, nan])
    np.testing.assert_array_equal(rows.readings["sun"][1], [0, 0, 1])
    np.testing.assert_allclose(rows.readings["star"].log()[:, 0], [0.1, *[nan] * 5, 0.2])
    with pytest.raises(ValueError, match=r"'sun' must have .* the kind of gyro_times"):
        rj.synchronize(NANOSECONDS, np.eye(3), streams)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(*[st.lists(st.integers(1, 40), min_size=1, max_size=12).map(sorted)] * 2)
def test_no_reading_and_no_rotation_is_lost(gyro_times, sensor_times):
    rates = np.outer(np.arange(len(gyro_times)), [1.0, 2, 3])
    values = np.arange(len(sensor_times), dtype=float)
    rows = rj.synchronize(gyro_times, rates, {"s": (sensor_times, values)}, start=0)
    seen = ~np.isnan(rows.readings["s"])
    assert rows.time[seen].tolist() == sensor_times
    assert rows.readings["s"][seen].tolist() == values.tolist()
    turned = rj.time_steps(gyro_times, start=0) @ rates
    np.testing.assert_allclose(rows.dt @ np.nan_to_num(rows.gyro), turned)


def test_blocks_out_of_order_and_sent_twice_give_the_rows_of_clean_telemetry():
    times, rng = np.arange(10.0), np.random.default_rng(0)
    gyro, sun, reference = rng.normal(size=(3, 10, 3))
    sun[3] = np.nan

    def merged(order, **options):
        sunlight = rj.Reading((sun[order], reference[order], order), std=times[order])
        streams = {
            "sun": (times[order] + 0.5, sunlight),
            "star": (times[order], rj.exp(gyro[order])),
        }
        return jax.tree.leaves(rj.synchronize(times[order], gyro[order], streams, **options))

    clean, shuffled, resent = np.r_[:10], np.r_[6:10, :4, 2:8], np.r_[:6, 2:10]
    np.testing.assert_equal(merged(shuffled, sort=True, drop_repeats=True), merged(clean))
    np.testing.assert_equal(merged(resent, drop_repeats=True), merged(clean))
    assert (merged(shuffled, sort=True)[1] == 0).sum() == 2 * 4
    with pytest.raises(ValueError, match="row 7 is 2 s before row 6; sort=True"):
        merged(np.r_[:3, :3, 5, 3], drop_repeats=True)


def test_readings_that_share_only_a_stamp_are_no_repeats():
    streams = {"s": ([2.0, 1.0, 2.0, 2.0], [5.0, 6.0, 7.0, 5.0]), "none": ([], np.zeros((0, 3)))}
    rows = rj.synchronize([1.0, 2.0], np.eye(3)[:2], streams, sort=True, drop_repeats=True)
    assert rows.readings["s"].tolist() == [6, 5, 7] and rows.dt.tolist() == [1, 1, 0]
