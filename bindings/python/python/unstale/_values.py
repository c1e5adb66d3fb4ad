"""What the native value isolation needs to know about Python's types."""

from __future__ import annotations

import copy
import dataclasses
import datetime
import decimal
import enum
import ipaddress
import sys
import uuid
from collections.abc import Iterable
from typing import Any

IMMUTABLE_TYPES = frozenset(
    {
        complex,
        range,
        datetime.date,
        datetime.datetime,
        datetime.time,
        datetime.timedelta,
        datetime.timezone,
        decimal.Decimal,
        ipaddress.IPv4Address,
        ipaddress.IPv6Address,
        uuid.UUID,
    }
)


def frozen_parts(value: Any) -> Iterable[object] | None:
    """What `value` holds, if it cannot itself be changed. It is immutable if they all are."""
    kind = type(value)
    if kind in IMMUTABLE_TYPES or isinstance(value, enum.Enum):
        return ()
    if isinstance(value, tuple) and hasattr(kind, "_fields") and not hasattr(value, "__dict__"):
        return value
    if getattr(vars(kind).get("__dataclass_params__"), "frozen", False):
        fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return [*fields, *getattr(value, "__dict__", {}).values()]
    # These two come straight from database drivers, and cannot be copied.
    if kind is getattr(sys.modules.get("sqlite3"), "Row", None):
        return tuple(value)
    if kind is memoryview and value.readonly:
        owner = type(value.obj)
        return () if owner is bytes or owner.__module__ == "psycopg2._psycopg" else None
    return None


def private_copy(value: object) -> object:
    try:
        return copy.deepcopy(value)
    except Exception as error:
        raise TypeError(
            f"a value of type {type(value).__qualname__} cannot be copied ({error}); cache plain "
            "data, or share values between readers with Cache(copy=False)"
        ) from error
