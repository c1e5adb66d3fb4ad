"""One connection of an ORM. Every statement passes through, and declares what it does."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from .._errors import UnknownTableError
from .._native import Announcement, Block, Reading, Tag, row, table
from .database import Database
from .drivers import Driver
from .lifecycle import Lifecycle
from .notices import note_unknown_query
from .plan import Plan, unnamed_row
from .statement import CONTROLS, Kind, Statement, parse
from .transaction import Declaration

T = TypeVar("T")

# Reading a member of an enum costs as much as a call.
_READ, _WRITE = Kind.READ, Kind.WRITE


class Call(NamedTuple):
    """A statement as the ORM hands it to the driver."""

    sql: object
    parameter_sets: Sequence[Any] = ()
    is_raw: bool = True
    """The application wrote it, so its text is not trusted to say what it depends on."""
    cursor: object = None
    """What keeps it running while its rows are unread. None if the driver reads them at once."""
    inserter: object = None
    """If it is set, the ORM will call `name_rows` after the statements that share it."""


class Read(NamedTuple):
    plan: Plan
    tags: Sequence[Tag]


class _Unnamed(NamedTuple):
    inserter: object
    plan: Plan | None
    """None if the keys were in the statement, and only its end is awaited."""
    fence: Declaration | None


class Link(Lifecycle):
    def __init__(
        self,
        database: Database,
        driver: Driver,
        wait: Callable[[Announcement], None] = Announcement.finish,
    ) -> None:
        super().__init__(database, driver, wait)
        self.last_read: Read | None = None
        """The last query, if a loader or a put needed its dependencies and they are known."""
        self.needs_reads = False
        self._unnamed: _Unnamed | None = None

    def execute(self, call: Call, run: Callable[[], T]) -> T:
        statement = parse(call.sql, self.driver.is_sqlite)
        if self._unnamed and self._unnamed.inserter is not call.inserter:
            self.name_rows((), None)
        kind = statement.kind
        # A read outside any known transaction has no bearing on one.
        is_plain_read = kind is _READ and not statement.sets_isolation
        if not is_plain_read or self.transaction or self._lingering or Reading.current():
            self._prepare_for(statement)
        try:
            if kind is _READ:
                return self._read(statement, call, run)
            if kind is _WRITE and self.driver.is_known:
                return self._write(statement, call, run)
            if kind in CONTROLS:
                return self._control(statement, run)
            if kind in (Kind.WRITE, Kind.OPAQUE):
                with self._unseen_write(statement):
                    return run()
            if kind is Kind.INQUIRY and (reading := Reading.current()):
                note_unknown_query(reading, f"it runs a {statement.verb.upper()} statement")
            return run()
        finally:
            leaves_rows = call.cursor is not None and statement.returns_rows and not call.inserter
            if leaves_rows and self.driver.is_sqlite:
                self._cursors.add(call.cursor)
            if (transaction := self.transaction) and not transaction.is_in_database:
                transaction.is_in_database = bool(self.driver.in_transaction())

    @contextlib.contextmanager
    def executing(self, sql: object) -> Iterator[None]:
        """For what a driver runs by other means than `execute`, such as COPY."""
        statement = parse(sql, self.driver.is_sqlite)
        self._prepare_for(statement)
        is_read = statement.kind is Kind.READ and not self._plan(statement).writes
        if is_read or statement.kind is Kind.INQUIRY:
            if reading := Reading.current():
                note_unknown_query(reading, "it runs raw SQL")
                self._report_connection(reading)
            yield
        else:
            with self._unseen_write(statement):
                yield

    def commit(self, run: Callable[[], T], *, resumes: bool = False) -> T:
        if self._unnamed:
            self.name_rows((), None)
        return super().commit(run, resumes=resumes)

    def _prepare_for(self, statement: Statement) -> None:
        transaction = self._follow()
        if transaction is None and not self.driver.commits_at_once(statement.opening):
            transaction = self._open()
        if transaction:
            transaction.enlist()
        if statement.sets_isolation:
            self.driver.forget_isolation()

    def _plan(self, statement: Statement, *, may_ask: bool = True) -> Plan:
        # A schema that is not committed is no use to other connections.
        if self.transaction and self.transaction.changes_schema:
            return Plan(statement, None)
        return self.database.plan(statement, self.driver if may_ask else None)

    def _read(self, statement: Statement, call: Call, run: Callable[[], T]) -> T:
        reading = Reading.current()
        if reading or self.needs_reads or (self.driver.has_routines and statement.effects.calls):
            plan = self._plan(statement)
            if plan.writes:
                return self._write(statement, call, run)
            if reading or self.needs_reads:
                is_known = not call.is_raw and not plan.doubt
                tags = plan.dependencies(call.parameter_sets[0]) if is_known else []
                self.last_read = Read(plan, tags) if is_known else None
            if reading:
                self._report_query(reading, "it runs raw SQL" if call.is_raw else plan.doubt, tags)
                # A hit would not take the locks.
                if statement.locks_rows or self.has_running_statement():
                    reading.refuse()
        try:
            result = run()
            self._learn_isolation()
            return result
        finally:
            if reading:
                self._report_connection(reading)

    def _report_query(self, reading: Reading, doubt: str | None, tags: Sequence[Tag]) -> None:
        if reading.cache not in self.database.caches:
            doubt = "its engine is not attached to this cache"
        if doubt:
            note_unknown_query(reading, doubt)
            return
        try:
            reading.note_query(tags)
        except UnknownTableError as error:
            note_unknown_query(reading, str(error))

    def _report_connection(self, reading: Reading) -> None:
        if self.transaction:
            reading.note_connection(self.transaction.declaration.block)

    def _learn_isolation(self) -> None:
        """Until its first query, a transaction has no snapshot."""
        transaction = self.transaction
        if not transaction or transaction.knows_isolation or self.driver.in_transaction() is False:
            return
        transaction.knows_isolation = True
        transaction.declaration.block.set_snapshot(self.driver.is_snapshot())

    def _write(self, statement: Statement, call: Call, run: Callable[[], T]) -> T:
        if reading := Reading.current():
            reading.refuse()
        if self.transaction is None or self.driver.commits_at_once(statement.opening):
            return self._write_at_once(statement, call, run)
        # The schema is read afterwards: in SQLite, a read can make the write that follows it fail.
        transaction, plan = self.transaction, None
        try:
            result = run()
            plan = self._plan(statement)
            self._learn_isolation()
            return result
        finally:
            if plan is None:
                transaction.stage(_changes(self._plan(statement, may_ask=False), call, False)[0])
            else:
                tags, is_unnamed = _changes(plan, call, call.inserter is not None)
                transaction.stage(tags)
                if is_unnamed:
                    self._unnamed = _Unnamed(call.inserter, plan, None)

    def _write_at_once(self, statement: Statement, call: Call, run: Callable[[], T]) -> T:
        plan = self._plan(statement)
        if self._unnamed:
            self.name_rows((), None)
        tags, is_unnamed = _changes(plan, call, call.inserter is not None)
        if is_unnamed and tags is not None:
            tags = [*tags, unnamed_row(plan.target)]
        fence = self._fence(tags)
        try:
            result = run()
        except BaseException as error:
            self._end_failed(fence, error)
            raise
        if self.driver.in_transaction():
            # The driver has begun one after all.
            (self.transaction or self._open()).stage(_changes(plan, call, False)[0])
        # SQLite commits when the last row has been read, and holds back later writes until then.
        is_running = self.driver.is_sqlite and statement.returns_rows and call.cursor is not None
        if self._lingering or (is_running and not call.inserter):
            self._lingering.append(fence)
            if is_unnamed:
                self._lingering.append(self._fence([table(plan.target)]))
        elif is_unnamed or is_running:
            self._unnamed = _Unnamed(call.inserter, plan if is_unnamed else None, fence)
        else:
            fence.end(Block.commit)
        return result

    def awaits_keys_from(self, inserter: object) -> bool:
        return self._unnamed is not None and self._unnamed.inserter is inserter

    def name_rows(self, columns: Sequence[str], keys: Iterable[Sequence[object]] | None) -> None:
        """Gives the keys that the database chose for the rows just inserted, if they are known."""
        unnamed, self._unnamed = self._unnamed, None
        if unnamed is None:
            return
        if plan := unnamed.plan:
            if keys is not None and tuple(map(str.casefold, columns)) == plan.key:
                tags = [row(plan.target, *key) for key in keys]
            else:
                tags = [table(plan.target)]
            if unnamed.fence:
                self._fence(tags).end(Block.commit)
            elif self.transaction:
                self.transaction.stage(tags)
        if unnamed.fence:
            unnamed.fence.end(Block.commit)

    @contextlib.contextmanager
    def _unseen_write(self, statement: Statement) -> Iterator[None]:
        """It may commit by itself or leave its work to the transaction, so allows for both."""
        if reading := Reading.current():
            reading.refuse()
        tags = None
        if statement.kind is Kind.WRITE:
            tags, _ = _changes(self._plan(statement), Call(None), False)
        may_commit = tags is None or self.driver.commits_at_once(statement.opening)
        fence = self._fence(tags if may_commit else [])
        transaction = self.transaction
        if transaction and tags is None:
            # What it stages may be committed too.
            transaction.publishes = False
        try:
            yield
        except BaseException as error:
            self._end_failed(fence, error)
            raise
        else:
            fence.end(Block.commit)
            self._learn_isolation()
        finally:
            if statement.changes_schema:
                Database.forget_schemas()
            transaction = self._follow()
            if transaction and self.driver.in_transaction() is not False:
                transaction.enlist()
                transaction.stage(tags)
                transaction.changes_schema |= statement.changes_schema

    def _fence(self, tags: Sequence[Tag] | None) -> Declaration:
        fence = Declaration(self.database.caches)
        fence.stage(tags)
        if announcement := fence.prepare():
            self._wait(announcement)
        return fence

    def _end_failed(self, fence: Declaration, error: BaseException) -> None:
        # The rows of a batch before the one that failed can have been committed.
        fence.end(Block.invalidate_staged if self.driver.is_refusal(error) else Block.abandon)


def _changes(plan: Plan, call: Call, can_name: bool) -> tuple[list[Tag] | None, bool]:
    """What a write changes, and whether the ORM has yet to add the keys of its new rows."""
    if plan.side_effects is None or not plan.target:
        return plan.side_effects, False
    if not call.is_raw:
        if (rows := plan.rows_written(call.parameter_sets)) is not None:
            return rows + plan.side_effects, False
        if can_name and plan.only_adds_rows:
            return plan.side_effects, True
    return [table(plan.target), *plan.side_effects], False
