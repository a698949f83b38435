"""Programs keep working: the public names and signatures are pinned."""

import runpy
from pathlib import Path

import rotjax

API = runpy.run_path(Path(__file__).parents[1] / "docs" / "api.py")


def signatures():
    for _, heading, _, members in API["entries"]():
        yield heading
        yield from (f"{heading.split('(')[0]}.{member}" for member, _ in members)


def test_names_and_signatures_are_as_pinned():
    """Add a line for a new name. A line that exists may only gain optional parameters."""
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert list(signatures()) == pinned
    rooms = {path.name for path in Path(rotjax.__file__).parent.iterdir() if path.is_dir()}
    assert {name for name in vars(rotjax) if name[0] != "_"} - rooms == set(rotjax.__all__)


def test_the_reference_matches_the_docstrings():
    assert API["PAGE"].read_text("utf-8") == API["page"](), "run python docs/api.py"
