"""Splits SQL into tokens, and nests them by their brackets."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Slot = int | str
"""Where a parameter is in what the driver is given: its position or its name."""


class Token(NamedTuple):
    word: str = ""
    """A bare word in lower case, or a symbol. Empty for anything that cannot be a keyword."""
    path: tuple[str, ...] = ()
    """The parts of a name, without quotes or case."""
    slot: Slot | None = None
    group: list[Token] | None = None
    """What is inside a pair of brackets."""


NOTHING = Token()


class UnreadableError(Exception):
    """A quote, comment or bracket does not end where it should."""


PLACEHOLDER = r"%s|%\([^)]+\)s|\$\d+"
_NAME = r'[^\W\d][\w$]*|"(?:[^"]|"")*"'
_SQLITE_NAME = rf"{_NAME}|`(?:[^`]|``)*`|\[[^\]]*\]"
_POSTGRES_STRINGS = r"[eE]'(?:[^'\\]|\\.|'')*'|\$(?P<tag>(?:[^\W\d]\w*)?)\$.*?\$(?P=tag)\$|"


def _pattern(name: str, strings: str, placeholder: str) -> re.Pattern[str]:
    return re.compile(
        rf"\s*(?:(?P<comment>--[^\n]*|/\*.*?\*/)|(?P<literal>{strings}'(?:[^']|'')*'|\d[\w.]*|%%)"
        rf"|(?P<slot>{placeholder})|(?P<name>(?:{name})(?:\s*\.\s*(?:{name}))*)"
        r"|(?P<symbol>::|/\*|\S))",
        re.DOTALL,
    )


_PATTERNS = {
    True: _pattern(_SQLITE_NAME, "", rf"{PLACEHOLDER}|\?(?!\d)"),
    False: _pattern(_NAME, _POSTGRES_STRINGS, PLACEHOLDER),
}
_PART = re.compile(_SQLITE_NAME)


def tokenize(sql: str, is_sqlite: bool) -> tuple[list[Token], int]:
    """The tokens, and how many placeholders take their parameter by counting."""
    levels: list[list[Token]] = [[]]
    counted = 0
    for match in _PATTERNS[is_sqlite].finditer(sql.rstrip()):
        kind = match.lastgroup or ""
        text = match[kind]
        if kind == "name":
            path = tuple(map(_unquoted, _PART.findall(text)))
            levels[-1].append(Token(path[0] if path[0] == text.casefold() else "", path))
        elif kind == "slot" and text in ("%s", "?"):
            levels[-1].append(Token(slot=counted))
            counted += 1
        elif kind == "slot":
            levels[-1].append(Token(slot=int(text[1:]) - 1 if text[0] == "$" else text[2:-2]))
        elif kind == "literal":
            levels[-1].append(NOTHING)
        elif kind == "comment":
            # Postgres nests these, so it may not have ended.
            if text.startswith("/*") and "/*" in text[2:]:
                raise UnreadableError
        elif text in ("(", "["):
            inner: list[Token] = []
            levels[-1].append(Token(group=inner))
            levels.append(inner)
        elif text in (")", "]") and len(levels) > 1:
            levels.pop()
        elif text in (")", "]", "'", '"', "/*"):
            raise UnreadableError
        else:
            levels[-1].append(Token(text))
    if len(levels) > 1:
        raise UnreadableError
    return levels[0], counted


def _unquoted(part: str) -> str:
    if part[0] in '"`[':
        part = part[1:-1].replace(part[-1] * 2, part[-1])
    return part.casefold()


def at(tokens: Sequence[Token], position: int) -> Token:
    return tokens[position] if 0 <= position < len(tokens) else NOTHING


def split(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token in tokens:
        parts.append([]) if token.word == separator else parts[-1].append(token)
    return parts


def clause(tokens: Sequence[Token], start: str, ends: frozenset[str]) -> list[Token]:
    """What follows the first `start`, up to any of `ends`."""
    words = [token.word for token in tokens]
    if start not in words:
        return []
    first = words.index(start) + 1
    last = next((each for each in range(first, len(words)) if words[each] in ends), len(words))
    return list(tokens[first:last])


def levels_of(tokens: list[Token]) -> Iterator[list[Token]]:
    """These tokens, and those of each pair of brackets at any depth."""
    waiting = [tokens]
    while waiting:
        level = waiting.pop()
        yield level
        waiting.extend(token.group for token in level if token.group)
