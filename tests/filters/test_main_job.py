"""The figures that the examples print."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest


def example(name):
    with mock.patch("rotjax.configure"):  # for which this process is too far along
        names = runpy.run_path(Path(__file__).parents[2] / "examples" / f"{name}.py")
    return SimpleNamespace(**names)


def test_roll_alone_reaches_the_closed_form_and_leaves_pitch_unknown():
    satellite = example("satellite")
    _, orbit, truth = satellite.simulate(rows=8000)
    error, std = satellite.estimate("roll", orbit, truth)
    np.testing.assert_allclose(std[-1, ::2], [1.9662e-4, 3.4303e-4], rtol=0.01)
    np.testing.assert_allclose(satellite.steady_state(), [1.9662e-4, 3.4303e-4], rtol=1e-4)
    assert std[-1, 1] ** 2 - std[-1001, 1] ** 2 == pytest.approx(1000 * 1e-10, rel=0.25)
    assert (np.abs(error) < 3 * std).mean() > 0.98
    assert satellite.estimate("roll_pitch", orbit, truth)[1][-1, 1] < std[-1, 1] / 10


@pytest.mark.parametrize(("trackers", "arcseconds"), [(["str1"], 3.0), (["str1", "str2"], 1.9)])
def test_sentinel_2a(data_dir, trackers, arcseconds):
    star_tracker = example("star_tracker")
    rms, bias_error = star_tracker.estimate(data_dir / "sentinel2a", trackers)
    assert rms < arcseconds * star_tracker.ARCSEC
    assert np.abs(bias_error).max() < 0.1 * star_tracker.ARCSEC


@pytest.mark.slow
def test_sigma_points_stay_consistent_where_jacobians_do_not():
    beacons = example("unscented")
    extended, unscented = (beacons.score(x, *beacons.simulate()) for x in ("extended", "unscented"))
    assert unscented[0] < extended[0] / 10
    assert 5 < unscented[1] < 7 < extended[1]


def test_the_star_tracker_example_simulates_what_it_lacks(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("ROTJAX_DATA", str(tmp_path))
    example("star_tracker").main()
    printed = capsys.readouterr().out
    assert "simulated" in printed
    one, both = map(float, re.findall(r"(\S+)″ RMS", printed))
    assert both < one < 3


@pytest.mark.slow
def test_a_cubesats_withheld_photodiodes_agree(data_dir, capsys, tmp_path):
    files = (data_dir / "cubesat" / f"suchai3.{kind}" for kind in ("xlsx", "tle"))
    example("cubesat").main(*files, tmp_path / "plot.png")
    correlations = re.findall(r"correlates (\S+)", capsys.readouterr().out)
    assert len(correlations) == 3 and min(map(float, correlations)) >= 0.92


@pytest.mark.slow
def test_the_cubesat_example_simulates_what_it_lacks(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("ROTJAX_DATA", str(tmp_path))
    cubesat, estimate = example("cubesat"), mock.MagicMock()
    with mock.patch.dict(cubesat.main.__globals__, estimate=estimate, report=mock.Mock()):
        cubesat.main()
    assert "simulated" in capsys.readouterr().out
    table, _ = estimate.call_args.args
    assert list(table) == ["timestamp", *cubesat.GYRO, *cubesat.MAG, *cubesat.PHOTODIODES]
