"""A Griffe extension that gives the reference the signatures that only exist at run time."""

import inspect

import griffe

import rotjax


class Signatures(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for name in rotjax.__all__:
            value = getattr(rotjax, name)
            if inspect.ismethod(value):
                pkg.set_member(name, shorthand(pkg[value.__self__.__name__][name]))
            elif inspect.isclass(value):
                set_constructor(pkg[name].final_target, value)


def shorthand(method):
    """A class method as a plain function, as `exp` is for `Rotation.exp`."""
    return griffe.Function(
        method.name,
        parameters=griffe.Parameters(*list(method.parameters)[1:]),
        returns="Quaternion",
        docstring=method.docstring,
    )


def set_constructor(documented, cls):
    """A `Record` becomes a dataclass with no decorator, which the source alone does not show."""
    if is_built_by_the_library(cls):
        documented.members.pop("__init__", None)
    elif "__init__" not in documented.members:
        parameters = [
            griffe.Parameter(
                p.name,
                annotation=getattr(documented.all_members.get(p.name), "annotation", None),
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in inspect.signature(cls).parameters.values()
        ]
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        documented.set_member("__init__", constructor)


def is_built_by_the_library(cls):
    if inspect.isabstract(cls) or issubclass(cls, Exception | int):
        return True
    return any(name.startswith("_") for name in inspect.signature(cls).parameters)
