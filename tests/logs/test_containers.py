"""Archives, workbooks, Parquet and pipes give what their text would, within stated limits."""

import datetime
import gzip
import io
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import polars as pl
import pytest

from rotjax.logs import LogError, read_log


@pytest.fixture(autouse=True)
def leaves_no_scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.iterdir())


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(folder, content, name="packed.bin"):
    (folder / name).write_bytes(content)
    return folder / name


def one_for_each_sensor(r):
    sensors = {"Gyroscope": r.gyro, "Accelerometer": r.accel}
    return {
        name: r.write("t (s),x,y,z", r.time, values).read_bytes()
        for name, values in sensors.items()
    }


def test_an_archive_is_a_folder_whose_names_never_become_paths(recording):
    r = recording
    gyro, accel = one_for_each_sensor(r).values()
    outside = r.folder / "Gyroscope.csv"
    members = {str(outside): gyro, "../../a/Accelerometer.csv.gz": gzip.compress(accel)}
    members |= {"__MACOSX/a/Gyroscope.csv": gyro, "photo.jpg": b"\xff\xd8", "a/": b""}
    r.check(read_log(saved(r.folder, zipped(members))))
    assert not outside.exists()


def test_a_packed_copy_beside_a_log_is_passed_over(recording):
    saved(
        recording.folder,
        zipped(one_for_each_sensor(recording) | {"Magnetometer": b"t,x,y,z\n0,1,2,3\n"}),
    )
    recording.check(read_log(recording.plain().parent))


def test_folders_in_an_archive_are_recordings_of_their_own(recording):
    r = recording
    members = {f"second/{name}.csv": text for name, text in one_for_each_sensor(r).items()}
    r.gyro, r.accel = -r.gyro[::-1], r.accel[::-1]
    members |= {f"first/{name}.csv": text for name, text in one_for_each_sensor(r).items()}
    members["second/Magnetometer.csv"] = r.write("t (s),x,y,z", r.time, r.mag).read_bytes()
    path = saved(r.folder, zipped(members))
    with pytest.raises(LogError, match=r"--columns gyro=first/Gyroscope\.csv:x,y,z"):
        read_log(path)
    log = read_log(path, columns={"gyro": "first/Gyroscope.csv:x,y,z"})
    r.check(log)
    assert log.mag is None


def test_standard_input_may_be_packed_too(recording, monkeypatch):
    packed = gzip.compress(recording.plain().read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    recording.check(read_log("-"))


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_workbook_with_a_sheet_for_each_sensor(recording, suffix):
    r, path = recording, recording.folder / f"book.{suffix}"
    stamps = r.ticks(10**6, 1_700_000_000 * 10**6).tolist()
    sheets = {"Notes": [["made on", "a Monday"]], "Empty": []}
    for name, values in (("Gyroscope", r.gyro), ("Accelerometer", r.accel)):
        rows = [[stamp, *row] for stamp, row in zip(stamps, values.tolist(), strict=True)]
        sheets[name] = [["A title"], [], ["time", "x", "y", "z"], *rows]
    if suffix == "xlsx":
        book = pytest.importorskip("openpyxl").Workbook()
        for name, rows in sheets.items():
            list(map(book.create_sheet(name).append, rows))
    else:
        book = pytest.importorskip("xlwt").Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for place, row in enumerate(rows):
                for column, cell in enumerate(row):
                    sheet.write(place, column, cell)
    book.save(path)
    r.check(read_log(path))


def test_a_workbooks_dates_and_line_numbers(recording):
    r, book = recording, pytest.importorskip("openpyxl").Workbook()
    book.active.append([])
    book.active.append([None, "time", "gx", "gy", "gz", "ax", "ay", "az"])
    start = datetime.datetime(2024, 2, 29, 23, 59, 57)
    for time, *row in np.column_stack([r.time, r.gyro, r.accel]).tolist():
        book.active.append([None, start + datetime.timedelta(seconds=time), *row])
    book.save(path := r.folder / "book.xlsx")
    r.check(read_log(path))
    book.active["D9"] = "oops"
    book.save(path)
    with pytest.raises(LogError, match=r"book\.xlsx/Sheet, line 9: cannot read 'oops'"):
        read_log(path)


@pytest.mark.parametrize("clock", [pl.Datetime("ns", "Asia/Tokyo"), pl.Duration("ns"), pl.Int64])
def test_parquet_with_typed_time_structs_and_lists(recording, clock):
    r = recording
    table = pl.DataFrame(r.gyro, ["x", "y", "z"]).select(
        time=pl.Series(r.ticks(10**9, 1_700_000_000 * 10**9)).cast(clock),
        gyro=pl.struct("x", "y", "z"),
        accel=pl.Series(r.accel.tolist()),
        image=pl.lit(b"\0\1"),
    )
    table.write_parquet(path := r.folder / "log [1].parquet")
    r.check(read_log(path))


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: zipped({"log.csv": text})])
def test_a_cut_archive_is_refused(recording, pack):
    content = pack(recording.plain().read_bytes())
    with pytest.raises(LogError, match=r"packed\.bin: cannot be read as a g?zip file"):
        read_log(saved(recording.folder, content[: len(content) // 2]))


def hollow_zip():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", b"0")
        archive.filelist[0].file_size = 10**11
    return buffer.getvalue()


def far_cell():
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


OVERSIZED = {
    "100 MB unpacked": hollow_zip,
    "MB unpacked": lambda: gzip.compress(b"0" * 10**7) * 100,
    "10,000 members": lambda: zipped(dict.fromkeys(map(str, range(10_001)), b"")),
    "20,000,000 cells": far_cell,
    "3 containers": lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1,2,3")))),
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", OVERSIZED)
def test_limits_are_named(tmp_path, limit):
    with pytest.raises(LogError, match=f"over the limit of .*{limit}"):
        read_log(saved(tmp_path, OVERSIZED[limit]()))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_oversized_files_are_refused_in_little_memory(tmp_path):
    paths = [saved(tmp_path, make(), str(i)) for i, make in enumerate(OVERSIZED.values())]
    script = """
import re, sys, polars, rotjax
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
for path in sys.argv[1:]:
    try: rotjax.read_log(path)
    except rotjax.LogError: continue
    sys.exit(path)
assert peak() - before < 50_000, peak() - before
"""
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
