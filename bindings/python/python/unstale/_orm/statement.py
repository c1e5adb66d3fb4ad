"""What the text of a statement says, whatever the schema."""

from __future__ import annotations

import dataclasses
import enum
import itertools
import re

from .keys import Pins, find_pins, inserted_rows, slot_of
from .tables import (
    EVERY_OPERATION,
    INSERT,
    Effects,
    Sources,
    Write,
    assignments,
    find_effects,
    find_sources,
)
from .tokens import PLACEHOLDER, Slot, Token, UnreadableError, at, levels_of, split, tokenize


class Kind(enum.Enum):
    READ = enum.auto()
    WRITE = enum.auto()
    OPAQUE = enum.auto()
    """It can change anything, and can end the transaction."""
    SETTING = enum.auto()
    """It neither reads nor changes rows."""
    INQUIRY = enum.auto()
    """It changes no rows, and returns something that is not in a table."""
    BEGIN = enum.auto()
    COMMIT = enum.auto()
    ROLLBACK = enum.auto()
    SAVEPOINT = enum.auto()
    RELEASE = enum.auto()
    ROLLBACK_TO = enum.auto()


CONTROLS = (Kind.BEGIN, Kind.SAVEPOINT, Kind.RELEASE, Kind.ROLLBACK_TO, Kind.COMMIT, Kind.ROLLBACK)


@dataclasses.dataclass(eq=False)
class Statement:
    kind: Kind
    verb: str = ""
    savepoint: str = ""
    opening: str = ""
    """The verb, unless a comment comes first. Not every sqlite3 looks past one."""
    sources: Sources = dataclasses.field(default_factory=Sources)
    effects: Effects = dataclasses.field(default_factory=Effects)
    pins: Pins = dataclasses.field(default_factory=dict)
    assigned: dict[str, Slot | None] | None = None
    """The parameter of each column that an UPDATE sets."""
    rows: list[dict[str, Slot | None]] = dataclasses.field(default_factory=list)
    counted_slots: int = 0
    locks_rows: bool = False
    returns_rows: bool = False
    changes_schema: bool = False
    sets_isolation: bool = False


UNKNOWN = Statement(Kind.OPAQUE, returns_rows=True, changes_schema=True, sets_isolation=True)

_KINDS = {
    verb: kind
    for kind, verbs in {
        Kind.READ: "select with values table declare",
        Kind.WRITE: "insert update delete replace merge truncate copy",
        Kind.SETTING: "set reset discard lock listen unlisten notify analyze vacuum reindex "
        "checkpoint close deallocate move",
        Kind.INQUIRY: "show pragma fetch explain",
        Kind.BEGIN: "begin start",
        Kind.COMMIT: "commit end",
        Kind.ROLLBACK: "rollback abort",
        Kind.SAVEPOINT: "savepoint",
        Kind.RELEASE: "release",
    }.items()
    for verb in verbs.split()
}
_SCHEMA_VERBS = frozenset({"create", "alter", "drop", "attach", "detach", "do", "import"})

# A longer statement is nearly all placeholders, and would cost more to read than to run.
_LONGEST = 8_192
_SLOT = rf"(?:{PLACEHOLDER}|\?)(?:::\w+)?"
_SLOT_RUN = re.compile(rf"{_SLOT}(?:,\s*{_SLOT})*")
_REPEATED_ROW = re.compile(r"\(null(?:, \d+)?\)(?:,\s*\(null(?:, \d+)?\))+")
_SAVEPOINT = re.compile(r'(SAVEPOINT|RELEASE SAVEPOINT|ROLLBACK TO SAVEPOINT) "?(\w+)"?')
_SAVEPOINT_KINDS = {"SAV": Kind.SAVEPOINT, "REL": Kind.RELEASE, "ROL": Kind.ROLLBACK_TO}

_MOST_KNOWN = 4_096
_known: dict[bool, dict[str, Statement]] = {True: {}, False: {}}


def parse(sql: object, is_sqlite: bool) -> Statement:
    if not isinstance(sql, str):
        return UNKNOWN
    known = _known[is_sqlite]
    if statement := known.get(sql):
        return statement
    # Django never repeats a savepoint's name, so these would push the rest out of the memo.
    if match := _SAVEPOINT.fullmatch(sql):
        return Statement(_SAVEPOINT_KINDS[sql[:3]], savepoint=match[2].casefold())
    if len(sql) > _LONGEST:
        sql = _REPEATED_ROW.sub("(null)", _SLOT_RUN.sub("null", sql))
    statement = known.get(sql) or _parse(sql, is_sqlite)
    if len(sql) <= _LONGEST:
        if len(known) >= _MOST_KNOWN:
            known.clear()
        known[sql] = statement
    return statement


def _parse(sql: str, is_sqlite: bool) -> Statement:
    try:
        tokens, counted_slots = tokenize(sql, is_sqlite)
    except UnreadableError:
        return UNKNOWN
    parts = [_classify(part, is_sqlite) for part in split(tokens, ";") if part]
    if len(parts) == 1:
        statement = parts[0]
    elif all(part.kind is Kind.SETTING for part in parts):
        statement = Statement(Kind.SETTING)
    else:
        statement = Statement(Kind.OPAQUE, changes_schema=any(p.changes_schema for p in parts))
    statement.counted_slots = counted_slots
    statement.returns_rows |= statement.kind in (Kind.READ, Kind.INQUIRY, Kind.OPAQUE)
    statement.opening = statement.verb if sql.lstrip()[:1].isalpha() else ""
    statement.sets_isolation = "isolation" in sql.lower() or statement.verb in ("reset", "discard")
    return statement


def _classify(tokens: list[Token], is_sqlite: bool) -> Statement:
    first = tokens[0]
    while first.group:
        first = first.group[0]
    verb, words = first.word, [token.word for token in tokens]
    kind = _KINDS.get(verb, Kind.OPAQUE)
    if verb == "explain" and {"analyze", "analyse"} & {t.word for t in _flat(tokens[:2])}:
        kind = Kind.READ
    elif kind in (Kind.COMMIT, Kind.ROLLBACK) and "prepared" in words[:2]:
        kind = Kind.OPAQUE
    elif kind is Kind.ROLLBACK and "to" in words:
        kind = Kind.ROLLBACK_TO
    if kind in (Kind.READ, Kind.WRITE):
        return _data_statement(tokens, verb, is_sqlite)
    savepoint = "".join(tokens[-1].path)
    return Statement(kind, verb, savepoint=savepoint, changes_schema=verb in _SCHEMA_VERBS)


def _flat(tokens: list[Token]) -> list[Token]:
    return [token for level in levels_of(tokens) for token in level]


def _data_statement(tokens: list[Token], verb: str, is_sqlite: bool) -> Statement:
    words = [token.word for token in tokens]
    effects = find_effects(tokens)
    if verb == "truncate" and "cascade" not in words:
        names = {token.path[-1] for token in tokens if token.path and not _is_truncate_word(token)}
        effects = Effects(tuple(Write(name, EVERY_OPERATION) for name in names))
    elif verb == "copy" and "from" in words and tokens[1].path:
        effects = Effects((Write(tokens[1].path[-1], frozenset({INSERT})),))
    if effects.writes and effects.is_bounded:
        return _write_statement(tokens, verb, effects)
    if verb == "copy" and "to" in words:
        return Statement(Kind.INQUIRY, verb)
    # SELECT INTO makes a table, and EXECUTE runs what was prepared out of sight.
    if _KINDS[verb] is Kind.WRITE or effects.writes or {"into", "execute"} & set(words):
        return Statement(Kind.OPAQUE, verb, changes_schema="into" in words)
    sources = find_sources(tokens, is_sqlite)
    sources.is_complete &= verb != "explain"
    every_word = [token.word for token in _flat(tokens)]
    return Statement(
        Kind.READ,
        verb,
        sources=sources,
        effects=effects,
        pins=find_pins(tokens) if words[0] == "select" else {},
        locks_rows=any(
            word == "for" and following in ("update", "share", "no", "key")
            for word, following in itertools.pairwise(every_word)
        ),
    )


def _is_truncate_word(token: Token) -> bool:
    return token.word in (
        "truncate",
        "table",
        "only",
        "restart",
        "continue",
        "identity",
        "restrict",
    )


def _write_statement(tokens: list[Token], verb: str, effects: Effects) -> Statement:
    statement = Statement(Kind.WRITE, verb, effects=effects)
    words = [token.word for token in tokens]
    statement.returns_rows = "returning" in words
    if verb == "insert":
        statement.rows = inserted_rows(tokens)
    elif verb in ("update", "delete"):
        after_target = at(tokens, 2 if verb == "update" else 3).word
        joins = "using" in words or words.count("from") > (verb == "delete")
        # With an alias or a second table, a column could be taken for the wrong table's.
        if after_target in ("set", "where") and not joins:
            statement.pins = find_pins(tokens)
        if verb == "update" and (assigned := assignments(tokens)) is not None:
            statement.assigned = {column: slot_of(value) for column, value in assigned.items()}
    return statement
