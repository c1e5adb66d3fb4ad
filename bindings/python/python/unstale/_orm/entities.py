"""What both ORMs' entity caches do: hold the column values of one model by primary key."""

from __future__ import annotations

import contextlib
import copy
import functools
import weakref
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

from .._arguments import expect, seconds
from .._cache import Cache
from .._errors import UnknownTableError
from .._native import Block
from .link import Link
from .transaction import Declaration

Values = tuple[Any, ...]
Fetch = Callable[[], Values | None]

# Each put costs a query, and a larger import would only push out what is being read.
_MOST_PUTS = 100


class Entities:
    def __init__(self, cache: Cache, model: type, ttl: float | timedelta | None) -> None:
        expect("cache", cache, Cache, "a Cache")
        if ttl is not None:
            seconds("ttl", ttl)
        self._cache = cache
        self._ttl = ttl
        self._prefix = f"{model.__module__}.{model.__qualname__}"

    def _key(self, database: object, primary_key: Sequence[object]) -> str:
        for part in primary_key:
            if type(part).__repr__ is object.__repr__:
                raise TypeError(
                    f"a {type(part).__qualname__} cannot be part of a cached primary key, since "
                    "its repr() does not show its value"
                )
        return f"{self._prefix}{list(primary_key)!r}@{database}"

    def _isolated(self, values: Values) -> Values:
        """An instance's JSON is changed in place, so it is not shared even with `copy=False`."""
        if self._cache._copies:
            return values
        return tuple(each if type(each) is memoryview else copy.deepcopy(each) for each in values)

    def _note_saved(self, link: Link, key: str, fetch: Fetch) -> None:
        """Puts the row as it is read back. Only the database knows how it rounds and defaults."""
        if self._cache not in link.database.caches or not link.driver.is_known:
            return
        put = functools.partial(self._put, link, key, fetch)
        transaction = link.transaction
        if transaction and transaction.is_in_database:
            if len(transaction.before_commit) < _MOST_PUTS:
                transaction.before_commit[id(self), key] = put
        elif not link.has_running_statement():
            # It is committed already. The core drops the put if anyone else gets in between.
            declaration = Declaration(link.database.caches)
            with contextlib.suppress(Exception):
                put(declaration.block)
            declaration.end(Block.commit)

    def _put(self, link: Link, key: str, fetch: Fetch, block: Block) -> None:
        link.last_read, link.needs_reads = None, True
        try:
            values = fetch()
        finally:
            link.needs_reads = False
        if values is not None and (read := link.last_read):
            with contextlib.suppress(UnknownTableError):
                block.handle(self._cache).put(key, values, tags=read.tags, ttl=self._ttl)


class Registry(dict[object, weakref.WeakSet[Any]]):
    """The entity caches of each model, for as long as the application keeps them."""

    def add(self, model: object, entities: Entities) -> None:
        self.setdefault(model, weakref.WeakSet()).add(entities)
