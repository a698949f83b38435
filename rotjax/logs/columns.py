"""A table's columns, and how the user and the messages refer to them."""

from collections.abc import Sequence
from dataclasses import dataclass

from rotjax.logs.layout import Table
from rotjax.logs.names import Meaning, interpret


@dataclass(frozen=True)
class Column:
    table: Table
    index: int
    meaning: Meaning
    sign: int = 1

    def __str__(self) -> str:
        return f"{'-' if self.sign < 0 else ''}'{self.name[:80] or f'column {self.index + 1}'}'"

    @property
    def name(self) -> str:
        return self.table.names[self.index]

    @property
    def head(self) -> list[str]:
        return [row[self.index] for row in self.table.head]


Group = tuple[Column, ...]  # the components of one quantity, in one table


def columns_of(table: Table) -> list[Column]:
    return [Column(table, i, interpret(name, table.context)) for i, name in enumerate(table.names)]


def describe(group: Sequence[Column]) -> str:
    return f"{', '.join(map(str, group))} in {group[0].table}"


def headers(tables: Sequence[Table]) -> str:
    """What the tables' headers hold, for a message."""
    texts = (
        f"{table.where} has " + (", ".join(table.names)[:400] if any(table.names) else "no header")
        for table in tables
    )
    return "; ".join(list(dict.fromkeys(texts))[:6])


def index_of(table: Table, name: str) -> int | None:
    """Find a column by its name, with or without the unit, or by its number from 1."""
    name = name.strip().casefold()
    whole = [known.casefold() for known in table.names]
    for names in (whole, [known.removesuffix(unit_part(known)).strip() for known in whole]):
        if name and names.count(name) == 1:
            return names.index(name)
    return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(whole) else None


def unit_part(name: str) -> str:
    return name[min(f"{name}(".index("("), f"{name}[".index("[")) :]


def tables_named(text: str, tables: Sequence[Table]) -> tuple[list[Table], str]:
    """The tables that a "FILE:" before `text` picks, or all of them; and the rest of the text."""
    for place in (place for place, mark in enumerate(text) if mark == ":" and place):
        for ending in (f"/{text[:place]}", text[:place]):
            if named := [t for t in tables if any(p.endswith(ending) for p in _paths(t))]:
                return named, text[place + 1 :]
    return list(tables), text


def reference(group: Sequence[Column], tables: Sequence[Table]) -> str:
    """The value of `--columns` that picks `group`: names where they are safe, else numbers."""
    table = group[0].table
    by_name = all(
        index_of(table, c.name) == c.index and c.name.isprintable() and c.name[:1] not in "-"
        for c in group
    ) and not any("," in c.name for c in group)
    names = [c.name if by_name else str(c.index + 1) for c in group]
    text = ",".join("-" * (c.sign < 0) + name for c, name in zip(group, names, strict=True))
    if not any(t is not table and None not in (index_of(t, n) for n in names) for t in tables):
        return text
    parts = _paths(table)[-1].split("/")
    tails = [f"{'/'.join(parts[-count:])}:{text}" for count in range(1, len(parts))]
    return next((tail for tail in tails if tables_named(tail, tables)[0] == [table]), tails[-1])


def _paths(table: Table) -> list[str]:
    path = "/" + table.source.name.replace("\\", "/")
    return [path, f"{path}/{table.only[1]}"] if table.only else [path]
