"""One simulated motion, written in the layouts that devices and apps use."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rotjax.logs import LogError, read_log

G = 9.80665
EPOCH = 1_700_000_000


def xyz(pattern, separator=","):
    return separator.join(pattern.format(x=axis, X=axis.upper()) for axis in "xyz")


def dates(r, start="2024-02-29T23:59:57"):
    return np.datetime_as_string(np.datetime64(start, "ms") + r.ticks(1000))


def euroc(r):
    header = f"#timestamp [ns],{xyz('w_RS_S_{x} [rad s^-1]')},{xyz('a_RS_S_{x} [m s^-2]')}"
    r.write(header, r.ticks(10**9, EPOCH * 10**9 + 1), r.gyro, r.accel)


def blank_separated(r):
    header = f"# timestamp [ns]  {xyz('w.{x}', ' ')} {xyz('a.{x} (m / s^2)', ' ')}"
    r.write(header, r.ticks(10**9), r.gyro, r.accel, separator="   ")


def sensor_logger(r):
    files = {"Gyroscope": r.gyro, "Accelerometer": r.linear, "Gravity": r.gravity}
    files |= {"GyroscopeUncalibrated": r.gyro + 0.1, "AccelerometerUncalibrated": r.accel / G}
    for name, values in (files | {"Orientation": r.mag}).items():
        stamps = r.ticks(10**9, EPOCH * 10**9)
        r.write("time,seconds_elapsed,z,y,x", stamps, r.time, values[:, ::-1], name=f"{name}.csv")
    (r.folder / "Metadata.csv").write_text("version,device name,platform\n3,Pixel,android\n")
    (r.folder / "Annotation.csv").touch()
    (r.folder / "photo.jpg").write_bytes(bytes(range(256)))


def sensor_logger_with_total(r):
    sensor_logger(r)
    stamps = r.ticks(10**9, EPOCH * 10**9)
    r.write("time,x,y,z", stamps, r.accel, name="TotalAcceleration.csv")


def phyphox(r):
    for name, unit, values in [
        ("Gyroscope", "rad/s", r.gyro),
        ("Linear Acceleration", "m/s^2", r.linear),
        ("Acceleration", "m/s^2", r.accel),
    ]:
        header = '"Time (s)",' + xyz(f'"{name} {{x}} ({unit})"')
        r.write(header, r.time, values, name=f"{name}.csv")


def physics_toolbox(r):
    clock = [date[11:].replace(".", ":") for date in dates(r)]
    header = f"time,{xyz('gF{x}')},{xyz('a{x}')},{xyz('w{x}')},{xyz('B{x}')},"
    r.write(header, clock, r.accel / G, r.linear, r.gyro, r.mag, "")


def movella_dot(r):
    header = "sep=,\nDeviceTag:,left\nOutputRate:,50Hz\n\nPacketCounter,SampleTimeFine,"
    header += f"{xyz('Euler_{X}')},{xyz('Acc_{X}')},{xyz('Gyr_{X}')},"
    stamps = r.ticks(10**6, 2**32 - 10**6) % 2**32
    r.write(header, r.ticks(50), stamps, r.mag, r.accel, np.degrees(r.gyro), "", separator=", ")


def xsens_ticks(r):
    header = f"// Device: 1 2\nPacketCounter;SampleTimeFine;{xyz('FreeAcc_{X}', ';')};"
    header += f"{xyz('Acc_{X}', ';')};{xyz('Gyr_{X}', ';')}"
    r.write(header, r.ticks(50), r.ticks(10**4), r.linear, r.accel, r.gyro, separator=";")


def witmotion(r):
    header = f"time,DeviceName,{xyz('Acc{X}(g)')},{xyz('As{X}(°/s)')},{xyz('Angle{X}(°)')}"
    columns = dates(r), "WT901(d4:1f)", r.accel / G, np.degrees(r.gyro), r.mag
    r.write(header.replace(",", "\t"), *columns, separator="\t", encoding="gbk")


def metawear(r):
    for name, unit, values in [
        ("Gyroscope", "deg/s", np.degrees(r.gyro)),
        ("Accelerometer", "g", r.accel / G),
    ]:
        header = "epoch (ms),time (01:00),elapsed (s)," + xyz(f"{{x}}-axis ({unit})")
        columns = r.ticks(1000, EPOCH * 1000), dates(r), r.time, values
        r.write(header, *columns, name=f"MetaWear_2024-02-29T23.59_C4A2_{name}_50.000Hz.csv")


def shimmer(r):
    sensors = [xyz(f"Shimmer_8A3B_{s}_{{X}}_CAL") for s in ("Accel_LN", "Accel_WR", "Gyro")]
    header = f'"sep=\t"\nShimmer_8A3B_TimestampSync_Unix_CAL,{",".join(sensors)},\n'
    header += "ms," + "m/(s^2)," * 6 + "deg/s," * 3
    columns = 1000 * (EPOCH + r.time), r.accel, r.accel + 0.1, np.degrees(r.gyro), ""
    r.write(header.replace(",", "\t"), *columns, separator="\t")


def rostopic(r):
    header = "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
    header += xyz("field.angular_velocity.{x}") + ","
    header += ",".join(f"field.angular_velocity_covariance{i}" for i in range(3)) + ","
    stamps = r.ticks(10**9, EPOCH * 10**9)
    arrival = stamps + np.arange(300) % 7 * 10**6
    columns = arrival, r.ticks(50), stamps, "imu_link", r.gyro, r.mag, r.accel
    r.write(header + xyz("field.linear_acceleration.{x}"), *columns)


def ros2(r):
    header = f"header.stamp.sec,header.stamp.nanosec,{xyz('angular_velocity.{x}')},"
    whole, part = np.divmod(r.ticks(10**9, EPOCH * 10**9 + 5 * 10**8), 10**9)
    r.write(header + xyz("linear_acceleration.{x}"), whole, part, r.gyro, r.accel)


def ardupilot(r):
    header = f"TimeUS,I,{xyz('Gyr{X}')},{xyz('Acc{X}')},EG,EA,T,GH,AH,GHz,AHz"
    r.write(header, r.ticks(10**6), "0", r.gyro, r.accel, "0,0", 30 + r.time, "1,1,999,999")


def openlog_artemis(r):
    header = f"rtcDate,rtcTime,{xyz('a{X}')},{xyz('g{X}')},{xyz('m{X}')},imu_degC,output_Hz,"
    clock = [date[11:-1] for date in dates(r)]
    r.write(header, "01/02/2024", clock, r.accel / G * 1e3, np.degrees(r.gyro), r.mag, "25,50,")


def sensorlog_ios(r):
    header = "loggingTime(txt),loggingSample(N),accelerometerTimestamp_sinceReboot(s),"
    header += f"{xyz('accelerometerAcceleration{X}(G)')},gyroTimestamp_sinceReboot(s),"
    header += f"{xyz('gyroRotation{X}(rad/s)')},{xyz('motionRotationRate{X}(rad/s)')},"
    header += f"{xyz('motionUserAcceleration{X}(G)')},{xyz('motionGravity{X}(G)')}"
    logged = [f"{date.replace('T', ' ')} +0100" for date in dates(r)]
    columns = logged, r.ticks(50), r.time, -r.accel / G, r.time, r.gyro, r.gyro + 0.01
    r.write(header, *columns, -r.linear / G, -r.gravity / G)


def arduino(r):
    header = "MPU6050 found!\nOffsets:,12,-3,40\nmillis,AcX,AcY,AcZ,GyX,GyY,GyZ"
    r.write(header, r.ticks(1000, 1234), r.accel / G, np.degrees(r.gyro))


def grouped_header(r):
    header = "Time,Gyroscope (deg/s),,,Accelerometer,,\n,X,Y,Z,X,Y,Z\ns,,,,g,g,g"
    r.write(header, r.time, np.degrees(r.gyro), r.accel / G)


def names_over_axes_and_units(r):
    header = "Time,Gyro,Gyro,Gyro,Accel,Accel,Accel\n(ms)," + xyz("{x} (rad/s)") + ","
    r.write(header + xyz("{x} (g)"), r.ticks(1000), r.gyro, r.accel / G)


def one_sensor_a_row(r):
    values = np.stack([r.gyro, r.accel], axis=1).reshape(-1, 3)
    r.write("timestamp_ms,sensor,x,y,z", np.repeat(r.ticks(1000), 2), ["GYR", "ACC"] * 300, values)


def another_language(r):
    header = f"Zeit [s],{xyz('角速度{X} [°/s]')},{xyz('Beschleunigung {X} [g]')}"
    r.write(header, r.time, np.degrees(r.gyro), r.accel / G)


def rate_only(r):
    r.write(f"# Sampling frequency (Hz): 50\n{xyz('gyr{x}')},{xyz('acc{x}')}", r.gyro, r.accel)


def sensor_logger_ios(r):
    r.linear, r.gravity, r.accel = -r.linear, -r.gravity, -r.accel
    sensor_logger(r)
    r.accel = -r.accel
    (r.folder / "Metadata.csv").write_text("version,platform,standardisation\n3,ios,false\n")


def sensor_logger_ios_standardised(r):
    sensor_logger(r)
    (r.folder / "Metadata.csv").write_text("version,platform,standardisation\n3,ios,true\n")


def core_motion(r):
    header = f"timestamp,{xyz('gravity.{x}')},{xyz('rotationRate.{x}')},"
    r.write(header + xyz("userAcceleration.{x}"), r.time, -r.gravity / G, r.gyro, -r.linear / G)


def declared_records(r):
    lines = ["% Pressure: 'PRES;AppTimestamp(s);SensorTimestamp(s);Pres(mbar);Accuracy'"]
    sensors = {"ACCE": ("Acc_{X}(m/s^2)", r.accel), "GYRO": ("Gyr_{X}(rad/s)", r.gyro)}
    for label, (name, _) in sensors.items():
        lines.append(f"% Data: '{label};AppTimestamp(s);SensorTimestamp(s);{xyz(name, ';')};'")
    for row, time in enumerate(r.time):
        stamps = f"{time // 0.1 / 10 + row % 5 / 1e4};{500 + time}"
        lines += [f"{k};{stamps};{';'.join(map(str, v[row]))};3" for k, (_, v) in sensors.items()]
        lines.append(f"PRES;{stamps};1013.2;0")
    (r.folder / "log.txt").write_text("\n".join(lines))


def labelled_without_header(r):
    values = np.stack([r.gyro, r.accel], axis=1).reshape(-1, 3)
    labels = ["TYPE_GYROSCOPE", "TYPE_ACCELEROMETER"] * 300
    r.write("", np.repeat(r.ticks(1000, EPOCH * 1000), 2), labels, values, separator="\t")


def one_sensor_after_the_other(r):
    labels = ["accel"] * 300 + ["light"] * 900 + ["gyro"] * 300
    values = np.vstack([r.accel, r.mag, r.mag, r.mag, r.gyro])
    r.write("type,t (s),x,y,z", labels, np.tile(r.time, 5), values)


def stamps_in_a_bare_file(r):
    r.write(f"{xyz('w{x}')},{xyz('a{x}')}", r.gyro, r.accel)
    r.write("", [date.replace("T", " ") for date in dates(r)], name="timestamps.txt")
    r.write("gps_time (s)", r.time[::10], name="gps.csv")


def steps_for_time(r):
    r.write(f"dt,{xyz('g{x}')},{xyz('a{x}')}", "0.02", r.gyro, r.accel)


def seconds_and_milliseconds(r):
    columns = [date[:19] for date in dates(r)], r.ticks(1000) % 1000, r.gyro, r.accel
    r.write(f"Date,Milliseconds,{xyz('g{x}')},{xyz('a{x}')}", *columns)


def estimates_first(r):
    names = ("filtered_acc_{x}", "est_gyro_{x}", "raw_gyro_{x}", "raw_acc_{x}")
    r.write(f"t,{','.join(map(xyz, names))}", r.time, r.gravity, r.gyro + 0.01, r.gyro, r.accel)


def several_chips(r):
    names = ("bma280_{x}[mg]", "bmg160_g_{x}[dps]", "bmi160_a_{x}[g]", "bmi160_g_{x}[rad/s]")
    columns = r.time, r.gravity * 100, np.degrees(r.gyro) + 1, r.accel / G, r.gyro
    r.write(f"t,{','.join(map(xyz, names))}", *columns)


def body_rates(r):
    r.write(f"t,p (rad/s),q (rad/s),r (rad/s),{xyz('a{x}')}", r.time, r.gyro, r.accel)


@pytest.mark.parametrize(
    "export",
    [
        euroc, blank_separated, sensor_logger, sensor_logger_with_total, phyphox, physics_toolbox,
        movella_dot, xsens_ticks, witmotion, metawear, shimmer, rostopic, ros2, ardupilot,
        openlog_artemis, sensorlog_ios, arduino, grouped_header, names_over_axes_and_units,
        one_sensor_a_row, another_language, rate_only, sensor_logger_ios, core_motion,
        sensor_logger_ios_standardised, declared_records, labelled_without_header,
        one_sensor_after_the_other, stamps_in_a_bare_file, steps_for_time, estimates_first,
        seconds_and_milliseconds, several_chips, body_rates,
    ],
)  # fmt: skip
def test_layout_reads_without_options(recording, export):
    export(recording)
    recording.check(read_log(recording.folder))


def test_sensors_at_other_rates_go_to_the_nearest_gyro_row(recording):
    r = recording
    r.write("t (s),x,y,z", r.time[::2], r.gyro[::2], name="gyro.csv")
    r.write("t (ms),x,y,z", r.ticks(1000, 9), r.accel, name="accel.csv")
    r.write("t (us),x,y,z", r.ticks(10**6, -4000)[::10], r.mag[::10], name="mag.csv")
    log = read_log(r.folder, gyro_unit="rad/s")
    pairs = r.accel[1:-1].reshape(-1, 2, 3).mean(axis=1)
    np.testing.assert_allclose(log.accel[:-1], np.vstack([r.accel[:1], pairs])[:-1], atol=1e-7)
    np.testing.assert_allclose(log.mag[::5], r.mag[::10], atol=1e-7)
    assert np.isnan(log.mag[:, 0]).sum() == 120
    assert read_log(r.folder, no_mag=True).mag is None


def test_files_of_different_recordings_are_refused(recording):
    r = recording
    r.write("t (s),x,y,z", r.time + 100, r.mag, name="mag.csv")
    with pytest.raises(LogError, match=r"mag.csv, line 1: .* from 100 to .*--no-mag"):
        read_log(r.plain(), r.folder / "mag.csv")


@pytest.mark.parametrize("late", [3, 3600])
def test_files_that_count_from_zero_are_judged_by_their_dates(recording, late):
    r = recording
    for name, values, delay in (("gyro", r.gyro, 0), ("accel", r.accel, 0), ("mag", r.mag, late)):
        stamps = [date[:19] for date in dates(r, np.datetime64(EPOCH + delay, "s"))]
        r.write("Timestamp,Milliseconds,X,Y,Z", stamps, r.ticks(1000), values, name=f"{name}.csv")
    with pytest.raises(LogError, match=f"magnetometer runs from {late} to"):
        read_log(r.folder)
    r.check(read_log(r.folder, no_mag=True))


def test_another_recording_lends_no_sensor(recording):
    r = recording
    header = f"t,{xyz('g{x}')},{xyz('a{x}')},{xyz('m{x}')}"
    r.write(header, r.time, r.gyro, r.gravity, r.mag, name="other.csv")
    r.plain()
    log = read_log(r.folder, columns={"gyro": "log.csv:2,3,4"})
    r.check(log)
    assert log.mag is None


def test_a_reading_flagged_invalid_is_no_reading(recording):
    r = recording
    header = f"t,{xyz('g{x}')},{xyz('acc_{x}')},acc_y_valid"
    path = r.write(header, r.time, r.gyro, r.accel, np.arange(300) != 7)
    r.accel[7] = np.nan
    r.check(read_log(path))


def test_two_like_sensors_need_a_choice(recording):
    r = recording
    header = f"t (s),{xyz('left_gyro_{x}')},{xyz('right_gyro_{x}')},{xyz('acc_{x}')}"
    path = r.write(header, r.time, 2 * r.gyro, r.gyro, r.accel)
    with pytest.raises(LogError, match=r"found twice.*--columns gyro="):
        read_log(path)
    r.check(read_log(path, columns={"gyro": xyz("right_gyro_{x}")}))


def test_interleaved_devices_need_a_choice(recording):
    r = recording
    values = np.stack([np.hstack([r.gyro + 0.01, r.accel]), np.hstack([r.gyro, r.accel])], axis=1)
    columns = np.repeat(r.ticks(10**6), 2), [0, 1] * 300, values.reshape(-1, 6)
    path = r.write(f"TimeUS,I,{xyz('Gyr{X}')},{xyz('Acc{X}')}", *columns)
    with pytest.raises(LogError, match="--rows I=0"):
        read_log(path)
    r.check(read_log(path, rows="I=1"))


def test_a_file_without_header_is_mapped_by_number(recording):
    r = recording
    path = r.write("", r.time, r.gyro * [1, -1, 1], -r.accel)
    with pytest.raises(LogError, match=r"no header.*--columns gyro="):
        read_log(path)
    columns = {"time": "1", "gyro": "2,-3,4", "accel": [5, 6, 7]}
    r.check(read_log(path, columns=columns, invert_accel=True))


@pytest.mark.parametrize(
    ("device", "rows", "rate"),
    [("ngimu", 499, 49.4), ("px4", 17070, 250), ("ximu3", 500, 49.9), ("xsens", 953, 50)],
)
def test_real_logs_read_without_options(data_dir, device, rows, rate):
    log = read_log(*(data_dir / "logs" / device).iterdir())
    assert log.gyro.shape == log.accel.shape == log.mag.shape == (rows, 3)
    assert 1 / np.median(log.dt) == pytest.approx(rate, abs=0.1)
    assert np.median(np.linalg.norm(log.accel, axis=1)) == pytest.approx(9.8, abs=0.3)


def test_inferred_gyro_unit_reproduces_the_devices_own_turns(data_dir):
    path = data_dir / "logs/xsens/data_xsens.txt"
    own = Rotation.from_quat(np.loadtxt(path, skiprows=5)[:, [11, 12, 13, 10]])
    log = read_log(path)
    turns = (own[:-1].inv() * own[1:]).as_rotvec()
    assert np.std(log.gyro[1:] * log.dt[1:, None] - turns) < 0.2 * np.std(turns)
