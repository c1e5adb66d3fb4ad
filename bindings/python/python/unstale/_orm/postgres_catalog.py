"""Reads the schema of a Postgres database. No query here locks a table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .catalog import Catalog, Reaction
from .tables import DELETE, EVERY_OPERATION, INSERT, UPDATE, Effects, effects_of_body

_IS_USERS = "n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'"

# A key is left out unless each of its values has one spelling, as far as tags can tell.
_RELATIONS = f"""
SELECT c.relname::text, c.relkind::text, c.relrowsecurity,
  c.relhasrules AND c.relkind IN ('r', 'p'),
  (SELECT CASE WHEN bool_and(
       t.typname IN ('int2', 'int4', 'int8', 'text', 'varchar', 'bpchar', 'citext', 'uuid', 'bytea')
       AND coalesce(l.collisdeterministic, true))
     THEN array_agg(a.attname::text ORDER BY array_position(k.conkey, a.attnum)) END
   FROM pg_constraint k
   JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey)
   JOIN pg_type t ON t.oid = a.atttypid
   LEFT JOIN pg_collation l ON l.oid = a.attcollation
   WHERE k.conrelid = c.oid AND k.contype = 'p'),
  ARRAY(SELECT p.relname::text FROM pg_inherits i JOIN pg_class p ON p.oid = i.inhparent
        WHERE i.inhrelid = c.oid)
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'm', 'v', 'f') AND {_IS_USERS}
"""
_VIEW_PARTS = f"""
SELECT DISTINCT v.relname::text, c.relname::text, p.proname::text
FROM pg_class v JOIN pg_namespace n ON n.oid = v.relnamespace
JOIN pg_rewrite r ON r.ev_class = v.oid
JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid AND d.refobjid <> v.oid
LEFT JOIN pg_class c ON d.refclassid = 'pg_class'::regclass AND c.oid = d.refobjid
LEFT JOIN pg_proc p ON d.refclassid = 'pg_proc'::regclass AND p.oid = d.refobjid
WHERE v.relkind = 'v' AND {_IS_USERS}
"""
_FOREIGN_KEYS = """
SELECT p.relname::text, c.relname::text, k.confdeltype::text, k.confupdtype::text,
  ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = p.oid AND attnum = ANY (k.confkey))
FROM pg_constraint k JOIN pg_class p ON p.oid = k.confrelid JOIN pg_class c ON c.oid = k.conrelid
WHERE k.contype = 'f' AND (k.confdeltype NOT IN ('a', 'r') OR k.confupdtype NOT IN ('a', 'r'))
"""
_TRIGGERS = """
SELECT c.relname::text, t.tgtype::int, t.tgdeferrable, p.proname::text
FROM pg_trigger t JOIN pg_class c ON c.oid = t.tgrelid JOIN pg_proc p ON p.oid = t.tgfoid
WHERE NOT t.tgisinternal
"""
# Functions in C come from extensions, and are taken to leave tables alone.
_ROUTINES = f"""
SELECT p.proname::text, l.lanname::text, CASE WHEN p.provolatile = 'v' THEN p.prosrc END
FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
WHERE p.provolatile <> 'i' AND l.lanname NOT IN ('c', 'internal') AND {_IS_USERS}
"""
_TRIGGER_BITS = {INSERT: 4, DELETE: 8 | 32, UPDATE: 16}
_UNBOUNDED = Effects(is_bounded=False)


def read_catalog(query: Callable[[str], list[Any]]) -> Catalog:
    catalog = Catalog()
    parents = []
    for name, kind, has_policies, has_rules, key, inherited in query(_RELATIONS):
        name = name.casefold()
        relation = catalog.add(name, _folded(key), holds_rows=kind != "v" and not inherited)
        relation.is_opaque |= has_policies or kind == "f"
        relation.bases.update(_folded(inherited))
        parents += [(name, parent) for parent in _folded(inherited)]
        if has_rules:
            catalog.react(name, Reaction(EVERY_OPERATION, _UNBOUNDED))
    for view, base, function in query(_VIEW_PARTS):
        if view.casefold() in catalog.relations:
            catalog.relations[view.casefold()].bases.update(_folded([base]))
            catalog.relations[view.casefold()].calls.update(_folded([function]))
    for name, language, body in query(_ROUTINES):
        catalog.routines.setdefault(name.casefold(), []).append(_effects(language, body))
    for parent, child, on_delete, on_update, columns in query(_FOREIGN_KEYS):
        catalog.add_foreign_key(
            parent.casefold(),
            child.casefold(),
            _folded(columns),
            DELETE if on_delete == "c" else _action(on_delete),
            _action(on_update),
        )
    for table, bits, is_deferrable, function in query(_TRIGGERS):
        effects = Effects(calls=frozenset({function.casefold()}))
        # What it writes during COMMIT would come after the puts, and leave them wrong.
        if is_deferrable and catalog.side_effects(effects) != set():
            effects = _UNBOUNDED
        operations = frozenset(each for each, bit in _TRIGGER_BITS.items() if bits & bit)
        catalog.react(table.casefold(), Reaction(operations, effects))
    _share_reactions(catalog, parents)
    return catalog


def _folded(names: list[str | None] | None) -> tuple[str, ...]:
    return tuple(name.casefold() for name in names or () if name)


def _action(action: str) -> str:
    return "" if action in ("a", "r") else UPDATE


def _effects(language: str, body: str | None) -> Effects:
    """`body` is None for a function that cannot write, and empty for one that is stored parsed."""
    if body is None:
        return Effects()
    return effects_of_body(body, False) if body and language in ("sql", "plpgsql") else _UNBOUNDED


def _share_reactions(catalog: Catalog, parents: list[tuple[str, str]]) -> None:
    """A write to a table reaches its partitions, and sets off what they have."""
    is_spreading = True
    while is_spreading:
        is_spreading = False
        for child, parent in parents:
            if relation := catalog.relations.get(parent):
                new = set(catalog.relations[child].reactions).difference(relation.reactions)
                relation.reactions += new
                is_spreading |= bool(new)
