"""One transaction's connection, and the questions that the cache asks it."""

from __future__ import annotations

import contextlib
from collections.abc import Coroutine
from typing import Any, TypeVar

from ._adapters import Adapter

T = TypeVar("T")


def run_now(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that never suspends, so that one text serves `with` and `async with`."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        result: T = stop.value
        return result
    coroutine.close()
    raise TypeError("the connection is asynchronous: use 'async with cache.transaction(conn)'")


class Session:
    """A question that fails gets the safe answer, since the cache must not fail the application."""

    def __init__(self, adapter: Adapter, snapshot: bool | None, around: Session | None) -> None:
        self.adapter = adapter
        self.savepoints = 0
        self.failure: str | None = None
        """Why the transaction must not commit, if a savepoint went wrong."""
        self._snapshot = snapshot
        # Loaders can use the connection of any block that they are in.
        self._adapters: list[Adapter] = [adapter, *(around._adapters if around else ())]

    async def is_snapshot(self) -> bool:
        if self._snapshot is None:
            with contextlib.suppress(Exception):
                self._snapshot = await self.adapter.is_snapshot()
        return self._snapshot is not False

    async def is_unwritten(self) -> bool:
        with contextlib.suppress(Exception):
            return all([await adapter.is_unwritten() for adapter in self._adapters])
        return False

    def is_snapshot_now(self) -> bool:
        return self._snapshot is not False if self.adapter.is_async else run_now(self.is_snapshot())

    def is_unwritten_now(self) -> bool:
        return not any(each.is_async for each in self._adapters) and run_now(self.is_unwritten())
