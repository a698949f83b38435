"""The gate rejects outliers, and a lost filter finds its way back."""

import flight as case
import numpy as np

GATED = case.make_filter(gate=5.0, patience=4)


def test_an_outlier_is_treated_as_a_missing_reading():
    wild, missing = case.flight(), case.flight()
    wild.readings["sun"][0][[10, 11, 40]] = [0, 1, 0]
    missing.readings["sun"][0][[10, 11, 40]] = np.nan
    track, expected = case.run(GATED, wild), case.run(case.make_filter(), missing)
    assert np.flatnonzero(track.rejected["sun"]).tolist() == [10, 11, 40]
    assert not track.rejected["star"].any()
    np.testing.assert_allclose(track.attitude.params, expected.attitude.params, atol=1e-12)
    assert abs(track.log_likelihood - expected.log_likelihood) < 3 * 25 / 2


def test_a_confidently_wrong_start_does_not_lock_out():
    data = case.flight()
    data = data._replace(guess=data.guess.retract([1.0, -2.0, 0.5]))
    track = case.run(GATED, data, attitude_std=np.zeros(3))
    assert np.asarray(track.rejected["sun"])[:4].all()
    assert np.abs(case.errors(track, data)[40:, :3]).max() < 2e-3


def test_a_jump_in_the_bias_does_not_lock_out():
    data = case.flight()
    data.gyro[15:] += 0.02
    data.bias[15:] += 0.02
    track = case.run(GATED, data, bias_std=0.01)
    assert track.rejected["sun"].any()
    assert np.abs(case.errors(track, data)[50:]).max() < 2e-3
