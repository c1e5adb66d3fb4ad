"""Questions for the driver under an ORM, which knows best whether a transaction is open.

They go straight to the driver, so the ORM's own logs and query counts do not show them.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from .._adapters import postgres
from .._adapters.sqlite import has_running_statement
from . import postgres_catalog, sqlite_catalog
from .catalog import Catalog


class Driver:
    """A driver of which nothing is known, so every answer is the safe one."""

    is_known = False
    is_sqlite = False
    has_routines = False
    """Whether a SELECT can write, through a function."""

    def __init__(self, conn: Any, native: Any) -> None:
        """`conn` follows the DB-API. It is `native` itself, or the ORM's wrapper of it."""
        self.conn = conn
        self.native = native

    def in_transaction(self) -> bool | None:
        return None

    def is_unused(self) -> bool:
        """Whether a transaction that begins now has no past."""
        return not self.in_transaction()

    def commits_at_once(self, verb: str) -> bool:
        """Whether a statement that begins with `verb` may be committed as soon as it ends."""
        return True

    def is_snapshot(self) -> bool:
        """Asked inside a transaction, after its first query."""
        return True

    def forget_isolation(self) -> None:
        """The application sets the isolation level with SQL of its own."""

    def has_running_statement(self) -> bool:
        return False

    def is_refusal(self, error: BaseException) -> bool:
        """Whether what raised `error` is over, so that no commit can still land."""
        return type(error).__name__ in ("IntegrityError", "DataError", "ProgrammingError")

    def source_id(self) -> str | None:
        return None

    def read_catalog(self) -> Catalog | None:
        return None

    @contextlib.contextmanager
    def shield(self, *, is_last: bool = False) -> Iterator[None]:
        """Keeps a failed query of the cache's from aborting the application's transaction."""
        yield

    def query(self, sql: str) -> list[Any]:
        with contextlib.closing(self.conn.cursor()) as cursor:
            cursor.execute(sql)
            return list(cursor.fetchall()) if cursor.description else []


class _Sqlite(Driver):
    is_known = is_sqlite = True

    def in_transaction(self) -> bool:
        try:
            return bool(self.native.in_transaction)
        except Exception:
            # It is closed, which the ORM is about to find out.
            return False

    @property
    def _autocommit(self) -> object:
        """True, False, or neither for the legacy mode. aiosqlite does not pass it on."""
        return getattr(getattr(self.native, "_connection", self.native), "autocommit", None)

    def is_unused(self) -> bool:
        return not self.in_transaction() or self._autocommit is False

    def commits_at_once(self, verb: str) -> bool:
        if self.in_transaction():
            return False
        try:
            is_legacy = self.native.isolation_level is not None and self._autocommit is not True
        except Exception:
            return True
        # In the legacy mode the driver begins a transaction before these, and only these.
        return not is_legacy or verb not in ("insert", "update", "delete", "replace")

    def has_running_statement(self) -> bool:
        with contextlib.suppress(Exception):
            return has_running_statement(self.conn)
        return False

    def is_refusal(self, error: BaseException) -> bool:
        return isinstance(error, Exception)

    def read_catalog(self) -> Catalog:
        return sqlite_catalog.read_catalog(self.query)


class _Postgres(Driver):
    is_known = has_routines = True

    def __init__(self, conn: Any, native: Any) -> None:
        super().__init__(conn, native)
        self._levels: dict[object, bool] | None = {}
        """Whether the server gave a snapshot, for each of the driver's settings."""

    @property
    def _status(self) -> int | None:
        # psycopg 3 makes a new object for `info` each time.
        source = getattr(self.native, "pgconn", None) or self.native.info
        status: int = source.transaction_status
        return status

    def in_transaction(self) -> bool:
        return self._status in (postgres.RUNNING, postgres.IN_TRANSACTION, postgres.IN_ERROR)

    def commits_at_once(self, verb: str) -> bool:
        return bool(self.conn.autocommit) and not self.in_transaction()

    def is_snapshot(self) -> bool:
        levels = {} if self._levels is None else self._levels
        try:
            setting = (self.conn.isolation_level, self.conn.autocommit)
            if setting not in levels:
                levels[setting] = not self.query("SHOW transaction_isolation")[0][0].startswith(
                    "read"
                )
        except Exception:
            return True
        return levels[setting]

    def forget_isolation(self) -> None:
        self._levels = None

    def is_refusal(self, error: BaseException) -> bool:
        # Django has wrapped the driver's error by now.
        causes = (error, error.__cause__)
        if any(map(postgres.sqlstate, causes)):
            return any(map(postgres.is_refusal, causes))
        return isinstance(error, Exception) and self._status in (postgres.IDLE, postgres.IN_ERROR)

    def source_id(self) -> str | None:
        return postgres.source_id(*self.query(postgres.STATE_AND_DATABASE)[0][1:])

    def read_catalog(self) -> Catalog | None:
        if self._status in (postgres.RUNNING, postgres.IN_ERROR):
            return None
        with self.shield():
            return postgres_catalog.read_catalog(self.query)

    @contextlib.contextmanager
    def shield(self, *, is_last: bool = False) -> Iterator[None]:
        if self.commits_at_once(""):
            yield
            return
        self.query("SAVEPOINT unstale_shield")
        try:
            yield
        except Exception:
            self.query("ROLLBACK TO SAVEPOINT unstale_shield")
            self.query("RELEASE SAVEPOINT unstale_shield")
            raise
        if not is_last:
            self.query("RELEASE SAVEPOINT unstale_shield")


class _Asyncpg(_Postgres):
    @property
    def _status(self) -> None:
        """It does not say, and a statement can still be running after a timeout."""

    def in_transaction(self) -> bool:
        return not self.native.is_closed() and bool(self.native.is_in_transaction())


_DRIVERS: list[tuple[str, str, type[Driver]]] = [
    ("sqlite3", "Connection", _Sqlite),
    ("aiosqlite", "Connection", _Sqlite),
    ("psycopg", "BaseConnection", _Postgres),
    ("psycopg2.extensions", "connection", _Postgres),
    ("asyncpg", "Connection", _Asyncpg),
]


def driver_for(conn: Any, native: Any) -> Driver:
    for module, name, driver in _DRIVERS:
        if isinstance(native, getattr(sys.modules.get(module), name, ())):
            return driver(conn, native)
    return Driver(conn, native)
