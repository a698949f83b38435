"""What a known format leaves unsaid: its gyro's unit, its world and its accelerometer's sign."""

import csv
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rotjax.logs.columns import Group
from rotjax.logs.errors import NotATable
from rotjax.logs.layout import top_lines
from rotjax.logs.sources import Source
from rotjax.logs.units import DEG_S, RAD_S, Unit


class Convention(NamedTuple):
    name: str = ""
    gyro_unit: Unit | None = None
    z_down: bool = False  # the world of its own orientation
    metric: bool = False  # speeds are in m/s and courses in degrees
    inverted: bool = False  # its accelerometer reads -1 g upwards
    inverted_in_g: bool = False  # the same, unless an app has converted it to m/s²


_CORE_MOTION = Convention("Core Motion", RAD_S, inverted_in_g=True)
_SENSOR_LOGGER = Convention("Sensor Logger", RAD_S, metric=True)
# A pattern for the name of the gyro's x, and one for another name in its table or its rows' label.
_LAYOUTS = [
    (r"angular_velocity[._/]x$", r"linear_acceleration[._/]x$|header\W", Convention("ROS", RAD_S)),
    (r"GyrX$", r"Time[UM]S$", Convention("ArduPilot", RAD_S, z_down=True, metric=True)),
    (r"gyro_rad\[0\]$", r"timestamp$", Convention("PX4", RAD_S, z_down=True, metric=True)),
    (r"(scaledGyro|estAngularRate)X$", r"", Convention("MicroStrain", RAD_S, z_down=True)),
    (
        r"(?i)(rotation[ _]?rate|gyroRotation)[ ._]?x",
        r"(?i)gravity[ ._]?x|user[ _]?acc|sinceReboot|accelerometerAcceleration",
        _CORE_MOTION,
    ),
    (r"^x$", r"^seconds_elapsed$", _SENSOR_LOGGER),
    (r"", r"^TYPE_GYROSCOPE", Convention("Android", RAD_S)),
    (r"^GyroX$", r"^GForceX$", Convention("RaceBox", DEG_S)),
]  # fmt: skip


def recognise(groups: Mapping[str, Group], sources: Sequence[Source]) -> Convention:
    x = groups["gyro"][0]
    others = [*x.table.names, x.table.context]
    for gyro, other, convention in _LAYOUTS:
        if re.search(gyro, x.name) and any(re.search(other, name) for name in others):
            if convention is _SENSOR_LOGGER:
                beside = [s for s in sources if s.container == x.table.source.container]
                return convention._replace(inverted=any(map(_says_plain_ios, beside)))
            return convention
    return Convention()


def _says_plain_ios(source: Source) -> bool:
    """Whether this is Sensor Logger's metadata, from an iPhone that kept Apple's signs."""
    try:
        lines = top_lines(source)[:2] if source.title.lower() == "metadata" else []
    except NotATable:
        return False
    facts = next(csv.DictReader(line.lower() for line in lines), {})
    return facts.get("platform") == "ios" and facts.get("standardisation") != "true"
