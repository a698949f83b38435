"""Frozen dataclasses that are pytrees."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """Subclasses are frozen dataclasses and pytrees.

    JAX rebuilds trees around placeholders and batches, so rebuilding skips `__post_init__`.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(init="__init__" not in vars(cls), frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in fixed]

        def flatten(record: Any) -> tuple[list[Any], tuple]:
            values = vars(record)
            return [values[name] for name in dynamic], tuple(values[name] for name in fixed)

        def flatten_with_keys(record: Any) -> tuple[list[Any], tuple]:
            children, options = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), options

        def unflatten(options: tuple, children: Any) -> Any:
            record = object.__new__(cls)
            vars(record).update(zip([*fixed, *dynamic], [*options, *children], strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **values: Any) -> None:
        """Store checked values, from `__post_init__`."""
        vars(self).update(values)

    def _replace(self, **values: Any) -> Any:
        """A copy with some fields changed, unchecked."""
        record = object.__new__(type(self))
        vars(record).update(vars(self), **values)
        return record
