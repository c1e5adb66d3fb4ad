"""What a database's schema adds to a statement: keys, views, cascades, triggers and functions."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .tables import DELETE, EVERY_OPERATION, UPDATE, Effects, Write


class Reaction(NamedTuple):
    """What a trigger or a foreign key does after a write."""

    operations: frozenset[str]
    effects: Effects
    columns: frozenset[str] | None = None
    """An update sets it off only if it sets one of these."""

    def follows(self, write: Write) -> bool:
        operations = self.operations & write.operations
        if self.columns and write.columns is not None and not self.columns & write.columns:
            operations -= {UPDATE}
        return bool(operations)


@dataclasses.dataclass
class Relation:
    """All tables and views of one name. Tags do not tell schemas apart, so neither does this."""

    key: tuple[str, ...] = ()
    """The primary key, if equal keys are sure to get equal tags."""
    holds_rows: bool = False
    bases: set[str] = dataclasses.field(default_factory=set)
    """The tables under a view, or above a partition. Reads and writes go through to them."""
    calls: set[str] = dataclasses.field(default_factory=set)
    is_opaque: bool = False
    """What a read of it returns can change with no write to it or its bases."""
    reactions: list[Reaction] = dataclasses.field(default_factory=list)


class OpaqueError(Exception):
    """The dependencies of a read cannot be known. The message says why."""


class Catalog:
    def __init__(self) -> None:
        self.relations: dict[str, Relation] = {}
        self.routines: dict[str, list[Effects]] = {}
        """The functions that can read tables."""

    def add(self, name: str, key: tuple[str, ...] = (), *, holds_rows: bool) -> Relation:
        relation = self.relations.setdefault(name, Relation(key, holds_rows))
        if relation.key != key:
            relation.key = ()
        relation.holds_rows |= holds_rows
        return relation

    def react(self, table: str, reaction: Reaction) -> None:
        if table in self.relations:
            self.relations[table].reactions.append(reaction)

    def add_foreign_key(
        self, parent: str, child: str, columns: Iterable[str], on_delete: str, on_update: str
    ) -> None:
        """Each action is empty, or what it does to the rows of `child`."""
        for operation, action in (DELETE, on_delete), (UPDATE, on_update):
            if action:
                effects = Effects((Write(child, frozenset({action})),))
                self.react(parent, Reaction(frozenset({operation}), effects, frozenset(columns)))

    def key(self, table: str) -> tuple[str, ...]:
        relation = self.relations.get(table)
        return relation.key if relation and not relation.bases else ()

    def tables_read(self, names: Iterable[str], calls: Iterable[str]) -> set[str]:
        """The tables that hold what is read from `names`."""
        tables, called = set(), set(calls)
        for name, relation in self._under(names):
            if relation is None:
                raise OpaqueError(f"it reads {name!r}, which is not a lasting table or view")
            if relation.is_opaque:
                raise OpaqueError(f"what {name!r} shows can change without a write to it")
            called |= relation.calls
            if relation.holds_rows:
                tables.add(name)
        for function in sorted(called & self.routines.keys()):
            raise OpaqueError(f"it calls the function {function!r}, which can read any table")
        return tables

    def _under(self, names: Iterable[str]) -> Iterator[tuple[str, Relation | None]]:
        waiting = list(names)
        seen = set(waiting)
        for name in waiting:
            relation = self.relations.get(name)
            yield name, relation
            if relation:
                waiting += relation.bases - seen
                seen |= relation.bases

    def side_effects(self, effects: Effects) -> set[str] | None:
        """The tables that the database changes by itself after `effects`. None for any."""
        tables: set[str] = set()
        waiting, seen = [effects], {effects}
        for current in waiting:
            if not current.is_bounded:
                return None
            caused = [each for call in current.calls for each in self.routines.get(call, ())]
            for write in current.writes:
                if (relation := self.relations.get(write.table)) is None:
                    return None
                caused += [each.effects for each in relation.reactions if each.follows(write)]
                caused += [Effects((Write(base, EVERY_OPERATION),)) for base in relation.bases]
            for each in caused:
                tables.update(write.table for write in each.writes)
                if each not in seen:
                    seen.add(each)
                    waiting.append(each)
        return tables
