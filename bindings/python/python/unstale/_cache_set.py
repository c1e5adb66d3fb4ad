"""The caches that an ORM's writes are declared to."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._cache import Cache


class CacheSet:
    """Holds caches weakly. Threads need no lock, since each step is one operation on a dict."""

    def __init__(self) -> None:
        self._members: dict[weakref.ref[Cache], None] = {}
        self.version = object()
        """Replaced whenever a cache is added."""

    def add(self, cache: Cache) -> None:
        self._members[weakref.ref(cache, self._forget)] = None
        self.version = object()

    def discard(self, cache: Cache) -> None:
        self._forget(weakref.ref(cache))

    def _forget(self, reference: weakref.ref[Cache]) -> None:
        self._members.pop(reference, None)

    def __contains__(self, cache: object) -> bool:
        return weakref.ref(cache) in self._members

    def live(self) -> list[Cache]:
        return [cache for reference in self._members.copy() if (cache := reference()) is not None]


EVERY_CACHE = CacheSet()
