"""Every example and every Python block of the docs runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.slow


def python(arguments, folder, **environment):
    command = [sys.executable, *arguments]
    environment = os.environ | {"MPLBACKEND": "agg", "XLA_FLAGS": ""} | environment
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_example_runs(example, tmp_path, request):
    needs_data = "ROTJAX_DATA" in example.read_text("utf-8")
    data = {"ROTJAX_DATA": str(request.getfixturevalue("data_dir").resolve())} if needs_data else {}
    assert python([example], tmp_path, **data).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_code_blocks_run_and_links_resolve(page, tmp_path):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text)), "utf-8")
    python([script], tmp_path)
