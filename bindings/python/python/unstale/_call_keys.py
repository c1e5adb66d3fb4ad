"""The parts of a decorated function's keys that are not native: its name, and rarer arguments."""

from __future__ import annotations

import base64
import datetime
import decimal
import enum
import hashlib
import itertools
import uuid
from collections.abc import Callable, Iterator
from typing import Any

_LITERALS: dict[type, Callable[[Any], str]] = {
    str: ascii,
    bytes: repr,
    # An int that does not fit 64 bits. Python limits the length of decimal text.
    int: hex,
    decimal.Decimal: repr,
}

# What tells two values of a type apart. A datetime is a date, so it comes first.
_PARTS: dict[type, Callable[[Any], tuple[object, ...]]] = {
    enum.Flag: lambda value: (value.value,),
    enum.Enum: lambda value: (value.name,),
    datetime.datetime: lambda value: (value.isoformat(), value.fold, _zone(value.tzinfo)),
    datetime.date: lambda value: (value.isoformat(),),
    datetime.time: lambda value: (value.isoformat(), value.fold, _zone(value.tzinfo)),
    datetime.timedelta: lambda value: (value.days, value.seconds, value.microseconds),
    uuid.UUID: lambda value: (value.hex,),
    decimal.Decimal: lambda value: (decimal.Decimal(value),),
    tuple: tuple,
    str: lambda value: (str.__str__(value),),
    bytes: lambda value: (bytes(memoryview(value)),),
    int: lambda value: (int.__index__(value),),
    float: lambda value: (float.__float__(value),),
}


# A key starts with a short digest of its function's name, so that most fit in their entry.
_NAMES_BY_DIGEST: dict[str, str] = {}


class Names:
    """Gives each function of a cache a key prefix of its own.

    Lambdas and closures can share a qualified name. They are numbered in the order in which they
    are decorated, which is the same in every process of a program.
    """

    def __init__(self) -> None:
        self._counters: dict[str, Iterator[int]] = {}

    def claim(self, function: object) -> str:
        name = qualified_name(function)
        digest = base64.b64encode(hashlib.sha256(ascii(name).encode()).digest()[:6]).decode()
        _NAMES_BY_DIGEST[digest] = name
        # Counted by digest, so that even two names with one digest stay apart.
        number = next(self._counters.setdefault(digest, itertools.count(1)))
        return f"\0{digest}" if number == 1 else f"\0{digest}#{number}#"


def readable(key: str) -> str:
    """A stored key written like its call, such as `shop.price(10003)`."""
    name, arguments = _NAMES_BY_DIGEST[key[1:9]], key[9:]
    if arguments.startswith("#"):
        _, number, arguments = arguments.split("#", 2)
        name = f"{name}#{number}"
    return f"{name}({arguments.removesuffix(',')})"


def describe(value: object) -> tuple[str, tuple[object, ...] | None]:
    """A literal for `value`, or the name of its type and the parts to write after that."""
    kind = type(value)
    if kind in _LITERALS:
        return _LITERALS[kind](value), None
    for base, parts in _PARTS.items():
        if isinstance(value, base):
            return qualified_name(kind), parts(value)
    raise TypeError(
        f"an argument of type {kind.__qualname__} cannot be part of a cache key; pass key= to "
        "cached() to say what identifies the call, or ignore= to leave the argument out"
    )


def qualified_name(thing: object) -> str:
    """The name of a function or class, the same in every process."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    # multiprocessing runs the main script again under another name.
    module = "__main__" if named.__module__ == "__mp_main__" else named.__module__
    return f"{module}.{getattr(named, '__qualname__', '')}"


def _zone(zone: datetime.tzinfo | None) -> object:
    # The offset is in the text already. The name tells zones apart whose rules differ.
    return getattr(zone, "key", None) or getattr(zone, "zone", None)
