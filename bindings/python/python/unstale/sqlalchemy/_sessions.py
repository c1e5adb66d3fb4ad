"""`attach`, and the cache transaction of each session.

A session's transaction begins before it has a connection, and its savepoints before their SQL.
"""

from __future__ import annotations

import sys
import weakref
from typing import TYPE_CHECKING, Any, cast

from sqlalchemy import Connection, Engine, event
from sqlalchemy.orm import (
    Session,
    SessionTransaction,
    SessionTransactionOrigin,
    scoped_session,
    sessionmaker,
)

from .._arguments import expect
from .._cache import Cache
from .._cache_set import CacheSet
from .._native import Block, watch_arguments
from .._orm.transaction import OrmTransaction
from . import _identity_map
from ._engines import Watcher

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker

_CACHES, _WORK = "_unstale_caches", "_unstale_work"


def attach(
    cache: Cache,
    session_factory: sessionmaker[Any]
    | scoped_session[Any]
    | async_sessionmaker[Any]
    | async_scoped_session[Any]
    | type[Session],
) -> None:
    """Makes the factory's sessions, and all else on their engines, keep `cache` true.

    Call it at start-up, before any transaction is open. A cache can be attached to several
    factories and a factory to several caches. Attaching twice changes nothing.
    """
    expect("cache", cache, Cache, "a Cache")
    factory: Any = getattr(session_factory, "session_factory", session_factory)
    session_class = _session_class(factory)
    _identity_map.install()
    watch_arguments(_enlist_arguments)
    if _CACHES not in vars(session_class):
        is_listening = hasattr(session_class, _CACHES)
        setattr(session_class, _CACHES, CacheSet())
        if not is_listening:
            _listen(session_class)
    vars(session_class)[_CACHES].add(cache)
    settings = getattr(factory, "kw", {})
    for bind in (settings.get("bind"), *(settings.get("binds") or {}).values()):
        if bind is not None:
            _watch(getattr(bind, "sync_engine", None) or bind.engine, [cache])


def _session_class(factory: Any) -> type[Session]:
    """The class of this factory's blocking sessions, and of no other's."""
    if isinstance(factory, sessionmaker):
        found: type[Session] = factory.class_
        return found
    if isinstance(factory, type) and issubclass(factory, Session):
        return factory
    if base := getattr(getattr(factory, "class_", None), "sync_session_class", None):
        base = factory.kw.get("sync_session_class") or base
        base = getattr(base, "class_", base)
        if _CACHES not in vars(base):
            base = factory.kw["sync_session_class"] = type(base.__name__, (base,), {})
        found = base
        return found
    raise TypeError(
        "session_factory must be a sessionmaker, an async_sessionmaker, a scoped session or a "
        f"subclass of Session, not {type(factory).__qualname__}"
    )


def _watch(engine: Engine, caches: list[Cache]) -> Watcher:
    watcher = Watcher.find(engine) or Watcher.of(engine)
    for cache in caches:
        if cache not in watcher.database.caches:
            watcher.database.caches.add(cache)
    return watcher


def watcher_for(session: Session, engine: Engine) -> Watcher:
    """A session can be bound to an engine that its factory never named."""
    sets = [vars(each)[_CACHES] for each in type(session).__mro__ if _CACHES in vars(each)]
    return _watch(engine, [cache for caches in sets for cache in caches.live()])


def enlist(session: Session) -> bool:
    """Makes calls on a cache join its transaction. False if it is not from an attached factory."""
    if work := vars(session).get(_WORK):
        work.own.enlist()
        for transaction in work.transactions:
            transaction.enlist()
    return hasattr(session, _CACHES)


def _enlist_arguments(args: tuple[object, ...], kwargs: dict[str, object] | None) -> None:
    asynchronous = getattr(sys.modules.get("sqlalchemy.ext.asyncio"), "AsyncSession", ())
    for argument in (*args, *kwargs.values()) if kwargs else args:
        # Not `isinstance`, which would make a lazy proxy load.
        if issubclass(type(argument), Session):
            enlist(cast(Session, argument))
        elif issubclass(type(argument), asynchronous):
            enlist(cast("AsyncSession", argument).sync_session)


class _Work:
    """One outermost transaction of a session."""

    def __init__(self, session: Session, is_explicit: bool) -> None:
        reference = weakref.ref(session)
        self.own = OrmTransaction(getattr(session, _CACHES), is_explicit=is_explicit)
        self.own.has_pending = lambda: (held := reference()) is not None and not held._is_clean()
        self.own.enlist()
        self.is_connected = False
        """From then on, each of `transactions` is ended by its connection."""
        self.transactions = [self.own]
        self.savepoints: set[SessionTransaction] = set()

    def connect(self, session: Session, connection: Connection) -> None:
        link = watcher_for(session, connection.engine).link(connection.connection)
        transaction = link.begin(is_explicit=self.own.is_explicit)
        if not self.is_connected:
            self.is_connected = True
            if link.adopt(self.own):
                return
            # It has joined a transaction that was under way, which must answer for what is staged.
            if self.own.declaration.block.has_staged:
                transaction.stage(None)
            self.own.end(Block.invalidate_staged)
            self.transactions = []
        self.transactions.append(transaction)
        for _ in self.savepoints:
            transaction.savepoints.are_exact = False

    def open_transactions(self) -> list[OrmTransaction]:
        return [each for each in self.transactions if each.block and each.block.is_open]

    def end(self, *, is_committed: bool) -> None:
        self.own.has_pending = None
        if not self.is_connected:
            is_committed &= self.own.savepoints.are_exact
            self.own.end(Block.commit if is_committed else Block.rollback)
        elif self.own.block is None:
            self.own.withdraw()


def _listen(session_class: type[Session]) -> None:
    # First, so that the cache is current when the application's own listeners run.
    event.listen(session_class, "after_transaction_create", _created, insert=True)
    event.listen(session_class, "after_begin", _connected, insert=True)
    event.listen(session_class, "after_commit", _committed, insert=True)
    event.listen(session_class, "after_transaction_end", _ended, insert=True)


def _created(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None:
        if _WORK not in vars(session):
            is_explicit = transaction.origin is not SessionTransactionOrigin.AUTOBEGIN
            vars(session)[_WORK] = _Work(session, is_explicit)
    elif transaction.nested and (work := vars(session).get(_WORK)):
        work.savepoints.add(transaction)
        for each in work.open_transactions():
            each.savepoints.open(weakref.ref(transaction))


def _connected(session: Session, transaction: SessionTransaction, connection: Connection) -> None:
    if not (work := vars(session).get(_WORK)):
        return
    if transaction.parent is None:
        work.connect(session, connection)
    elif each := Watcher.of(connection.engine).link(connection.connection).transaction:
        each.savepoints.merge_latest_into(weakref.ref(transaction))


def _committed(session: Session) -> None:
    if (savepoint := session.get_nested_transaction()) is None:
        if work := vars(session).pop(_WORK, None):
            work.end(is_committed=True)
    elif work := vars(session).get(_WORK):
        work.savepoints.discard(savepoint)
        for each in work.open_transactions():
            each.savepoints.release(weakref.ref(savepoint))


def _ended(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None:
        if work := vars(session).pop(_WORK, None):
            work.end(is_committed=False)
    elif (work := vars(session).get(_WORK)) and transaction in work.savepoints:
        work.savepoints.remove(transaction)
        for each in work.open_transactions():
            each.savepoints.give_up(weakref.ref(transaction))
