"""The adapter for the standard library's sqlite3."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

from .base import Adapter, Health

# A savepoint that lasts as long as the transaction does, and so shows whether it has.
_MARKER = "unstale_block"


def has_running_statement(conn: Any) -> bool:
    """A half-read cursor keeps its old snapshot, and its writes are not counted yet."""
    # SQLite refuses to replace a function while a statement runs. The first call may add it.
    try:
        for _ in range(2):
            conn.create_function("unstale_probe", 0, int)
    except sys.modules["sqlite3"].OperationalError:
        return True
    return False


class SqliteAdapter(Adapter):
    is_full = True
    trusts_read_only = False

    _changes = 0
    _schema: tuple[Any, ...] | None = None

    @property
    def _autocommit(self) -> object:
        """True, False, or neither for the legacy mode, which is the only one before Python 3.12."""
        return getattr(self.conn, "autocommit", None)

    async def begin(self, read_only: bool) -> bool:
        conn = self.conn
        # With autocommit=False a transaction is always open, so what counts is whether it was used.
        is_always_open = self._autocommit is False
        joined = conn.in_transaction and (not is_always_open or await self._has_read())
        joined = joined or has_running_statement(conn)
        self._changes = conn.total_changes
        if not joined:
            # `total_changes` leaves out DDL. Read inside the transaction, this would fix its
            # snapshot early, and its first write would fail whenever another had come between.
            with contextlib.suppress(conn.OperationalError):
                self._schema = await self.execute("PRAGMA schema_version")
            if is_always_open:
                conn.rollback()
        if not conn.in_transaction:
            is_legacy = not isinstance(self._autocommit, bool)
            mode = conn.isolation_level if is_legacy and not read_only else None
            await self.execute(f"BEGIN {mode or ''}")
        await self.execute(f"SAVEPOINT {_MARKER}")
        return bool(joined)

    async def _has_read(self) -> bool:
        # Python does not expose sqlite3_txn_state(), but a checkpoint is refused after any read.
        try:
            await self.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except self.conn.OperationalError:
            return True
        return False

    async def execute(self, sql: str) -> tuple[Any, ...]:
        with contextlib.closing(self.conn.cursor()) as cursor:
            cursor.row_factory = None
            return tuple(cursor.execute(sql).fetchone() or ())

    async def is_unwritten(self) -> bool:
        return (
            self.conn.total_changes == self._changes
            and not has_running_statement(self.conn)
            and await self.execute("PRAGMA schema_version") == self._schema
        )

    async def inspect(self, closely: bool) -> tuple[Health, str | None]:
        try:
            if closely:
                await self.execute(f"RELEASE SAVEPOINT {_MARKER}")
        except self.conn.OperationalError as error:
            if "no such savepoint" not in str(error):
                raise
            return Health.ENDED, None
        return Health.OPEN, None

    async def commit(self) -> None:
        # With autocommit=True the methods do nothing.
        if self._autocommit is not True:
            self.conn.commit()
        elif self.conn.in_transaction:
            await self.execute("COMMIT")

    async def rollback(self) -> None:
        if self._autocommit is not True:
            self.conn.rollback()
        elif self.conn.in_transaction:
            await self.execute("ROLLBACK")

    def was_refused(self, error: BaseException) -> bool:
        # A locked database or a deferred constraint leaves the transaction open.
        with contextlib.suppress(self.conn.ProgrammingError):
            refusals = (self.conn.OperationalError, self.conn.IntegrityError)
            return isinstance(error, refusals) and bool(self.conn.in_transaction)
        return False
