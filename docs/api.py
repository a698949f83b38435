"""Write docs/api.md from the docstrings: python docs/api.py"""

import ast
import inspect
import itertools
from pathlib import Path

import rotjax

PAGE = Path(__file__).with_suffix(".md")
ROOMS = [
    *("geometry", "calculus", "checker", "motion", "solvers"),
    *("filters", "imu", "logs", "_compiler"),
]
TITLES = {"imu": "IMU", "_compiler": "Settings"}
ROOM_OF = {
    alias.name: node.module.split(".")[1]
    for node in ast.parse(inspect.getsource(rotjax)).body
    if isinstance(node, ast.ImportFrom) and "." in node.module
    for alias in node.names
}


def signature(name, member):
    """A name with its parameters and their defaults."""
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(member).parameters.values()
        if p.name not in ("self", "cls")
    ]
    if any(p.name.startswith("_") for p in parameters):
        return name  # a result, which only the library builds
    return f"{name}{inspect.Signature(parameters)}"


def members(cls):
    """A class's public methods and properties, without those of its public bases."""
    exported = [getattr(rotjax, name) for name in rotjax.__all__]
    bases = [base for base in cls.__mro__[1:] if base in exported]
    owners = [base for base in cls.__mro__ if base.__module__.startswith("rotjax")]
    fields = {name for owner in owners for name in inspect.get_annotations(owner)}
    for name in sorted({name for owner in owners for name in vars(owner)} | fields):
        if name.startswith("_") or any(
            name in dict(members(base)) or hasattr(base, name) for base in bases
        ):
            continue
        member = getattr(cls, name, None)
        yield name, member if inspect.isroutine(member) or isinstance(member, property) else None


def entries():
    """Each public name's room, heading and docstring, and the same pair for its members."""
    for name in sorted(rotjax.__all__, key=str.lower):
        value = getattr(rotjax, name)
        room = ROOM_OF.get(name, "geometry")  # the rest are shorthands for methods of Rotation
        if not inspect.isclass(value):
            yield room, signature(name, value), inspect.getdoc(value), []
            continue
        built_by_users = not (inspect.isabstract(value) or issubclass(value, (Exception, int)))
        parts = [
            (
                signature(key, member) if inspect.isroutine(member) else key,
                member and inspect.getdoc(member),
            )
            for key, member in members(value)
        ]
        yield room, signature(name, value) if built_by_users else name, inspect.getdoc(value), parts


def markdown(doc, indent=""):
    """A docstring, with its Args and Attributes as lists."""
    lines, listing = [], False
    for line in doc.replace("|", r"\|").splitlines():
        if line in ("Args:", "Attributes:", "Returns:"):
            listing = True
        elif listing and line[4:5].strip() and ": " in line and line.startswith("    "):
            lines.append("- `{}`: {}".format(*line.strip().split(": ", 1)))
        else:
            lines.append(line[6:] if listing and line.startswith(" " * 8) else line)
    return "\n".join((indent + line).rstrip() for line in lines)


def page():
    text = ["# API reference", "Every name is importable from the top: `import rotjax as rj`."]
    ordered = sorted(entries(), key=lambda entry: ROOMS.index(entry[0]))
    for room, group in itertools.groupby(ordered, key=lambda entry: entry[0]):
        text.append(f"## {TITLES.get(room, room.title())}")
        for _, heading, doc, parts in group:
            text += [f"### `{heading}`", markdown(doc)]
            text += [f"- **`.{key}`** {markdown(doc, '  ').lstrip()}" for key, doc in parts if doc]
    return "\n\n".join(text) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
