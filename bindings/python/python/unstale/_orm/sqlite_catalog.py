"""Reads the schema of a SQLite database."""

from __future__ import annotations

import collections
import re
from collections.abc import Callable
from typing import Any

from .catalog import Catalog, Reaction, Relation
from .tables import (
    DELETE,
    EVERY_OPERATION,
    INSERT,
    UPDATE,
    Effects,
    Write,
    effects_of_body,
    find_sources,
)
from .tokens import UnreadableError, tokenize

_TABLES = "FROM {master} AS t, pragma_{listing}(t.name, {schema}) AS l"
_IS_STORED = "t.type = 'table' AND t.rootpage > 0"
_KEYS = f"SELECT t.name, l.name {_TABLES} WHERE {_IS_STORED} AND l.pk ORDER BY l.pk"
# Tags merge whatever the built-in collations do.
_ODDLY_COLLATED = (
    f"SELECT t.name {_TABLES}, pragma_index_xinfo(l.name, {{schema}}) AS c WHERE {_IS_STORED}"
    " AND l.origin = 'pk' AND c.key AND upper(c.coll) NOT IN ('BINARY', 'NOCASE', 'RTRIM')"
)
_FOREIGN_KEYS = (
    f'SELECT l."table", t.name, l."to", l.on_delete, l.on_update {_TABLES} WHERE {_IS_STORED}'
)
_REPLACES = re.compile(r"\bon\s+conflict\s+replace\b", re.IGNORECASE)
_EVENT = re.compile(r"\s(insert|update|delete)\s+(?:on|of)\b", re.IGNORECASE)


def read_catalog(query: Callable[[str], list[Any]]) -> Catalog:
    catalog = Catalog()
    for _, schema, _ in query("PRAGMA database_list"):
        # Each connection has temporary tables of its own.
        if schema != "temp":
            _read_schema(catalog, query, schema)
    return catalog


def _read_schema(catalog: Catalog, query: Callable[[str], list[Any]], schema: str) -> None:
    master = '"{}".sqlite_master'.format(schema.replace('"', '""'))
    names = {"master": master, "schema": "'{}'".format(schema.replace("'", "''"))}
    keys = collections.defaultdict(list)
    for table, column in query(_KEYS.format(listing="table_info", **names)):
        keys[table.casefold()].append(column.casefold())
    odd = {row[0] for row in query(_ODDLY_COLLATED.format(listing="index_list", **names))}
    objects = query(f"SELECT type, tbl_name, rootpage, sql FROM {master} ORDER BY type = 'trigger'")
    for kind, table, page, sql in objects:
        name = table.casefold()
        if kind == "table":
            relation = catalog.add(name, () if table in odd else tuple(keys[name]), holds_rows=True)
            relation.is_opaque |= not page or name.startswith("sqlite_")
            if _REPLACES.search(sql):
                deletes = Effects((Write(name, frozenset({DELETE})),))
                catalog.react(name, Reaction(frozenset({INSERT, UPDATE}), deletes))
        elif kind == "view":
            _read_view(catalog.add(name, holds_rows=False), sql, {row[1] for row in objects})
        elif kind == "trigger":
            event = _EVENT.search(sql)
            operations = frozenset({event[1].lower()}) if event else EVERY_OPERATION
            catalog.react(name, Reaction(operations, effects_of_body(sql, is_sqlite=True)))
    for parent, child, column, on_delete, on_update in query(
        _FOREIGN_KEYS.format(listing="foreign_key_list", **names)
    ):
        parent = parent.casefold()
        catalog.add_foreign_key(
            parent,
            child.casefold(),
            [column.casefold()] if column else keys[parent],
            DELETE if on_delete == "CASCADE" else _action(on_delete),
            _action(on_update),
        )


def _action(action: str) -> str:
    return "" if action in ("NO ACTION", "RESTRICT") else UPDATE


def _read_view(view: Relation, sql: str, tables: set[str]) -> None:
    try:
        sources = find_sources(tokenize(sql, is_sqlite=True)[0], is_sqlite=True)
    except UnreadableError:
        view.is_opaque = True
        return
    derived = sources.derived - {table.casefold() for table in tables}
    view.bases |= {*sources.inner, *(name for name, _ in sources.outer)} - derived
    view.is_opaque |= not sources.is_complete
