"""Encodings, separators, damage and limits."""

import re

import numpy as np
import pytest

from rotjax.logs import LogError, read_log, rows


def edit(path, line, change):
    lines = path.read_text("utf-8").split("\n")
    lines[line - 1] = change(lines[line - 1])
    path.write_text("\n".join(lines), "utf-8")
    return path


@pytest.fixture(params=[4_000_000, 5_000], ids=["one block", "several blocks"])
def block_size(request, monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK", request.param)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings_keep_unit_symbols(recording, encoding):
    r = recording
    header = "t (µs),gx (°/s),gy (°/s),gz (°/s),ax (m/s²),ay (m/s²),az (m/s²)"
    log = read_log(r.write(header, r.ticks(10**6), np.degrees(r.gyro), r.accel, encoding=encoding))
    r.check(log)
    assert "inferred" not in str(log)


SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no final line end": str.rstrip,
    "upper case": str.upper,
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal comma": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "bars": lambda text: text.replace(",", " | "),
    "empty rows": lambda text: text.replace("0\n", "0\n\n,,,,,,\n  \n"),
    "comments": lambda text: text.replace("0\n", "0\n# 1,2,3,4,5,6,7\n"),
    "repeated header": lambda text: text.replace("0\n", "0\n" + text.split("\n")[0] + "\n"),
    "title": lambda text: 'Gyro test, day 2\n\n"Made by A, B"\n' + text,
    "typographic minus": lambda text: text.replace("-", "−"),
    "units in cells": lambda text: re.sub(r"(\d)\n", r"\1 m/s²\n", text.replace(" (m/s²)", "")),
    "notes over two lines": lambda text: text.replace("\n", ',"a,\n""b"""\n').replace(
        ',"a,\n""b"""', ",note", 1
    ),
    "totals": lambda text: text + "Total,1,2,3,4,5,6\n",
    "padding": lambda text: text + "\0" * 100,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_result(recording, spelling, block_size):
    path = recording.plain()
    path.write_bytes(SPELLINGS[spelling](path.read_text("utf-8")).encode())
    recording.check(read_log(path))


def test_a_row_of_totals_is_dropped_though_its_label_is_in_an_unread_column(recording):
    r = recording
    path = r.write("row,t,gx,gy,gz,ax,ay,az", r.ticks(50), r.time, r.gyro, r.accel)
    path.write_text(path.read_text() + "Total,897,1,2,3,4,5,6\n")
    r.check(read_log(path))


@pytest.mark.parametrize("cut", [4, 9, 11, 12, 30, 70])
def test_a_last_line_cut_short_is_dropped(recording, cut):
    path = recording.plain()
    path.write_bytes(path.read_bytes()[:-cut])
    log = read_log(path)
    recording.check(log, slice(-1))
    assert "line 301" in str(log)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "inf", "#DIV/0!", "3.4028235e38"])
def test_a_missing_cell_is_no_reading(recording, cell):
    log = read_log(edit(recording.plain(), 12, lambda row: f"{row.rpartition(',')[0]},{cell}"))
    recording.accel[10] = np.nan
    recording.check(log)
    assert "line 12" in str(log)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda row: row + "x", "cannot read '.*x' in 'az"),
        (lambda row: row + " rad/s", "cannot read"),
        (lambda row: row + row, "13 fields where the header has 7"),
        (lambda row: row.partition(",")[2], "6 fields"),
    ],
)
def test_a_damaged_row_stops_unless_skipped(recording, change, cause, block_size):
    path = edit(recording.plain(), 202, change)
    with pytest.raises(LogError, match=f"log.csv, line 202: {cause}.*--skip-bad-rows"):
        read_log(path)
    recording.check(read_log(path, skip_bad_rows=True), np.arange(300) != 200)


@pytest.mark.parametrize("mark", [",", ".", "\xa0"])
def test_thousands_separators_are_dropped(recording, mark):
    stamps = [f'"{tick:,}"'.replace(",", mark) for tick in recording.ticks(10**6, 10**7)]
    recording.check(read_log(recording.plain(stamps, "time (us)")))


def test_a_mark_that_may_be_either_stops(recording):
    stamps = [f'"{tick:,}"' for tick in recording.ticks(1000, 5000)]
    with pytest.raises(LogError, match=r"'5,000' .* decimal mark or a thousands separator"):
        read_log(recording.plain(stamps, "time (ms)"))


def test_a_cell_cannot_contradict_its_header(recording):
    with pytest.raises(LogError, match=r"mix the units g and m/s\^2.*--accel-unit"):
        read_log(edit(recording.plain(), 5, lambda row: row + " g"))


def test_an_open_quote_swallows_no_rows(recording):
    with pytest.raises(LogError, match="line 100: a quote is not closed"):
        read_log(edit(recording.plain(), 100, lambda row: row + ',"'))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,gx,gy,gz\n", "no data rows"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"1," * 60_000, "line 1: longer than the limit of 100,000"),
        (b"1," * 2_001, "line 1: over the limit of 2,000 columns"),
    ],
    ids=["empty", "header only", "binary", "long line", "wide"],
)
def test_what_is_no_log_is_refused(tmp_path, content, message):
    (tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(LogError, match=message):
        read_log(tmp_path / "log.csv")


def test_the_line_limit_holds_deep_in_a_file(recording, block_size):
    path = edit(recording.plain(), 301, lambda row: row + "\n" * 2_000 + "1" * 200_000)
    with pytest.raises(LogError, match="line 2301: longer than"):
        read_log(path)


def test_control_characters_are_escaped(recording):
    log = read_log(recording.plain(clock="time \x1b[2J (s)"))
    assert "\\x1b[2J" in str(log)
    with pytest.raises(LogError, match=r"\\x1b"):
        read_log(edit(recording.plain(), 5, lambda row: row + "\x1b[0m"))
