"""MkDocs hooks that add the README, the examples and the reference to the site.

Pages link to files as they lie in the repository, and those links are redirected here.
"""

import ast
import inspect
import posixpath
import re
from collections import defaultdict
from pathlib import Path

from mkdocs.structure.files import File

import rotjax

ROOT = Path(__file__).parents[2]
PUBLIC = {name: getattr(rotjax, name) for name in rotjax.__all__}
SITE_PATHS = {
    r"README\.md": "index.md",
    r"docs/(.*)": r"\1",
    r"examples": "examples/index.md",
    r"examples/(\w+)\.py": r"examples/\1.md",
    r"rotjax/(\w+)": r"reference/\1.md",
}


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8"), **examples(), **reference()}
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))


def on_page_markdown(markdown, page, **_):
    folder = posixpath.dirname(page.file.src_uri)
    if folder:  # a generated page, whose links are the site's already
        return markdown

    def redirect(link):
        path = posixpath.normpath(posixpath.join("" if page.is_homepage else "docs", link[0]))
        for pattern, replacement in SITE_PATHS.items():
            if match := re.fullmatch(pattern, path):
                return match.expand(replacement)
        return link[0]

    return re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", redirect, markdown)


def on_page_content(html, **_):
    """Typeset the v^× and J_r of plain text, outside code and tags."""

    def typeset(text):
        text = re.sub(r"\^(×|⅔|\d\.\d)", r"<sup>\1</sup>", text)
        return re.sub(r"\b([A-Zvω²])_([A-Za-z]+)", r"\1<sub>\2</sub>", text)

    parts = re.split(r"(?s)(<code.*?</code>|<[^>]*>)", html)
    return "".join(part if part.startswith("<") else typeset(part) for part in parts)


def examples():
    """A page for each script, and one that lists them."""
    pages, rows = {}, ["# Examples\n", "| Script | Shows |", "|---|---|"]
    for path in sorted(ROOT.glob("examples/*.py")):
        source = path.read_text("utf-8")
        summary = ast.get_docstring(ast.parse(source)).splitlines()[0]
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{source}```\n"
        rows.append(f"| [{path.name}]({path.stem}.md) | {summary} |")
    return pages | {"examples/index.md": "\n".join(rows)}


def reference():
    """A page for each folder of the package: its public names, and then what they return."""
    folder_of = {
        alias.name: node.module.split(".")[1]
        for node in ast.parse(inspect.getsource(rotjax)).body
        if isinstance(node, ast.ImportFrom) and "." in node.module
        for alias in node.names
    }
    names, results = defaultdict(list), defaultdict(dict)
    for name in sorted(PUBLIC, key=lambda name: (name[0].islower(), name)):
        folder = folder_of.get(name, "geometry")  # the rest are shorthands for Rotation's methods
        names[folder].append(directive("rotjax", name, PUBLIC[name]))
        for kind in result_types(PUBLIC[name]):
            results[folder][kind] = directive(kind.__module__, kind.__name__, kind)
    return {
        f"reference/{folder}.md": "\n".join([*names[folder], *results[folder].values()])
        for folder in names
    }


def directive(module, name, value):
    """What makes mkdocstrings document a name."""
    bases = [base for base in getattr(value, "__mro__", ())[1:] if base in PUBLIC.values()]
    options = {
        # The six rotation types would each repeat all the methods of Rotation.
        "inherited_members": rotjax.Rotation not in bases,
        # Fields that the class's docstring describes need no entries of their own.
        "show_if_no_docstring": not re.search("Args:|Attributes:", value.__doc__),
    }
    notes = [f"It inherits from [`{b.__name__}`][rotjax.{b.__name__}].\n" for b in bases]
    return "\n".join([f"::: {module}.{name}\n    options: {options}\n", *notes])


def result_types(value):
    """The classes without a public name that a function returns, and the records inside them."""
    if not inspect.isfunction(value):
        return []
    returned = inspect.get_annotations(value).get("return")
    if not is_private_class(returned):
        return []
    fields = inspect.get_annotations(returned).values()
    inside = [item for field in fields for item in getattr(field, "__args__", ())]
    return [returned, *filter(is_private_class, inside)]


def is_private_class(value):
    is_ours = inspect.isclass(value) and value.__module__.startswith("rotjax")
    return is_ours and value not in PUBLIC.values()
