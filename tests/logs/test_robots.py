"""Flight logs and bags."""

import gc
import struct
import sys

import numpy as np
import pytest

from rotjax.logs import LogError, read_log

pytest.importorskip("rosbags", reason="needs the robots extra")
from mcap.writer import Writer as McapWriter
from pyulog import ULog
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

START = 1_700_000_000 * 10**9
ENU = [3.0, -4.0, 0.5]


def test_a_px4_log(data_dir):
    path = data_dir / "containers" / "px4.ulg"
    log, theirs = read_log(path), ULog(str(path))
    imu, gps = (theirs.get_dataset(n).data for n in ("sensor_combined", "vehicle_gps_position"))
    np.testing.assert_allclose(log.time, imu["timestamp"] / 1e6)
    np.testing.assert_array_equal(log.gyro.T, [imu[f"gyro_rad[{i}]"] for i in range(3)])
    np.testing.assert_array_equal(log.accel.T, [imu[f"accelerometer_m_s2[{i}]"] for i in range(3)])
    fixes = log.velocity[~np.isnan(log.velocity[:, 0])]
    np.testing.assert_array_equal(fixes.T, [gps["vel_e_m_s"], gps["vel_n_m_s"], -gps["vel_d_m_s"]])
    assert log.mag is not None and "warning" not in str(log)


def test_an_ardupilot_log(data_dir):
    path = data_dir / "containers" / "ardupilot.bin"
    log, raw = read_log(path), path.read_bytes()
    first = struct.unpack_from("<6f", raw, raw.index(struct.pack("<Q", 81_794_643)) + 8)
    assert (len(log.time), log.time[0]) == (45, pytest.approx(81.794643))
    np.testing.assert_array_equal([*log.gyro[0], *log.accel[0]], first)
    fix = log.velocity[~np.isnan(log.velocity[:, 0])][0]
    np.testing.assert_allclose(fix, [0.12, 0.16, -0.35], atol=1e-6)  # 0.2 m/s towards 36.87°


def test_damage_in_a_flight_log_gets_one_note(data_dir, tmp_path, capfd):
    raw = (data_dir / "containers" / "ardupilot.bin").read_bytes()
    place = raw.index(struct.pack("<Q", 81_854_801)) - 3
    (tmp_path / "log.bin").write_bytes(raw[:place] + bytes(40) + raw[place:])
    log = read_log(tmp_path / "log.bin")
    assert len(log.time) == 45
    assert str(log).count("skipped damaged parts") == 1
    assert capfd.readouterr() == ("", "")


def test_a_text_ardupilot_log_gives_its_first_imu_unless_asked(recording, capsys):
    r = recording
    lines = ["FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns"]
    lines += ["FMT, 130, 36, IMU, QBffffff, TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"]
    for stamp, gyro, accel in zip(r.ticks(10**6), r.gyro, r.accel, strict=True):
        lines += [", ".join(map(str, ["IMU", stamp, i, *gyro, *accel + i])) for i in (1, 0)]
    (path := r.folder / "flight.log").write_text("\n".join(lines) + "\n")
    r.check(read_log(path))
    r.accel += 1
    r.check(read_log(path, columns={"gyro": "IMU2:GyrX,GyrY,GyrZ"}))
    assert capsys.readouterr() == ("", "")


def messages(r, ros1):
    """Topic, type, arrival and data: a raw IMU, a filter's copy, a compass and a receiver."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)

    def make(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    def vector(values):
        return make("geometry_msgs/Vector3", *map(float, values))

    for row, stamp in enumerate(r.ticks(10**9, START).tolist()):
        time = make("builtin_interfaces/Time", *divmod(stamp, 10**9))
        header = make("std_msgs/Header", *[row] * ros1, time, "imu")
        none, unset = np.zeros(9), make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 0.0)
        topics = {
            topic: make(
                "sensor_msgs/Imu",
                header,
                unset,
                none,
                vector(r.gyro[row]),
                none,
                vector(accel),
                none,
            )
            for topic, accel in (("/imu/data", r.gravity[row]), ("/imu/data_raw", r.accel[row]))
        }
        topics["/imu/mag"] = make("sensor_msgs/MagneticField", header, vector(r.mag[row]), none)
        if row % 10 == 0:
            twist = make("geometry_msgs/Twist", vector(ENU), vector([0, 0, 0]))
            topics["/gps/vel"] = make("geometry_msgs/TwistStamped", header, twist)
        for topic, message in topics.items():
            data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(
                message, message.__msgtype__
            )
            yield store, topic, message.__msgtype__, stamp + row % 3 * 7_000_000, bytes(data)


def write_bag(writer, items):
    with writer:
        connections = {}
        for store, topic, kind, arrival, data in items:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], arrival, data)


def ros1_bag(r):
    write_bag(rosbag1.Writer(r.folder / "run.bag"), messages(r, ros1=True))
    return r.folder / "run.bag"


def split_bag(r):
    items = list(messages(r, ros1=True))
    for name, part in (("run_10.bag", items[465:]), ("run_9.bag", items[:465])):
        write_bag(rosbag1.Writer(r.folder / name), part)
    return r.folder


def ros2_bag(r, plugin=rosbag2.StoragePlugin.SQLITE3, packing=None):
    writer = rosbag2.Writer(r.folder / "run", version=9, storage_plugin=plugin)
    if packing:
        writer.set_compression(packing, rosbag2.CompressionFormat.ZSTD)
    write_bag(writer, messages(r, ros1=False))
    return r.folder / "run"


def ros2_mcap(r):
    return next(ros2_bag(r, rosbag2.StoragePlugin.MCAP).glob("*.mcap"))


def packed_files(r):
    return ros2_bag(r, packing=rosbag2.CompressionMode.FILE)


def packed_messages(r):
    return ros2_bag(r, packing=rosbag2.CompressionMode.MESSAGE)


def ros1_mcap(r):
    with (r.folder / "run.mcap").open("wb") as file:
        writer, channels = McapWriter(file), {}
        writer.start("ros1")
        for _, topic, kind, arrival, data in messages(r, ros1=True):
            if topic not in channels:
                schema = writer.register_schema(kind.replace("/msg", ""), "ros1msg", b"")
                channels[topic] = writer.register_channel(topic, "ros1", schema)
            writer.add_message(channels[topic], arrival, data, arrival)
        writer.finish()
    return r.folder / "run.mcap"


@pytest.mark.parametrize(
    "bag", [ros1_bag, split_bag, ros2_bag, ros2_mcap, packed_files, packed_messages, ros1_mcap]
)
def test_a_bag_gives_the_raw_imu_on_its_own_stamps(recording, bag):
    log = read_log(bag(recording))
    recording.check(log)
    np.testing.assert_allclose(log.mag, recording.mag)
    np.testing.assert_allclose(log.velocity[::10], [ENU] * 30)
    assert np.isnan(log.velocity[:, 0]).sum() == 270


def test_the_motion_overrules_a_bags_convention(recording):
    radians, recording.gyro = recording.gyro, np.degrees(recording.gyro)
    np.testing.assert_allclose(read_log(ros1_bag(recording)).gyro, radians)


@pytest.mark.parametrize(
    ("start", "module"),
    [(b"ULog\x01\x125", "pyulog"), (b"\xa3\x95\x80", "pymavlink"), (b"#ROSBAG V2.0\n", "rosbags")],
)
def test_a_damaged_log_and_a_missing_extra_are_named(tmp_path, monkeypatch, start, module):
    (path := tmp_path / "log").write_bytes(start + bytes(range(200)))
    with pytest.raises(LogError, match=r"cannot be read as|no sensor data"):
        read_log(path)
    gc.collect()  # a file left open would warn here
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LogError, match=r"pip install '\.\[robots\]'"):
        read_log(path)
