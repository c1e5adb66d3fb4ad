"""Finds the columns that a statement ties to its parameters, and so the rows that it is about."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

from .tables import FROM_ENDS
from .tokens import Slot, Token, at, clause, split

Column = tuple[str, str]
"""Its table's alias, which is empty if none is written, and its name."""
Pins = dict[Column, list[Slot]]
"""In every row that counts, each column equals one of its parameters."""
Key = tuple[Slot, ...]

_MOST_KEYS = 1_000
_JOIN_WORDS = frozenset({"inner", "left", "outer"})
_WHERE_ENDS = FROM_ENDS | {"for"}
# With these on a level, its ANDs do not separate conditions that must all hold.
_NOT_CONJUNCTIVE = frozenset({"or", "case", "between", "select"})
_COMPOUND = frozenset({"union", "intersect", "except"})


def find_pins(tokens: list[Token]) -> Pins:
    if any(token.word in _COMPOUND for token in tokens):
        return {}
    pins: Pins = {}
    for condition in _conditions(clause(tokens, "where", _WHERE_ENDS)):
        pins.update(_pins_of(condition))
    equalities = list(_joined_columns(clause(tokens, "from", FROM_ENDS)))
    for _ in equalities:
        for one, other in equalities:
            if one in pins:
                pins.setdefault(other, pins[one])
            elif other in pins:
                pins[one] = pins[other]
    return pins


def pinned_keys(pins: Pins, aliases: Sequence[str], key: Sequence[str]) -> list[Key] | None:
    """The keys of the only rows that count, in a table that goes by any of `aliases`."""
    choices, count = [], 1
    for column in key:
        slots = next((pins[alias, column] for alias in aliases if (alias, column) in pins), [])
        choices.append(slots)
        count *= len(slots)
    return list(itertools.product(*choices)) if key and 0 < count <= _MOST_KEYS else None


def inserted_rows(tokens: list[Token]) -> list[dict[str, Slot | None]]:
    """The parameter of each column in each row of an INSERT with VALUES."""
    words = [token.word for token in tokens]
    if "values" not in words or not _COMPOUND.isdisjoint(words):
        return []
    listed = at(tokens, words.index("values") - 1).group or []
    columns = ["".join(at(column, 0).path) for column in split(listed, ",")]
    rows = split(clause(tokens, "values", frozenset({"on", "returning"})), ",")
    return [
        dict(zip(columns, map(slot_of, split(at(row, 0).group or [], ",")), strict=False))
        for row in rows
    ]


def slot_of(expression: Sequence[Token]) -> Slot | None:
    """The parameter, if that is all that the expression is, apart from a plain cast."""
    is_cast = len(expression) == 3 and expression[1].word == "::"
    return expression[0].slot if len(expression) == 1 or is_cast else None


def _conditions(tokens: list[Token]) -> Iterator[list[Token]]:
    """Conditions that all hold where this one does."""
    waiting = [tokens]
    while waiting:
        level = waiting.pop()
        if not any(token.word in _NOT_CONJUNCTIVE for token in level):
            for part in split(level, "and"):
                if len(part) == 1 and part[0].group:
                    waiting.append(part[0].group)
                else:
                    yield part


def _column(expression: Sequence[Token]) -> Column | None:
    path = expression[0].path if len(expression) == 1 else ()
    return ("".join(path[-2:-1]), path[-1]) if path else None


def _pins_of(condition: list[Token]) -> Iterator[tuple[Column, list[Slot]]]:
    if len(condition) == 3 and condition[1].word == "in" and condition[2].group:
        slots = [slot_of(item) for item in split(condition[2].group, ",")]
        if (column := _column(condition[:1])) and None not in slots:
            yield column, [slot for slot in slots if slot is not None]
    elif len(sides := split(condition, "=")) == 2:
        for left, right in zip(*map(_items, sides), strict=False):
            for named, given in (left, right), (right, left):
                if (column := _column(named)) and (slot := slot_of(given)) is not None:
                    yield column, [slot]


def _items(expression: list[Token]) -> list[list[Token]]:
    """The parts of a row value such as `(a, b)`, or else the expression itself."""
    inner = expression[0].group if len(expression) == 1 else None
    is_row = inner and not any(token.word == "select" for token in inner)
    return split(inner, ",") if inner and is_row else [expression]


def _joined_columns(from_clause: list[Token]) -> Iterator[tuple[Column, Column]]:
    """The columns that inner joins make equal, such as the keys of a model and its parent."""
    if any(token.word in ("right", "full", ",") for token in from_clause):
        return
    for before, join in itertools.pairwise(split(from_clause, "join")):
        if at(before, len(before) - 1).word not in ("left", "outer"):
            # A second ON closes a join that began earlier, and that may be an outer one.
            on = split(clause(join, "on", _JOIN_WORDS), "on")[0]
            for condition in _conditions(on):
                one, other = _column(condition[:1]), _column(condition[2:])
                if one and other and one[0] and other[0] and condition[1].word == "=":
                    yield one, other
