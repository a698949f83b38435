"""`rotjax estimate`, from files to files."""

import io
import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("click", reason="needs the cli extra")
from click import ClickException
from click.testing import CliRunner

import rotjax as rj
from rotjax.cli import main, plot, track
from rotjax.cli.estimate import estimate
from rotjax.cli.output import write_all

CHUNK = 256
TO_NED = [[0, 1, 0], [1, 0, 0], [0, 0, -1]]
TIME = np.arange(500) / 50
TRUTH = Rotation.from_rotvec(0.6 * np.sin(np.outer(TIME, [1.3, 2.1, 0.7]) + np.arange(3)))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(track, "_CHUNK", CHUNK)


@pytest.fixture
def log(tmp_path):
    gyro = np.vstack([[0, 0, 0], 50 * (TRUTH[:-1].inv() * TRUTH[1:]).as_rotvec()])
    readings = gyro, TRUTH.inv().apply([0, 0, 9.81]), TRUTH.inv().apply([0, 20, -40])
    path = tmp_path / r"$\walk$ 歩く.csv"
    header = "time_s,gx,gy,gz,ax,ay,az,mx,my,mz"
    np.savetxt(path, np.column_stack([TIME, *readings]), delimiter=",", header=header)
    return path


def run(*arguments):
    return CliRunner().invoke(estimate, list(map(str, arguments)), catch_exceptions=False)


def table(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)


def attitudes(rows):
    return Rotation.from_quat(rows[:, [2, 3, 4, 1]])


@pytest.mark.parametrize(
    ("options", "from_enu"),
    [
        ([], np.eye(3)),
        pytest.param(["--frame", "ned", "--smooth"], TO_NED, marks=pytest.mark.slow),
    ],
)
def test_the_table_follows_the_motion(log, options, from_enu):
    result = run(log, *options)
    assert result.stdout.startswith("time_s,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg,")
    assert all(fact in result.stderr for fact in ("'gx', 'gy', 'gz'", "rad/s", "50 Hz"))
    rows = table(result.stdout)
    np.testing.assert_allclose(rows[:, 0], TIME, atol=1e-9)
    error = attitudes(rows).inv() * Rotation.from_matrix(from_enu) * TRUTH
    assert np.degrees(error.magnitude()[100:]).max() < 2
    euler = Rotation.from_euler("xyz", rows[:, 5:8], degrees=True)
    assert (euler.inv() * attitudes(rows)).magnitude().max() < 1e-6


def test_uncertainty_is_split_about_the_vertical():
    on_its_side = rj.Rotation.from_euler("ZYX", [30, 0, 90], degrees=True)  # y points up
    covariance = np.diag(np.radians([3, 7, 4, 1, 1, 1]) ** 2)
    row = track._columns(on_its_side, covariance, np.zeros(3))
    np.testing.assert_allclose(row[7:9], [5, 7])


def test_a_chunk_goes_on_from_the_last(log):
    tilt_std = table(run(log).stdout)[:, 8]
    assert tilt_std[CHUNK] == pytest.approx(tilt_std[CHUNK - 1], rel=0.1)
    assert tilt_std[CHUNK] < 0.8 * tilt_std[0]


@pytest.mark.parametrize(
    ("device", "reference", "skipped", "seconds", "wxyz", "frame"),
    [
        ("ngimu", "quaternion.csv", 1, 1, 1, "NWU"),
        ("ximu3", "Quaternion.csv", 1, 1e-6, 1, "NWU"),
        ("px4", "sample_vehicle_attitude_0.csv", 1, 1e-6, 4, "NED"),
        ("xsens", "data_xsens.txt", 5, 0.02, 10, "NWU"),
    ],
)
def test_inclination_agrees_with_the_device(
    data_dir, device, reference, skipped, seconds, wxyz, frame
):
    folder = data_dir / "logs" / device
    rows = table(run(*folder.iterdir(), "--frame", frame).stdout)
    own = np.loadtxt((folder / reference).read_text().replace(",", " ").split("\n")[skipped:])
    time = (own[:, 0] - (own[0, 0] if device == "xsens" else 0)) * seconds
    theirs = attitudes(own[:, wxyz - 1 :])
    theirs = theirs.inv() if device == "ngimu" else theirs
    ours = attitudes(rows[np.searchsorted((rows[1:, 0] + rows[:-1, 0]) / 2, time)])
    cosine = np.sum(ours.as_matrix()[:, 2] * theirs.as_matrix()[:, 2], axis=1)
    rms = np.degrees(np.sqrt(np.mean(np.arccos(cosine.clip(-1, 1)) ** 2)))
    assert rms < 4


def test_files_hold_the_table_and_a_plot_whose_title_is_plain_text(log):
    csv, image = log.with_name("out.csv"), log.with_name("out.png")
    assert run(log, "-o", csv, "--plot", image).stdout == ""
    assert csv.read_text() == run(log).stdout
    assert image.read_bytes().startswith(b"\x89PNG")
    assert set(log.parent.iterdir()) == {log, csv, image}


def test_a_long_plot_keeps_its_spikes():
    columns = dict.fromkeys(track.COLUMNS, np.ones(100_000)) | {"time_s": np.arange(100_000.0)}
    columns["roll_deg"] = np.where(columns["time_s"] == 54_321, 90.0, 0.0)
    drawn = plot.draw(columns, "").axes[0].lines[0].get_ydata()
    assert len(drawn) < 10_000
    assert drawn.max() == 90


@pytest.mark.parametrize("rows", [1_000, 100_000])
def test_the_plot_marks_the_flags_that_the_track_raises(rows):
    time = np.arange(rows) * 100 / rows
    columns = dict.fromkeys(track.COLUMNS, np.ones(rows)) | {"time_s": time}
    columns |= {"rest": time < 20, "clipped": time == 50, "magnetic_disturbance": 0 * time}
    marks = plot.draw(columns, "").axes[0].collections
    spans = {m.get_label(): [path.get_extents().intervalx for path in m.get_paths()] for m in marks}
    assert list(spans) == ["rest", "clipping"]
    np.testing.assert_allclose(list(spans.values()), [[[0, 20]], [[50, 50]]], atol=0.11)


def test_standard_input_gives_the_same_table(log):
    assert CliRunner().invoke(estimate, ["-"], input=log.read_bytes()).stdout == run(log).stdout


def test_the_advised_command_keeps_the_outputs_and_runs(log):
    whole, output = run(log, "--frame", "NWU").stdout, log.with_name("my table.csv")
    log.write_text(log.read_text().replace("time_s", "when"))
    refused = run(log, "-o", output, "--frame", "NWU")
    assert refused.exit_code == 1
    assert run(*shlex.split(refused.stderr.splitlines()[-1])[2:]).exit_code == 0
    assert output.read_text() == whole


def test_each_recording_gets_its_table_whatever_the_others_do(log, tmp_path):
    (tmp_path / "in" / "walk").mkdir(parents=True)
    for name in ("walk/imu.csv", "walk.txt", "z.csv"):
        shutil.copy(log, tmp_path / "in" / name)
    (tmp_path / "in" / "broken.csv").write_text("time,x\n")
    output = tmp_path / "in" / "out"
    output.mkdir()
    result = run("--each", tmp_path / "in", "-o", output)
    assert result.exit_code == 1
    tables = {path.name: path.read_text() for path in output.iterdir()}
    assert tables == dict.fromkeys(["walk.csv", "walk.txt.csv", "z.csv"], run(log).stdout)
    _, broken, *done, total = result.stdout.splitlines()
    assert "failed" in broken and "broken.csv: no data rows" in result.stderr
    assert [line.split()[1:3] for line in done] == [["500", "10.0"]] * 3
    assert total == "3 of 4 recordings done"


def test_each_writes_plots_and_never_replaces_a_recording(log, tmp_path):
    (tmp_path / "out").mkdir()
    first, second = shutil.copy(log, tmp_path / "a.txt"), shutil.copy(log, tmp_path / "out/b.csv")
    result = run("--each", first, second, "-o", tmp_path / "out", "--plot", "svg")
    assert "overwrite the input" in result.stderr
    assert sorted(os.listdir(tmp_path / "out")) == ["a.csv", "a.svg", "b.csv"]
    assert second.read_bytes() == log.read_bytes()


@pytest.mark.slow
def test_a_run_on_text_imports_no_library_that_it_does_not_need(log):
    script = """
import atexit, sys, rotjax.cli
heavy = "matplotlib scipy.linalg charset_normalizer python_calamine pyulog pymavlink rosbags mcap"
atexit.register(lambda: print(sorted(set(heavy.split()) & set(sys.modules))))
rotjax.cli.main()
"""
    command = [sys.executable, "-c", script, "estimate", log, "-o", log.with_name("out.csv")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize("option", ["-o", "--plot"])
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(log, option, link):
    before, target = log.read_bytes(), log
    if link:
        link(log, target := log.with_name("alias.png"))
    result = run(log, option, target)
    assert result.exit_code == 1
    assert "overwrite the input" in result.stderr
    assert log.read_bytes() == before


def test_a_failed_write_changes_no_file(tmp_path):
    def fail(file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    first = tmp_path / "first.csv"
    first.write_text("old")
    with pytest.raises(ClickException, match=r"second\.png: No space"):
        write_all({first: lambda file: file.write(b"new"), tmp_path / "second.png": fail})
    assert list(tmp_path.iterdir()) == [first]
    assert first.read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.csv", "absent.csv: No such file"),
        ("--gyro-unit knots", "unknown gyro unit"),
        ("--columns gyro=p,q,r", "no files have the three columns"),
        ("--columns gyro", "as in gyro=p,q,r"),
        ("-o absent/out.csv", "folder does not exist"),
        ("-o out.png --plot out.png", "the other output"),
        ("--plot out.doc", "png, svg"),
        ("-o .", "it is a folder"),
        ("--each", "needs -o FOLDER"),
    ],
)
def test_a_mistake_gets_a_message_and_no_output(log, monkeypatch, arguments, cause):
    monkeypatch.chdir(log.parent)
    result = run(log, *arguments.split())
    assert result.exit_code != 0
    assert cause in result.stderr
    assert not result.stdout
    assert list(log.parent.iterdir()) == [log]


def test_the_entry_point_offers_both_commands(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert {"estimate", "convert"} <= set(capsys.readouterr().out.split())


@pytest.mark.slow
def test_without_the_extra_the_package_imports_and_says_what_to_install():
    script = (
        "import sys\n"
        "for name in 'click tqdm polars charset_normalizer matplotlib'.split():\n"
        "    sys.modules[name] = None\n"
        "import rotjax.cli\n"
        "try: rotjax.read_log('log.csv')\n"
        "except ImportError as error: print(error)\n"
        "rotjax.cli.main()"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install '.[cli]'" in result.stdout
    assert "pip install '.[cli]'" in result.stderr
    assert "Traceback" not in result.stderr
