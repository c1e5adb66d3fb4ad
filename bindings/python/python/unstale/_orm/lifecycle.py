"""Keeps a cache transaction in step with whatever transaction a connection is in."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TypeVar

from .._native import Announcement, Block
from .._reports import logger
from .database import Database
from .drivers import Driver
from .statement import Kind, Statement
from .transaction import Declaration, Ending, OrmTransaction

T = TypeVar("T")


class Lifecycle:
    """The driver has the last word, since SQL can begin and end transactions behind the ORM."""

    def __init__(
        self, database: Database, driver: Driver, wait: Callable[[Announcement], None]
    ) -> None:
        """`wait` returns once a bus has taken a fence."""
        self.database = database
        self.driver = driver
        self.transaction: OrmTransaction | None = None
        self._wait = wait
        self._is_orms = False
        """The ORM began it, and will end it."""
        self._outermost_savepoint: str | None = None
        self._lingering: list[Declaration] = []
        """Fences over work that the connection has been told to commit, and has yet to."""
        self._cursors: weakref.WeakSet[object] = weakref.WeakSet()

    def begin(self, *, is_explicit: bool) -> OrmTransaction:
        transaction = (self.transaction and self._follow()) or self._open()
        transaction.is_explicit |= is_explicit
        self._is_orms = True
        transaction.enlist()
        return transaction

    def adopt(self, transaction: OrmTransaction) -> bool:
        """Puts a session's transaction in the place of the one that has just begun."""
        if self.transaction is None or not self.transaction.is_blank:
            return False
        transaction.is_in_database = self.transaction.is_in_database
        transaction.declare_to(self.database.caches)
        self.transaction.end(Block.rollback)
        self.transaction = transaction
        return True

    def _open(self) -> OrmTransaction:
        joined = not self.driver.is_unused()
        self.transaction = OrmTransaction(self.database.caches, is_explicit=False, joined=joined)
        self.transaction.is_in_database = joined
        return self.transaction

    def _follow(self) -> OrmTransaction | None:
        """The transaction that the connection is in now."""
        transaction, is_open = self.transaction, self.driver.in_transaction()
        if transaction is None:
            if is_open:
                self._open()
        elif not transaction.declaration.block.is_open or (
            is_open is False and (transaction.is_in_database or not self._is_orms)
        ):
            self._end(Block.invalidate_staged, resumes=True)
        if self._lingering:
            self.settle()
        return self.transaction

    def commit(self, run: Callable[[], T], *, resumes: bool = False) -> T:
        """`run` sends COMMIT. With `resumes`, the ORM does not know, and carries on."""
        transaction = self._follow()
        if transaction is None:
            return run()
        is_sent = False
        try:
            transaction.withdraw()
            if announcement := transaction.declaration.prepare(self._finish_puts(transaction)):
                self._wait(announcement)
            is_sent = True
            result = run()
        except BaseException as error:
            if is_sent and not self.driver.is_refusal(error):
                self._end(Block.abandon, resumes=resumes)
            elif self.driver.in_transaction():
                self._end(None, resumes=resumes)
            else:
                self._end(Block.rollback, resumes=resumes)
            raise
        publishes = transaction.publishes and transaction.savepoints.are_exact
        ending = Block.commit if publishes else Block.invalidate_staged
        self._end(ending if self.driver.is_unused() else None, resumes=resumes)
        return result

    def _finish_puts(self, transaction: OrmTransaction) -> str | None:
        """Makes the last puts, and returns the id by which a feed will know the transaction."""
        block = transaction.declaration.block
        transaction.publishes &= self.driver.is_known
        if not (transaction.publishes and transaction.is_in_database):
            return None
        if not (transaction.before_commit or block.has_put):
            return None
        transaction.publishes = False
        try:
            with self.driver.shield(is_last=True):
                for put in list(transaction.before_commit.values()):
                    put(block)
                has_feed = any(cache._has_feed for cache in self.database.caches.live())
                source_id = self.driver.source_id() if has_feed else None
        except Exception as error:
            # Usually it is aborted already, and COMMIT will answer ROLLBACK with no error.
            logger.info("a transaction's puts become invalidations: %s", type(error).__name__)
            return None
        transaction.publishes = True
        return source_id

    def rollback(self, run: Callable[[], T], *, resumes: bool = False) -> T:
        if self._follow() is None:
            return run()
        ending: Ending = Block.invalidate_staged
        try:
            result = run()
            ending = Block.rollback
            return result
        finally:
            self._end(ending if self.driver.is_unused() else None, resumes=resumes)

    def close(self) -> None:
        """The connection has gone, and its transaction with it."""
        if self.transaction:
            self._end(Block.invalidate_staged, resumes=False)
        self.transaction = None
        self._end_lingering()

    def _end(self, ending: Ending | None, *, resumes: bool) -> None:
        """With no `ending`, the database's transaction has stayed open, and may commit later."""
        transaction, self.transaction = self.transaction, None
        if transaction is None:
            return
        self._outermost_savepoint = None
        if transaction.changes_schema:
            Database.forget_schemas()
        if ending is None:
            transaction.withdraw()
            transaction.declaration.prepare()
            self._lingering.append(transaction.declaration)
        else:
            transaction.end(ending)
        self._is_orms &= resumes
        if self._is_orms or ending is None:
            transaction.restart(joined=ending is None or not self.driver.is_unused())
            transaction.is_in_database = transaction.joined
            transaction.enlist()
            self.transaction = transaction
        elif self._lingering:
            self.settle()

    def settle(self) -> None:
        """Ends the fences over work that has been committed or rolled back by now."""
        is_open = self.transaction is not None and self.transaction.is_in_database
        if self._lingering and not is_open and not self.has_running_statement():
            self._end_lingering()

    def _end_lingering(self) -> None:
        while self._lingering:
            self._lingering.pop().end(Block.invalidate_staged)

    def has_running_statement(self) -> bool:
        """Whether a half-read cursor holds an old snapshot, or holds back a commit."""
        # Asking makes SQLite prepare every statement again, so it is done only if a cursor is left.
        if self._cursors and self.driver.has_running_statement():
            return True
        self._cursors.clear()
        return False

    def _control(self, statement: Statement, run: Callable[[], T]) -> T:
        """Runs a statement that begins or ends a transaction or a savepoint."""
        kind, name = statement.kind, statement.savepoint
        if kind is Kind.BEGIN:
            (self.transaction or self._open()).enlist()
            return run()
        if kind is Kind.ROLLBACK:
            return self.rollback(run, resumes=True)
        if kind is Kind.COMMIT or (kind is Kind.RELEASE and name == self._outermost_savepoint):
            if self.transaction and self._is_orms:
                self.transaction.publishes = False
            return self.commit(run, resumes=True)
        was_open = self.driver.in_transaction()
        transaction = self.transaction or self._open()
        transaction.enlist()
        result = run()
        if kind is Kind.SAVEPOINT:
            transaction.savepoints.open(name)
            # Outside a transaction SQLite takes it for BEGIN, and its release for COMMIT.
            if self.driver.is_sqlite and not was_open:
                self._outermost_savepoint = name
        elif kind is Kind.RELEASE:
            transaction.savepoints.release(name)
        elif kind is Kind.ROLLBACK_TO:
            transaction.savepoints.roll_back_to(name)
        return result
