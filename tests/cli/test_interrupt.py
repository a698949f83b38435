"""Ctrl-C shows no traceback and leaves no file, whenever it comes."""

import os
import signal
import subprocess
import sys

import pytest

pytest.importorskip("click", reason="needs the cli extra")
pytestmark = pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")

PRESS = "import os, signal; signal.signal(2, signal.default_int_handler)\n"
PRESS += "def press(*_, **__): os.kill(os.getpid(), 2); [0 for _ in range(10**7)]\n"
START = "\nimport _rotjax_command; _rotjax_command.main()"
MOMENTS = {
    "importing": """
import sys
sys.addaudithook(lambda event, details: event == "import" and details[0] == "jax" and press())
""",
    "in a finaliser": """
import rotjax.cli.recording as job, time
class Doomed: __del__ = press
def run(_):
    Doomed()
    for _ in range(1000): time.sleep(0.05)
    os._exit(1)
job.Job.run = run
""",
    "in a library that wraps it": """
import rotjax.cli.recording as job
def run(_):
    try: press()
    except BaseException as error: raise ImportError("initialisation failed") from error
job.Job.run = run
""",
}


def start(prelude, folder):
    command = [
        sys.executable,
        "-c",
        PRESS + prelude + START,
        "estimate",
        "-",
        "-o",
        folder / "a.csv",
    ]
    environment = os.environ | {"TMPDIR": str(folder)}
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stderr=subprocess.PIPE)


def assert_ends_quietly(process, folder):
    assert process.communicate()[1].strip() in (b"", b"Interrupted.")
    assert process.returncode in (130, -signal.SIGINT)
    assert not list(folder.iterdir())


def test_while_reading(tmp_path):
    process = start("", tmp_path)
    process.stdin.write(b"1,2,3\n" * 500_000)  # more than a pipe holds, so it is being read
    process.stdin.flush()
    assert list(tmp_path.iterdir())
    process.send_signal(signal.SIGINT)
    assert_ends_quietly(process, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("moment", MOMENTS)
def test_at_awkward_moments(tmp_path, moment):
    assert_ends_quietly(start(MOMENTS[moment], tmp_path), tmp_path)
