"""The one way in which the library's classes become pytrees, and frozen dataclasses that do."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, dataclass_transform

import jax


def register_pytree(
    cls: type, children: Sequence[str], options: Callable[[Any], Mapping[str, Any]]
) -> None:
    """Make a class a pytree of the attributes `children`, with `options(x)` in its structure.

    JAX rebuilds trees around placeholders and batches, so rebuilding checks nothing.
    """
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(tree: Any) -> tuple[list[Any], tuple]:
        values = vars(tree)
        return [values[name] for name in children], tuple(options(tree).items())

    def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple]:
        values, structure = flatten(tree)
        return list(zip(keys, values, strict=True)), structure

    def unflatten(structure: tuple, values: Any) -> Any:
        tree: Any = object.__new__(cls)
        vars(tree).update(structure)
        vars(tree).update(zip(children, values, strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """Subclasses are frozen dataclasses and pytrees. Rebuilding one skips `__post_init__`."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(init="__init__" not in vars(cls), frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in fixed]

        register_pytree(cls, dynamic, lambda record: {name: vars(record)[name] for name in fixed})

    def _set(self, **values: Any) -> None:
        """Store checked values, from `__post_init__`."""
        vars(self).update(values)

    def _replace(self, **values: Any) -> Any:
        """A copy with some fields changed, unchecked."""
        record = object.__new__(type(self))
        vars(record).update(vars(self), **values)
        return record
