"""The ways in which a driver's cursor runs SQL, other than `execute` and `executemany`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from .link import Link

# Each name, with whether its first argument is one statement.
OTHER_METHODS = {
    "copy": True,
    "copy_expert": True,
    "stream": True,
    "copy_from": False,
    "copy_to": False,
    "callproc": False,
    "executescript": False,
}


def sql_text(sql: Any, native: Any) -> object:
    """psycopg also takes bytes, and SQL that is composed of objects."""
    if not isinstance(sql, str):
        with contextlib.suppress(Exception):
            return sql.decode() if isinstance(sql, bytes) else sql.as_string(native)
    return sql


def watched(link: Link, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    """`method`, which is one of `OTHER_METHODS`, with its work declared."""

    def executing(arguments: tuple[Any, ...]) -> contextlib.AbstractContextManager[None]:
        if name == "copy_to":
            return link.executing("COPY t TO STDOUT")
        is_statement = OTHER_METHODS[name] and arguments
        return link.executing(sql_text(arguments[0], link.driver.native) if is_statement else None)

    def call(*arguments: Any, **keywords: Any) -> Any:
        with executing(arguments):
            return method(*arguments, **keywords)

    @contextlib.contextmanager
    def copy(*arguments: Any, **keywords: Any) -> Iterator[Any]:
        with executing(arguments), method(*arguments, **keywords) as operation:
            yield operation

    def stream(*arguments: Any, **keywords: Any) -> Iterator[Any]:
        with executing(arguments):
            yield from method(*arguments, **keywords)

    return {"copy": copy, "stream": stream}.get(name, call)
