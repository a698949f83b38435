"""PX4 and ArduPilot logs, as the tables that their own tools export."""

from collections import defaultdict
from itertools import chain
from typing import Any

from rotjax.logs.containers.scratch import Scratch
from rotjax.logs.errors import require_extra
from rotjax.logs.sources import Source

_PX4_TOPICS = ["sensor_combined", "vehicle_magnetometer", "vehicle_attitude"]
_PX4_TOPICS += ["vehicle_gps_position", "sensor_gps"]
# Old logs number a spare sensor's message, and new ones have a field for the instance.
_ARDUPILOT_MESSAGES = ["IMU", "IMU2", "IMU3", "MAG", "MAG2", "MAG3", "GPS", "ATT"]


def read_ulog(source: Source, scratch: Scratch) -> list[Source]:
    require_extra("pyulog", extra="robots")
    from pyulog import ULog

    with source.path.open("rb") as file:
        topics = ULog(file, _PX4_TOPICS).data_list
    tables = []
    for topic in sorted(topics, key=lambda t: (_PX4_TOPICS.index(t.name), t.multi_id)):
        # As Python's floats, which print all of a float32's digits.
        columns = (map(values.item, range(len(values))) for values in topic.data.values())
        rows = chain([list(topic.data)], zip(*columns, strict=True))
        name = f"{topic.name}_{topic.multi_id}"
        tables.append(scratch.table(source, name, rows, spare=topic.multi_id > 0))
    return tables


def read_dataflash(source: Source, scratch: Scratch) -> list[Source]:
    require_extra("pymavlink", extra="robots")
    from pymavlink import DFReader

    with source.path.open("rb") as file:
        reader = DFReader.DFReader_text if file.read(3) == b"FMT" else DFReader.DFReader_binary
    # The compiled indexer writes a line to the terminal for each damaged byte.
    quiet: Any = type("Reader", (reader,), {"init_arrays_fast": reader.init_arrays})
    tables: dict[str, list[Any]] = defaultdict(list)
    with quiet.__new__(quiet) as log:  # so that the file is closed if indexing it fails
        log.__init__(str(source.path), zero_time_base=True)
        while message := log.recv_match(type=_ARDUPILOT_MESSAGES, strict=True):
            fields = message.get_fieldnames()
            instance = int(message.I) if "I" in fields else 0
            rows = tables[message.get_type() + (str(instance + 1) if instance else "")]
            if not rows:
                rows.append(fields)
            rows.append(tuple(getattr(message, field) for field in fields))
    return [
        scratch.table(source, name, tables[name], name[-1].isdigit()) for name in sorted(tables)
    ]
