"""Programs keep working: the public names and signatures are pinned."""

import inspect
from pathlib import Path

import rotjax

PUBLIC = {name: getattr(rotjax, name) for name in sorted(rotjax.__all__, key=str.lower)}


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
    """The names of a class's public methods and fields, without those of its public bases."""
    owners = [base for base in cls.__mro__ if base.__module__.startswith("rotjax")]
    names = {name for base in owners for name in [*vars(base), *inspect.get_annotations(base)]}
    for base in cls.__mro__[1:]:
        if base in PUBLIC.values():
            names -= {*members(base), *dir(base)}
    return sorted(name for name in names if not name.startswith("_"))


def signatures():
    for name, value in PUBLIC.items():
        is_class = inspect.isclass(value)
        never_called = is_class and (
            inspect.isabstract(value) or issubclass(value, Exception | int)
        )
        yield name if never_called else signature(name, value)
        for key in members(value) if is_class else ():
            member = getattr(value, key, None)
            yield f"{name}.{signature(key, member) if inspect.isroutine(member) else key}"


def test_names_and_signatures_are_as_pinned():
    """Add a line for a new name. A line that exists may only gain optional parameters."""
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert list(signatures()) == pinned
    rooms = {path.name for path in Path(rotjax.__file__).parent.iterdir() if path.is_dir()}
    assert {name for name in vars(rotjax) if name[0] != "_"} - rooms == set(rotjax.__all__)
