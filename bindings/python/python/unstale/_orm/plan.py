"""The tags that a statement reads and changes, worked out once for each text and schema."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._native import Tag, row, table
from .catalog import Catalog, OpaqueError
from .keys import Key, pinned_keys
from .statement import Kind, Statement
from .tables import INSERT, UPDATE


def unnamed_row(name: str) -> Tag:
    """Stands for a new row until the database says what its key is."""
    return row(name, "unstale:new")


class Plan:
    """Without a catalog, nothing is known of a read, and a write can change anything."""

    def __init__(self, statement: Statement, catalog: Catalog | None) -> None:
        self._counted_slots = statement.counted_slots
        self.doubt: str | None = None
        """Why its dependencies cannot be known."""
        self._tables_read: list[Tag] = []
        self.lookups: list[tuple[str, list[Key]]] = []
        """The tables that it reads only by primary key."""
        self.writes = statement.kind is not Kind.READ
        self.side_effects: list[Tag] | None = None
        """What it changes apart from the rows of `target`. None for everything."""
        self.target = ""
        self.key: tuple[str, ...] = ()
        self._keys_written: list[Key] | None = None
        self.only_adds_rows = False
        if catalog is None:
            self.doubt = "the schema of its database cannot be read"
        elif statement.kind is not Kind.OPAQUE:
            self._plan_changes(statement, catalog)
            if not self.writes:
                self._plan_reads(statement, catalog)

    def _plan_reads(self, statement: Statement, catalog: Catalog) -> None:
        sources = statement.sources
        whole = set(sources.inner)
        in_use = [alias for _, alias in sources.outer]
        for name, alias in sources.outer:
            aliases = [alias, ""] if len(in_use) == 1 else [alias]
            # Tables of one name in two schemas need no aliases.
            is_plain = alias and in_use.count(alias) == 1
            if is_plain and (keys := pinned_keys(statement.pins, aliases, catalog.key(name))):
                self.lookups.append((name, keys))
            else:
                whole.add(name)
        whole -= sources.derived - catalog.relations.keys()
        try:
            if not sources.is_complete:
                raise OpaqueError("it has a FROM clause that cannot be read")
            catalog.tables_read([name for name, _ in self.lookups], ())
            self._tables_read = list(
                map(table, catalog.tables_read(whole, statement.effects.calls))
            )
        except OpaqueError as reason:
            self.doubt = str(reason)

    def _plan_changes(self, statement: Statement, catalog: Catalog) -> None:
        writes = statement.effects.writes
        changed = catalog.side_effects(statement.effects)
        self.writes |= changed != set()
        if changed is None:
            return
        if len(writes) == 1 and writes[0].operations == {statement.verb}:
            self.target, self.key = writes[0].table, catalog.key(writes[0].table)
            self.only_adds_rows = statement.verb == INSERT and bool(self.key)
            self._keys_written = _keys_written(statement, self.target, self.key)
        else:
            changed.update(write.table for write in writes)
        self.side_effects = list(map(table, changed))

    def dependencies(self, parameters: Any) -> list[Tag]:
        tags = list(self._tables_read)
        for name, keys in self.lookups:
            tags += self._rows(name, keys, [parameters]) or [table(name)]
        return tags

    def rows_written(self, parameter_sets: Sequence[Any]) -> list[Tag] | None:
        """The rows of `target` that it can change, if its parameters name them all."""
        keys = self._keys_written
        return self._rows(self.target, keys, parameter_sets) if keys else None

    def _rows(self, name: str, keys: list[Key], parameter_sets: Sequence[Any]) -> list[Tag] | None:
        try:
            # The driver also counts placeholders in places where the tokens show none.
            if self._counted_slots and len(parameter_sets[0]) != self._counted_slots:
                return None
            return [
                row(name, *[parameters[slot] for slot in key])
                for parameters in parameter_sets
                for key in keys
            ]
        except (LookupError, TypeError):
            return None


def _keys_written(statement: Statement, name: str, key: tuple[str, ...]) -> list[Key] | None:
    if statement.verb == INSERT:
        rows = [[values.get(column) for column in key] for values in statement.rows]
        return _complete(rows) if key else None
    keys = pinned_keys(statement.pins, [name, ""], key)
    if keys is None or statement.verb != UPDATE:
        return keys
    if (assigned := statement.assigned) is None:
        return None
    moved = _complete([list(map(assigned.get, key, old)) for old in keys])
    return moved and list(dict.fromkeys(keys + moved))


def _complete(keys: Sequence[Sequence[Any]]) -> list[Key] | None:
    return None if any(None in key for key in keys) else list(map(tuple, keys))
