"""The orbit's surroundings against Skyfield, a JPL ephemeris, ppigrf and a real pass."""

import datetime
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import ppigrf
import pytest
import skyfield.api
from sgp4.io import fix_checksum

import rotjax as rj

TLE = (
    "1 99998U 15001A   15061.00000000  .00010000  00000+0  45000-3 0  9996",
    "2 99998  51.6000 120.0000 0010000  90.0000 270.0000 15.50000000  1002",
)
EPOCH, DAY = np.datetime64("2015-03-02T00:00:00"), np.timedelta64(1, "D")
ARCSEC = np.radians(1 / 3600)
EPHEMERIS = Path(skyfield.__file__).parent / "tests/data/de430-2015-03-02.bsp"
TIMESCALE = skyfield.api.load.timescale(builtin=True)


def edited(old, new):
    return [fix_checksum(line.replace(old, new)) for line in TLE]


def angles(a, b):
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), (a * b).sum(-1))


def test_orbit_sun_and_eclipse_agree_with_skyfield():
    seconds = np.arange(0, 6000, 7)
    ours = rj.orbit_environment(TLE, EPOCH + seconds)
    t, satellite = TIMESCALE.utc(2015, 3, 2, 0, 0, seconds), skyfield.api.EarthSatellite(*TLE)
    theirs = satellite.at(t)
    np.testing.assert_allclose(ours.position, theirs.position.m.T, rtol=0, atol=0.1)
    np.testing.assert_allclose(ours.velocity, theirs.velocity.m_per_s.T, rtol=0, atol=1e-3)
    assert angles(np.asarray(ours.orbit_frame.apply([0, 0, -1])), ours.position).max() < 1e-12

    planets = skyfield.api.load_file(EPHEMERIS)
    try:
        sun = (planets["earth"] + satellite).at(t).observe(planets["sun"]).apparent(())
        lit = theirs.is_sunlit(planets)
    finally:
        planets.close()
    assert angles(ours.sun, sun.position.m.T).max() < 0.1 * ARCSEC
    assert 0.5 < lit.mean() < 0.8 and ((ours.sun_elevation > 0) != lit).sum() <= 2
    assert 0 < (ours.sunlit != lit).sum() <= 6 and not (ours.sunlit & ~lit).any()


def test_the_field_agrees_with_one_date_at_a_time_across_an_epoch_of_the_model():
    tle = edited("15061.", "15001.")
    times = np.array([["2015-01-03T05:00", "2014-12-29T17:30"]], "datetime64[m]")
    field = rj.orbit_environment(tle, times).magnetic_field
    assert field.shape == (1, 2, 3)
    for date, ours in zip(times[0].tolist(), field[0], strict=True):
        t = TIMESCALE.from_datetime(date.replace(tzinfo=datetime.UTC))
        place = skyfield.api.wgs84.geographic_position_of(skyfield.api.EarthSatellite(*tle).at(t))
        where = place.longitude.degrees, place.latitude.degrees, place.elevation.km
        east, north, up = np.ravel(ppigrf.igrf(*where, date))
        theirs = place.rotation_at(t).T @ [north, east, up]
        np.testing.assert_allclose(ours * 1e9, theirs, atol=2)  # nT; we take UT1 for UTC


def test_a_real_pass_has_these_eclipses_and_field_strengths(data_dir):
    folder = data_dir / "cubesat"
    table = pd.read_excel(folder / "suchai3.xlsx", engine="calamine").dropna()
    times = pd.to_datetime(table["timestamp"], unit="s")
    space = rj.orbit_environment((folder / "suchai3.tle").read_text(), times)
    assert np.mean((table["sun2"] > 250) == space.sunlit) > 0.998
    strength = np.linalg.norm(table[["mag_x", "mag_y", "mag_z"]] - [1019, -312, -290], axis=1)
    assert np.corrcoef(strength, np.linalg.norm(space.magnetic_field, axis=1))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("tle", "message"),
    [
        (TLE[:1], "two lines"),
        (TLE[::-1], "line 1 .* out of place"),
        ((TLE[0], TLE[1][:-3]), "line 2 .* 66 characters"),
        ((TLE[0], TLE[1].replace("51.6", "57.6")), "line 2 .* checksum"),
        (edited("0010000", "OO10000"), "unreadable"),
        (edited("2 99998", "2 99997"), "two satellites"),
        (edited("15.5000", "25.5000"), "no orbit"),
        (edited("15.5000", "00.0000"), "TLE"),
    ],
)
def test_damaged_elements_are_refused(tle, message):
    with pytest.raises(ValueError, match=message):
        rj.orbit_environment(tle, EPOCH)


@pytest.mark.parametrize("days", [60, 4000])
def test_a_decayed_orbit_is_refused_even_where_sgp4_has_risen_again(days):
    with pytest.raises(ValueError, match=r"decayed.*row 1\)"):
        rj.orbit_environment(edited("45000-3", "45000-1"), EPOCH + DAY * np.array([0, days]))


def test_doubtful_times_get_a_warning():
    with pytest.warns(UserWarning, match=r"30.0 days from the TLE's epoch \(first in row 1\)"):
        rj.orbit_environment("NAME\n" + "\n".join(TLE), EPOCH - DAY * np.array([0, 30]))
    with pytest.warns(UserWarning, match="field model covers 1900-01-01 to 20"):
        late = rj.orbit_environment(edited("15061.", "55061."), datetime.datetime(2055, 3, 2))
    assert 1.5e-5 < np.linalg.norm(late.magnetic_field) < 6e-5 and late.sunlit.shape == ()


def test_wrong_times_and_a_missing_extra_are_named(monkeypatch):
    with pytest.raises(TypeError, match="datetime64 in UTC"):
        rj.orbit_environment(TLE, [1.4e9])
    with pytest.raises(ValueError, match=r"NaT.*row 1"):
        rj.orbit_environment(TLE, np.array([EPOCH, "NaT"], "datetime64[s]"))
    monkeypatch.setitem(sys.modules, "ppigrf", None)
    with pytest.raises(ImportError, match=r"space extra \(no ppigrf\)"):
        rj.orbit_environment(TLE, EPOCH)
