"""ROS 1 bags, ROS 2 bags and MCAP files, as a table for each topic of a sensor."""

import re
import shutil
from array import array
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from rotjax.logs.containers.archives import zstd
from rotjax.logs.containers.scratch import Scratch
from rotjax.logs.errors import require_extra
from rotjax.logs.sources import Source

ROS1, MCAP, SQLITE = b"#ROSBAG V2.0", b"\x89MCAP0", b"SQLite format 3"
_STAMPS = ["received (ns)", "header.stamp (ns)"]
_ENU = {"x": "east", "y": "north", "z": "up"}
# For each type of message, the fields that are read and their components.
_FIELDS = {
    "Imu": {"angular_velocity": "xyz", "linear_acceleration": "xyz", "orientation": "wxyz"},
    "MagneticField": {"magnetic_field": "xyz"},
    "TwistStamped": {"twist.linear": "xyz", "twist.angular": "xyz"},
    "TwistWithCovarianceStamped": {"twist.twist.linear": "xyz", "twist.twist.angular": "xyz"},
}
_RECEIVER = re.compile(r"(?i)gps|gnss|fix")
_MAX_SEAM = 10**9  # ns between the files of a split bag

Message = tuple[str, str, bool, int, bytes]  # topic, type, whether of ROS 1, arrival in ns, data


def read_bag(source: Source, scratch: Scratch) -> list[Source]:
    require_extra("rosbags", "mcap", extra="robots")
    kinds: dict[str, str] = {}
    stamps: dict[str, array[int]] = defaultdict(lambda: array("q"))
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))
    for topic, kind, ros1, arrival, data in _messages(source):
        if not ros1 and data[:4] == b"\x28\xb5\x2f\xfd":  # a bag may pack each message
            data = zstd().ZstdDecompressor().decompress(data, 1 << 16)
        types = _types(ros1)
        message = (types.deserialize_ros1 if ros1 else types.deserialize_cdr)(data, kind)
        stamp, kinds[topic] = message.header.stamp, kind
        stamps[topic].extend((arrival, stamp.sec * 10**9 + stamp.nanosec))
        values[topic].extend(attrgetter(*_paths(kind))(message))
    tables = []
    for topic in sorted(kinds):
        paths = _paths(kinds[topic])
        columns = _filled(
            dict(zip(paths, np.reshape(values[topic], (-1, len(paths))).T, strict=True))
        )
        if columns:
            cells = [*np.reshape(stamps[topic], (-1, 2)).T, *columns.values()]
            rows = chain([[*_STAMPS, *columns]], zip(*cells, strict=True))
            # Beside /imu/data_raw, /imu/data is what a filter made of it.
            tables.append(scratch.table(source, topic.strip("/"), rows, f"{topic}_raw" in kinds))
    return tables


@cache
def _paths(kind: str) -> list[str]:
    fields = _FIELDS[kind.rpartition("/")[2]]
    return [f"{field}.{axis}" for field, axes in fields.items() for axis in axes]


def _filled(columns: dict[str, Any]) -> dict[str, Any]:
    """Leave out the fields that a driver never fills, and name a receiver's velocity."""
    used = {path[:-2] for path, values in columns.items() if np.nan_to_num(values).any()}
    if not next(iter(columns)).startswith("twist"):
        return {path: values for path, values in columns.items() if path[:-2] in used}
    # A receiver measures no turning. A twist that has some is in the body's axes.
    if any(field.endswith("angular") for field in used):
        return {}
    return {f"gnss velocity {_ENU[p[-1]]} (m/s)": v for p, v in columns.items() if "linear" in p}


@cache
def _types(ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)


def _wanted(topic: str, kind: str) -> str:
    """The type's full name, if messages of it on this topic are read."""
    package, name = kind.split("/")[0], kind.split("/")[-1]
    velocity = package == "geometry_msgs" and _RECEIVER.search(topic)
    return (
        f"{package}/msg/{name}"
        if name in _FIELDS and (package == "sensor_msgs" or velocity)
        else ""
    )


def _messages(source: Source) -> Iterator[Message]:
    with source.path.open("rb") as file:
        start = file.read(16)
    if start.startswith(MCAP):
        yield from _mcap_messages(source)
        return
    from rosbags.rosbag1 import Reader
    from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

    ros1 = start.startswith(ROS1)
    reader: Any = (Reader if ros1 else Sqlite3Reader)(source.path)
    reader.open()
    try:
        if wanted := [c for c in reader.connections if _wanted(c.topic, c.msgtype)]:
            for connection, arrival, data in reader.messages(wanted):
                yield connection.topic, connection.msgtype, ros1, arrival, data
    finally:
        reader.close()


def _mcap_messages(source: Source) -> Iterator[Message]:
    from mcap.reader import make_reader

    with source.path.open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages(log_time_order=False):
            kind = _wanted(channel.topic, schema.name) if schema else ""
            if kind and channel.message_encoding in ("ros1", "cdr"):
                ros1 = channel.message_encoding == "ros1"
                yield channel.topic, kind, ros1, message.log_time, message.data


def join_split(sources: list[Source]) -> list[Source]:
    """Append a topic's table to the one that it continues, as in the files of a split bag."""
    spans = {source: span for source in sources if source.container and (span := _span(source))}
    joined = [source for source in sources if source not in spans]
    ends: dict[tuple[str, bytes], tuple[Source, int]] = {}
    for source in sorted(spans, key=lambda source: spans[source][1]):
        header, start, end = spans[source]
        earlier, seam = ends.get((source.title, header), (source, 0))
        if earlier is not source and 0 <= start - seam < _MAX_SEAM:
            with earlier.path.open("ab") as whole, source.path.open("rb") as part:
                part.readline()
                shutil.copyfileobj(part, whole)
        else:
            joined.append(earlier := source)
        ends[source.title, header] = earlier, end
    return joined


def _span(source: Source) -> tuple[bytes, int, int] | None:
    """A topic's header, and when its first and last messages arrived. None for other tables."""
    with source.path.open("rb") as file:
        header, first = file.readline(1000), file.readline(1000)
        if not header.startswith(",".join(_STAMPS).encode()):
            return None
        file.seek(max(file.seek(0, 2) - 1000, 0))
        return header, int(first.split(b",")[0]), int(file.read().split()[-1].split(b",")[0])
