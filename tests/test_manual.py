"""The examples and the docs' Python blocks run, links resolve, and the reference is complete."""

import inspect
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import rotjax

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
PYTHON_BLOCK = re.compile(r"(?ms)^```python\n(.*?)^```")


def python(arguments, folder, **environment):
    command = [sys.executable, *arguments]
    environment = os.environ | {"MPLBACKEND": "agg", "XLA_FLAGS": ""} | environment
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_example_runs(example, tmp_path, request):
    needs_data = "ROTJAX_DATA" in example.read_text("utf-8")
    data = {"ROTJAX_DATA": str(request.getfixturevalue("data_dir").resolve())} if needs_data else {}
    assert python([example], tmp_path, **data).strip()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(p for p in PAGES if PYTHON_BLOCK.search(PAGES[p])), ids=lambda p: p.stem
)
def test_code_blocks_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(PYTHON_BLOCK.findall(PAGES[page])), "utf-8")
    python([script], tmp_path)


def test_links_resolve_in_the_repository():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
                anchors = [re.sub(r"[^\w -]", "", line).replace(" ", "-") for line in headings]
                assert anchor in anchors, (page.name, path, anchor)


def test_no_install_line_names_the_unpublished_package():
    for path in [*PAGES, *ROOT.glob("rotjax/**/*.py"), *ROOT.glob("examples/*.py")]:
        assert not re.search(r"pip install\W+rotjax", path.read_text("utf-8")), path


@pytest.mark.skipif(not find_spec("mkdocstrings"), reason="needs the docs extra")
def test_the_site_has_every_public_name_and_loads_nothing_from_other_hosts(tmp_path):
    python(["-m", "mkdocs", "build", "--site-dir", tmp_path], ROOT)
    html = "".join(page.read_text("utf-8") for page in tmp_path.glob("**/*.html"))
    assert not re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//.*?"', html)

    wanted = set(rotjax.__all__)
    for name in rotjax.__all__:
        if inspect.isclass(cls := getattr(rotjax, name)):
            ours = [base for base in cls.__mro__ if base.__module__.startswith("rotjax")]
            members = {
                key
                for base in ours
                for key, member in vars(base).items()
                if key[0] != "_" and (inspect.isroutine(member) or isinstance(member, property))
            }
            if rotjax.Rotation in ours[1:]:  # whose methods are listed once, for all six types
                members -= {*dir(rotjax.Rotation), "params"}
            wanted |= {f"{name}.{key}" for key in members}
    assert wanted - set(re.findall(r'id="rotjax\.([\w.]+)"', html)) == set()
