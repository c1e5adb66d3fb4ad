"""What the native value isolation needs to know about Python's types."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import datetime
import decimal
import enum
import io
import ipaddress
import pickle
import sys
import uuid
from collections.abc import Iterable
from typing import Any

from ._orm.values import holds_orm_objects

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


def are_alike(cached: object, fresh: object) -> bool:
    """Whether the audit should accept `fresh`. What cannot be compared raises no alarm."""
    with contextlib.suppress(Exception):
        if cached == fresh:
            return True
    # These carry the ORM's bookkeeping, which differs from one load to the next.
    if holds_orm_objects(cached):
        return True
    # Objects that compare by identity, arrays and NaN are unequal even to their own copies.
    with contextlib.suppress(Exception):
        return _serialized(cached) == _serialized(fresh)
    return not _is_comparable(cached)


def _is_comparable(value: object) -> bool:
    with contextlib.suppress(Exception):
        return bool(value == copy.deepcopy(value))
    return False


def _serialized(value: object) -> bytes:
    output = io.BytesIO()
    pickler = pickle.Pickler(output)
    # Without the memo, it does not matter which equal parts are the same object.
    pickler.fast = True
    pickler.dump(value)
    return output.getvalue()
