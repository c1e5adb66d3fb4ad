"""The adapter for a connection of which only `commit()` and `rollback()` are known."""

from __future__ import annotations

import enum
import inspect
from typing import Any


class Health(enum.Enum):
    """The state of the transaction that a block began."""

    OPEN = enum.auto()
    ABORTED = enum.auto()
    """A statement failed, and COMMIT would roll back."""
    ENDED = enum.auto()
    """It was committed or rolled back behind the block's back."""


class Adapter:
    """Drives one transaction. Its coroutines suspend only if the connection is asynchronous."""

    is_full = False
    """Whether it has savepoints and can vouch for a commit, so that puts can be published."""
    trusts_read_only = True
    """False if asking is so cheap that a read-only transaction is asked about writes too."""

    def __init__(self, conn: Any) -> None:
        self.conn = conn
        self.is_async = inspect.iscoroutinefunction(conn.commit)

    async def begin(self, read_only: bool) -> bool:
        """Begins the transaction. True if the connection may already have been in one."""
        return getattr(self.conn, "in_transaction", None) is not False

    async def execute(self, sql: str) -> tuple[Any, ...]:
        """Runs a statement and returns its first row, if it has one."""
        raise NotImplementedError

    async def is_snapshot(self) -> bool | None:
        """Whether it reads from one snapshot. None if that cannot be asked at the moment."""
        return True

    async def is_unwritten(self) -> bool:
        """Whether it has certainly not written."""
        return False

    def is_aborted(self) -> bool:
        return False

    async def inspect(self, closely: bool) -> tuple[Health, str | None]:
        """Its state just before it ends, and its id as a feed will give it.

        Unless `closely`, only what costs no query is found out.
        """
        return Health.OPEN, None

    async def commit(self) -> None:
        await self._resolve(self.conn.commit())

    async def rollback(self) -> None:
        await self._resolve(self.conn.rollback())

    def was_refused(self, error: BaseException) -> bool:
        """Whether a commit that raised `error` has certainly not happened, and never will."""
        return False

    async def _resolve(self, result: Any) -> None:
        if inspect.isawaitable(result):
            await result
