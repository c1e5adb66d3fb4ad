"""Finds the tables that SQL reads and writes, and the functions that it calls."""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple

from .tokens import Token, UnreadableError, at, clause, levels_of, split, tokenize

INSERT, UPDATE, DELETE = "insert", "update", "delete"
EVERY_OPERATION = frozenset({INSERT, UPDATE, DELETE})

# Only reserved words, which no column can be taken for. After any other clause a comma gives a
# name that is no table's, and that is safe.
FROM_ENDS = frozenset(
    {"where", "group", "having", "order", "limit", "union", "intersect", "except", "returning"}
)
_QUERY_STARTS = frozenset({"select", "with", "values", "table"})
_AFTER_SOURCE = frozenset({"on", "inner", "left", "cross", "join", "for"})
_SET_ENDS = frozenset({"where", "returning", ";"})
_BEFORE_BRACKETS = frozenset({"select", "from", "where", "on", "and", "or", "not", "in", "as"})
_UNFOLLOWED = frozenset({"execute", "truncate", "copy", "refresh", "create", "alter", "drop"})


class Write(NamedTuple):
    table: str
    operations: frozenset[str]
    columns: frozenset[str] | None = None
    """What an update sets, if that is known."""


class Effects(NamedTuple):
    """What a statement, trigger or function can change."""

    writes: tuple[Write, ...] = ()
    calls: frozenset[str] = frozenset()
    is_bounded: bool = True


@dataclasses.dataclass
class Sources:
    """The names that a query reads from."""

    outer: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    """The name and alias of each in its own FROM clause."""
    inner: set[str] = dataclasses.field(default_factory=set)
    derived: set[str] = dataclasses.field(default_factory=set)
    """Names that need not be a table's: common table expressions and table functions."""
    is_complete: bool = True


def find_sources(tokens: list[Token], is_sqlite: bool) -> Sources:
    sources = Sources()
    waiting = [(tokens, False)]
    while waiting:
        level, in_from = waiting.pop()
        waiting += _scan(level, in_from, sources, level is tokens, is_sqlite)
    return sources


def _scan(
    level: list[Token], in_from: bool, sources: Sources, is_outer: bool, is_sqlite: bool
) -> list[tuple[list[Token], bool]]:
    """Reads one level. Returns its brackets, each with whether it holds a list of sources."""
    brackets = []
    is_query, expects_source = False, in_from
    for position, token in enumerate(level):
        word, following = token.word, at(level, position + 1)
        if expects_source and word in ("lateral", "only"):
            continue
        if token.group is not None:
            holds_sources = expects_source and at(token.group, 0).word not in _QUERY_STARTS
            brackets.append((token.group, holds_sources))
        elif expects_source and not token.path:
            sources.is_complete = False
        elif expects_source:
            name = token.path[-1]
            if following.group is not None:
                sources.derived.add(name)
            if is_outer:
                sources.outer.append((name, _alias(level, position)))
            else:
                sources.inner.add(name)
        elif word == "select":
            is_query, in_from = True, False
        elif word in FROM_ENDS:
            in_from = False
        elif word == "from" and is_query and not _is_comparison(level, position):
            in_from = expects_source = True
            continue
        elif word in ("join", "table") or (word == "," and in_from):
            expects_source = True
            continue
        elif word == "in" and is_sqlite and following.group is None:
            is_outer, expects_source = False, True
            continue
        elif word == "as" and _starts_definition(level, position + 1):
            named = at(level, position - 1 - (at(level, position - 1).group is not None))
            sources.derived.update(named.path[-1:])
        expects_source = False
    return brackets


def _alias(level: list[Token], position: int) -> str:
    """What its columns are called by. Empty if that is not plain."""
    after = position + 1 + (at(level, position + 1).word == "as")
    following = at(level, after)
    if following.word in FROM_ENDS | _AFTER_SOURCE or not following.path:
        return level[position].path[-1] if following.group is None else ""
    # A list of columns would rename them.
    return following.path[-1] if at(level, after + 1).group is None else ""


def _is_comparison(level: list[Token], position: int) -> bool:
    before = (at(level, position - 2).word, at(level, position - 1).word)
    return before in (("is", "distinct"), ("not", "distinct"))


def _starts_definition(level: list[Token], position: int) -> bool:
    while at(level, position).word in ("not", "materialized"):
        position += 1
    return at(level, position).group is not None


def find_calls(tokens: list[Token]) -> frozenset[str]:
    """Every name before a bracket. Some are not functions, which the catalog does not know."""
    return frozenset(
        token.path[-1]
        for level in levels_of(tokens)
        for token, following in itertools.pairwise(level)
        if token.path and following.group is not None and token.word not in _BEFORE_BRACKETS
    )


def find_effects(tokens: list[Token]) -> Effects:
    parts = [part for level in levels_of(tokens) for part in split(level, ";")]
    writes = [write for part in parts for write in _writes(part)]
    return Effects(tuple(writes), find_calls(tokens), all(write.table for write in writes))


def effects_of_body(body: str, is_sqlite: bool) -> Effects:
    """What the code of a trigger or function can change."""
    try:
        tokens, _ = tokenize(body, is_sqlite)
    except UnreadableError:
        return Effects(is_bounded=False)
    if is_sqlite:
        tokens = clause(tokens, "begin", frozenset())
    if any(token.word in _UNFOLLOWED for level in levels_of(tokens) for token in level):
        return Effects(is_bounded=False)
    return find_effects(tokens)


def _writes(part: list[Token]) -> list[Write]:
    """A target that is not a name is given as an empty one."""
    writes = []
    words = [token.word for token in part]
    for position, word in enumerate(words):
        if word not in ("insert", "replace", "merge", "update", "delete"):
            continue
        target = position + 1
        operations, columns = {word}, None
        if at(part, target).word == "or":
            operations |= {"replace"} & {at(part, target + 1).word}
            target += 2
        if word == UPDATE:
            is_lock = at(part, position - 1).word in ("for", "key")
            if is_lock or at(part, target).word == "set" or "set" not in words[target:]:
                continue
            assigned = assignments(part[target:])
            columns = None if assigned is None else frozenset(assigned)
        elif at(part, target).word == ("from" if word == DELETE else "into"):
            target += 1
        else:
            continue
        if word == INSERT and ("do", "update") in itertools.pairwise(words):
            operations.add(UPDATE)
        if not operations <= EVERY_OPERATION:
            operations, columns = set(EVERY_OPERATION), None
        target += at(part, target).word == "only"
        writes.append(Write("".join(at(part, target).path[-1:]), frozenset(operations), columns))
    return writes


def assignments(update: list[Token]) -> dict[str, list[Token]] | None:
    """Each column that an update sets, with its expression. None unless all are plain columns."""
    pairs = split(clause(update, "set", _SET_ENDS), ",")
    if all(len(at(pair, 0).path) == 1 and at(pair, 1).word == "=" for pair in pairs):
        return {pair[0].path[0]: pair[2:] for pair in pairs}
    return None
