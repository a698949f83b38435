"""Whatever a table holds, the reader gives a sound log or a LogError, and no warning."""

import numpy as np
import pytest

from rotjax.logs import LogError, read_log

CLOCKS = ["t", "time (ms)", "counter", "dt", "sec,nanosec", "host_time,timestamp", "when"]
GROUPS = ["gx,gy,gz", "ax,ay,az", "mx,my,mz", "gravity_x,gravity_y,gravity_z", "q0,q1,q2,q3"]
GROUPS += ["roll,pitch,yaw", "gps_speed (m/s),gps_course (deg)", "u1,u2,u3"]


def spoilt(values, random):
    """The values as they are, or ruined in one of the ways of a failing sensor."""
    rows = np.arange(len(values))[:, None]
    ruins = [
        0 * values,
        0 * values + values[0],
        values * 10.0 ** random.integers(-12, 25),
        np.round(values),
        values[::-1],
        np.nan * values,
        np.where(random.random(values.shape) < 0.3, np.nan, values),
        np.where(rows == random.integers(len(values)), values, np.nan),
        np.where(rows < len(values) // 2, np.nan, values),
        np.where(rows < len(values) // 2, values, 0),
    ]
    return ruins[random.integers(len(ruins))] if random.random() < 0.25 else values


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= 12)) for n in range(300)]
)
def test_a_sound_log_or_a_refusal(recording, seed):
    r, random = recording, np.random.default_rng(seed)
    clock = random.choice(CLOCKS)
    stamps = np.tile(r.time[:, None], clock.count(",") + 1) * random.choice([1, 50, 1000])
    values = [r.gyro, r.accel, r.mag, r.gravity, r.wxyz, r.mag, np.abs(r.mag[:, :2]), r.linear]
    files = {"a.csv": {}, "b.csv": {}}
    for place, (names, group) in enumerate(zip(GROUPS, values, strict=True)):
        if random.random() < (0.95 if place < 2 else 0.4):
            files["a.csv" if random.random() < 0.75 else "b.csv"][names] = spoilt(group, random)
    rows = random.choice([1, 2, 3, 5, 20, 300, 300, 300])
    for name, groups in files.items():
        columns = [column[:rows] for column in (spoilt(stamps, random), *groups.values())]
        r.write(",".join([clock, *groups]), *columns, name=name)
    options = [{}, {"gyro_unit": "rad/s"}, {"gyro_unit": "rad/s", "rate": 50}][seed % 3]
    try:
        log = read_log(r.folder, **options)
    except LogError as error:
        assert ".csv" in str(error)
        return
    assert np.all(log.dt >= 0) and np.isfinite(log.time).all()
    for readings in (log.gyro, log.accel, log.mag, log.velocity):
        assert readings is None or readings.shape == (len(log.time), 3)
