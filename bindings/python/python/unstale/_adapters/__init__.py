"""What the cache needs from each database driver. No driver is imported unless it is in use."""

from __future__ import annotations

import sys

from .base import Adapter, Health
from .postgres import AsyncPsycopgAdapter, Psycopg2Adapter, PsycopgAdapter
from .sqlite import SqliteAdapter

__all__ = ["Adapter", "Health", "adapter_for"]

_DRIVERS: list[tuple[str, str, type[Adapter]]] = [
    ("sqlite3", "Connection", SqliteAdapter),
    ("psycopg", "Connection", PsycopgAdapter),
    ("psycopg", "AsyncConnection", AsyncPsycopgAdapter),
    ("psycopg2.extensions", "connection", Psycopg2Adapter),
]


def adapter_for(conn: object) -> Adapter:
    for module, name, adapter in _DRIVERS:
        if isinstance(conn, getattr(sys.modules.get(module), name, ())):
            return adapter(conn)
    if not all(callable(getattr(conn, method, None)) for method in ("commit", "rollback")):
        raise TypeError(
            "transaction() needs a connection with commit() and rollback(), "
            f"not {type(conn).__qualname__}; from a pool or an engine, take a connection first"
        )
    return Adapter(conn)
