"""The one way in which the library's classes become pytrees, and frozen dataclasses that do."""

import ast
import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, dataclass_transform

import jax
import numpy as np


def register_pytree(
    cls: type, children: Sequence[str], options: Callable[[Any], Mapping[str, Any]]
) -> None:
    """Make a class a pytree of the attributes `children`, with `options(x)` in its structure.

    JAX rebuilds trees around placeholders and batches, so rebuilding checks nothing.
    """
    keys = [jax.tree_util.GetAttrKey(name) for name in children]

    def flatten(tree: Any) -> tuple[list[Any], tuple]:
        stored = vars(tree)  # before a property of the same name; what is not there is made late
        values = [stored[name] if name in stored else getattr(tree, name) for name in children]
        return values, tuple(options(tree).items())

    def flatten_with_keys(tree: Any) -> tuple[list[Any], tuple]:
        values, structure = flatten(tree)
        return list(zip(keys, values, strict=True)), structure

    def unflatten(structure: tuple, values: Any) -> Any:
        tree: Any = object.__new__(cls)
        vars(tree).update(structure)
        vars(tree).update(zip(children, values, strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    register_export(cls)


def register_export(cls: type) -> None:
    """Let `jax.export` serialise a registered pytree or a NamedTuple, under a lasting name."""
    is_ours = cls.__module__.partition(".")[0] == "rotjax"
    name = f"{'rotjax' if is_ours else cls.__module__}.{cls.__qualname__}"
    # The name is taken if a notebook defines a subclass again. That one cannot be serialised.
    with contextlib.suppress(ValueError):
        if issubclass(cls, tuple):
            jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=name,
                serialize_auxdata=_to_text,
                deserialize_auxdata=_from_text,
            )


def _to_text(structure: tuple) -> bytes:
    plain = jax.tree.map(lambda x: x.item() if isinstance(x, np.generic) else x, structure)
    text = repr(plain).encode()
    try:
        _from_text(text)
    except (SyntaxError, ValueError):
        raise ValueError(f"only plain options can be serialised, got {dict(structure)}") from None
    return text


def _from_text(serialized_aux_data: bytes) -> tuple:
    return ast.literal_eval(serialized_aux_data.decode())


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
