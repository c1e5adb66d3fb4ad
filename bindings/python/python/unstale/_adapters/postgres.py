"""The adapters for psycopg 3, blocking and asynchronous, and for psycopg2."""

from __future__ import annotations

import sys
from typing import Any

from .base import Adapter, Health

# libpq's transaction states, which both drivers report.
IDLE, RUNNING, IN_TRANSACTION, IN_ERROR = range(4)

# The setting lasts as long as the transaction does, and so shows whether it has. Setting it takes
# no snapshot, so the application can still choose an isolation level afterwards.
_MARK = "SET LOCAL unstale.block = 'open'"
_STATE = (
    "SELECT pg_catalog.current_setting('unstale.block', true) = 'open',"
    " pg_catalog.txid_current_if_assigned()"
)
# With the server's start time and the database, an id cannot be taken for another server's.
# Debezium knows a database only by its name.
STATE_AND_DATABASE = (
    f"{_STATE}, (extract(epoch FROM pg_catalog.pg_postmaster_start_time()) * 1000000)::bigint,"
    " (SELECT oid::bigint FROM pg_catalog.pg_database"
    " WHERE datname = pg_catalog.current_database()), pg_catalog.current_database()::text"
)

# Error states after which a commit may still have happened: a lost connection, a shutdown, a
# system or internal error, and "statement completion unknown".
_UNCLEAR_STATES = ("08", "57", "58", "XX", "40003")


def source_id(xid: int | None, started: int, oid: int, name: str) -> str | None:
    """A transaction as a feed names it, from the last columns of `STATE_AND_DATABASE`."""
    # The log carries 32-bit ids.
    return None if xid is None else f"postgres:{started}:{oid}:{xid % 2**32}@{name}"


def sqlstate(error: BaseException | None) -> object:
    return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)


def is_refusal(error: BaseException | None) -> bool:
    """Whether it is the server's word that a statement has failed."""
    state = sqlstate(error)
    return isinstance(state, str) and not state.startswith(_UNCLEAR_STATES)


class _PostgresAdapter(Adapter):
    is_full = True

    @property
    def _status(self) -> int:
        return int(self.conn.info.transaction_status)

    def _begin_statement(self) -> str:
        return "BEGIN"

    async def begin(self, read_only: bool) -> bool:
        joined = self._status != IDLE
        try:
            if not joined and self.conn.autocommit:
                await self.execute(self._begin_statement())
            if read_only and not joined:
                await self.execute("SET TRANSACTION READ ONLY")
            await self.execute(_MARK)
        except BaseException:
            if not joined and self._status in (IN_TRANSACTION, IN_ERROR):
                await self.rollback()
            raise
        return joined

    async def is_snapshot(self) -> bool | None:
        # In any other state a query would wait for a half-read stream, or fail.
        if self._status != IN_TRANSACTION:
            return None
        (level,) = await self.execute("SHOW transaction_isolation")
        return level not in ("read committed", "read uncommitted")

    async def is_unwritten(self) -> bool:
        return self._status == IN_TRANSACTION and await self.execute(_STATE) == (True, None)

    def is_aborted(self) -> bool:
        return self._status == IN_ERROR

    async def inspect(self, closely: bool) -> tuple[Health, str | None]:
        if self.is_aborted():
            return Health.ABORTED, None
        if not closely:
            return Health.OPEN, None
        if self._status == IDLE:
            return Health.ENDED, None
        is_marked, *identity = await self.execute(STATE_AND_DATABASE)
        if not is_marked:
            return Health.ENDED, None
        return Health.OPEN, source_id(*identity)

    def was_refused(self, error: BaseException) -> bool:
        return is_refusal(error) and not self.conn.closed and self._status == IDLE


class PsycopgAdapter(_PostgresAdapter):
    def _begin_statement(self) -> str:
        conn, modes = self.conn, []
        if conn.isolation_level is not None:
            modes.append(f"ISOLATION LEVEL {conn.isolation_level.name.replace('_', ' ')}")
        if conn.read_only is not None:
            modes.append("READ ONLY" if conn.read_only else "READ WRITE")
        if conn.deferrable is not None:
            modes.append("DEFERRABLE" if conn.deferrable else "NOT DEFERRABLE")
        return f"BEGIN {' '.join(modes)}"

    def _cursor(self) -> Any:
        return self.conn.cursor(row_factory=sys.modules["psycopg.rows"].tuple_row)

    async def execute(self, sql: str) -> tuple[Any, ...]:
        with self._cursor() as cursor:
            cursor.execute(sql, prepare=False)
            return tuple(cursor.fetchone()) if _has_rows(sql) else ()


class AsyncPsycopgAdapter(PsycopgAdapter):
    def __init__(self, conn: Any) -> None:
        super().__init__(conn)
        self.is_async = True

    async def execute(self, sql: str) -> tuple[Any, ...]:
        async with self._cursor() as cursor:
            await cursor.execute(sql, prepare=False)
            return tuple(await cursor.fetchone()) if _has_rows(sql) else ()


class Psycopg2Adapter(_PostgresAdapter):
    async def execute(self, sql: str) -> tuple[Any, ...]:
        # Not `conn.cursor()`, which some connection classes make return dicts.
        with sys.modules["psycopg2.extensions"].cursor(self.conn) as cursor:
            cursor.execute(sql)
            return tuple(cursor.fetchone()) if _has_rows(sql) else ()

    async def commit(self) -> None:
        # In autocommit mode the methods do nothing.
        await (self.execute("COMMIT") if self.conn.autocommit else super().commit())

    async def rollback(self) -> None:
        await (self.execute("ROLLBACK") if self.conn.autocommit else super().rollback())


def _has_rows(sql: str) -> bool:
    # In pipeline mode a cursor cannot say so before it is fetched from.
    return sql.startswith(("SELECT", "SHOW"))
