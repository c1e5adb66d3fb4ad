"""`Cache.transaction`: ending the database's transaction and the cache's together."""

from __future__ import annotations

import contextlib
from types import TracebackType

from ._adapters import Health, adapter_for
from ._errors import TransactionError
from ._native import BaseCache, Block, Transaction
from ._session import Session, run_now

_FAILURES = {
    Health.ABORTED: (
        "a statement failed and the error was caught, which aborted the transaction, so it was "
        "rolled back; to carry on after an error, run that statement in a nested transaction block"
    ),
    Health.ENDED: (
        "the connection committed or rolled back inside the transaction block, so the cache's "
        "changes were invalidated and any later work was rolled back; let the block end it"
    ),
}
_BROKEN_SAVEPOINT = (
    "a nested transaction block could not be ended cleanly, so the transaction was rolled back; "
    "do not interleave nested blocks from several tasks"
)


class TransactionBlock:
    """The context manager of one `with` or `async with` statement."""

    __slots__ = ("_block", "_cache", "_conn", "_is_nested", "_read_only", "_snapshot")

    def __init__(
        self, cache: BaseCache, conn: object, read_only: bool, snapshot: bool | None
    ) -> None:
        self._cache = cache
        self._conn = conn
        self._read_only = read_only
        self._snapshot = snapshot
        self._block: Block | None = None
        self._is_nested = False

    def __enter__(self) -> Transaction:
        if self._conn is None:
            return self._enter_without_connection()
        return run_now(self._enter(can_await=False))

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._conn is None:
            self._exit_without_connection(failed=kind is not None)
        else:
            run_now(self.__aexit__(kind, error, traceback))

    async def __aenter__(self) -> Transaction:
        if self._conn is None:
            return self._enter_without_connection()
        return await self._enter(can_await=True)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        failed = kind is not None
        if self._conn is None:
            self._exit_without_connection(failed)
        elif (block := self._leave(failed)) and (session := block.session):
            if self._is_nested:
                await _end_savepoint(block, session, failed)
            elif failed:
                await _roll_back(block, session)
            else:
                await _commit(block, session)

    def _current(self) -> Block | None:
        if self._block is not None:
            raise TransactionError("this block is already open; call cache.transaction() again")
        return Block.current()

    def _enter_without_connection(self) -> Transaction:
        # Inside another block its writes may be on that block's connection, so they wait for it.
        outer = self._current()
        self._is_nested = outer is not None
        if outer is not None:
            self._block = outer.nest(eager=True)
        else:
            snapshot = self._snapshot is not False
            self._block = Block.open(self._cache, None, self._read_only, snapshot, False, True)
        return self._block.handle(self._cache)

    def _exit_without_connection(self, failed: bool) -> None:
        if block := self._leave(failed):
            if self._is_nested:
                block.rollback_to() if failed else block.release()
            else:
                block.rollback() if failed else block.commit()

    async def _enter(self, can_await: bool) -> Transaction:
        outer, around = self._current(), None
        while outer is not None:
            if session := outer.session:
                around = around or session
                if session.adapter.conn is self._conn:
                    break
            outer = outer.parent
        adapter = outer.session.adapter if outer and outer.session else adapter_for(self._conn)
        if adapter.is_async and not can_await:
            raise TransactionError(
                "the connection is asynchronous: use 'async with cache.transaction(conn)'"
            )
        self._is_nested = outer is not None
        if outer is not None and outer.session is not None:
            self._block = await _open_savepoint(outer, outer.session)
        else:
            # No snapshot exists until the first read, so the cache's transaction can begin second.
            joined = await adapter.begin(self._read_only)
            self._block = Block.open(
                self._cache,
                Session(adapter, self._snapshot, around),
                self._read_only and adapter.trusts_read_only,
                self._snapshot is not False,
                joined,
                adapter.is_full,
            )
        return self._block.handle(self._cache)

    def _leave(self, failed: bool) -> Block | None:
        """The block, if it is this call's to end. In a forked child it is the parent's."""
        block, self._block = self._block, None
        if block is None:
            return None
        block.leave()
        if not block.is_open and not failed and self._is_nested:
            raise TransactionError("the outer transaction ended while this nested block was open")
        return block if block.is_open else None


async def _open_savepoint(outer: Block, session: Session) -> Block:
    if not session.adapter.is_full:
        raise TransactionError(
            f"transaction blocks cannot nest on a {type(session.adapter.conn).__qualname__}, whose "
            "savepoints are unknown; use a sqlite3, psycopg or psycopg2 connection, or begin()"
        )
    # The cache's comes first, so that no other task can open one while the SQL is awaited.
    block = outer.nest(eager=False)
    try:
        await session.adapter.execute(f"SAVEPOINT unstale_{session.savepoints}")
    except BaseException:
        block.leave()
        block.release()
        raise
    session.savepoints += 1
    return block


async def _end_savepoint(block: Block, session: Session, failed: bool) -> None:
    adapter = session.adapter
    aborted = adapter.is_aborted()
    session.savepoints -= 1
    name = f"unstale_{session.savepoints}"
    try:
        if not block.is_innermost:
            raise TransactionError("nested transaction blocks were interleaved from several tasks")
        if failed or aborted:
            await adapter.execute(f"ROLLBACK TO SAVEPOINT {name}")
        await adapter.execute(f"RELEASE SAVEPOINT {name}")
    except BaseException as error:
        # What the database kept is unknown, so the staged work stays, to be invalidated.
        session.failure = _BROKEN_SAVEPOINT
        with contextlib.suppress(TransactionError):
            block.release()
        # The block's own exception says more than one from cleaning up after it.
        if not (failed and isinstance(error, Exception)):
            raise
        return
    block.rollback_to() if failed or aborted else block.release()
    if aborted and not failed:
        raise TransactionError(_FAILURES[Health.ABORTED])


async def _commit(block: Block, session: Session) -> None:
    adapter = session.adapter
    try:
        has_staged = block.has_staged
        health, source_id = await adapter.inspect(closely=has_staged)
        if not block.is_innermost:
            session.failure = _BROKEN_SAVEPOINT
        if failure := _FAILURES.get(health, session.failure):
            raise TransactionError(failure)
    except BaseException:
        await _roll_back(block, session, is_certain=False)
        raise
    try:
        block.prepare(source_id)
        await adapter.commit()
    except BaseException as error:
        block.rollback() if adapter.was_refused(error) else block.abandon()
        with contextlib.suppress(Exception):
            await adapter.rollback()
        raise
    block.commit()


async def _roll_back(block: Block, session: Session, is_certain: bool = True) -> None:
    """Invalidates the block's changes, unless it is certain that none was committed inside it."""
    is_undone = False
    try:
        with contextlib.suppress(Exception):
            if is_certain and session.failure is None and block.has_staged:
                health, _ = await session.adapter.inspect(closely=True)
                is_undone = health is Health.OPEN
    finally:
        try:
            await session.adapter.rollback()
        except Exception:
            is_undone = False
        finally:
            block.rollback() if is_undone else block.invalidate_staged()
