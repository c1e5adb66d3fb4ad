"""The cache's side of an ORM's transaction."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar

from .._cache import Cache
from .._cache_set import EVERY_CACHE, CacheSet
from .._native import Announcement, Block, Tag, watch_orm
from .savepoints import Savepoints

_ENLISTED: ContextVar[tuple[weakref.ref[OrmTransaction], ...] | None] = watch_orm()

# Stands in while there is no cache, so that the core still hears that a transaction has written.
_SPARE = Cache(1)
EVERY_CACHE.discard(_SPARE)

Ending = Callable[[Block], None]
"""`Block.commit`, `rollback`, `abandon` or `invalidate_staged`."""


class Declaration:
    """Changes that wait for one commit, in every cache of a set."""

    def __init__(self, caches: CacheSet, *, joined: bool = False) -> None:
        self._set = caches
        self._version: object = caches.version
        self._caches = caches.live() or [_SPARE]
        self._has_changes = False
        self.block = Block.for_orm(self._caches[-1], joined)

    def stage(self, tags: Sequence[Tag] | None, *, eager: bool = False) -> None:
        """`tags` is None for everything."""
        if self._version is not self._set.version:
            self._admit_newcomers(self.block)
        self._has_changes = True
        self.block.stage(self._caches, tags, eager)

    def prepare(self, source_id: str | None = None) -> Announcement | None:
        if self._version is not self._set.version:
            self._admit_newcomers(self.block)
        return self.block.prepare(source_id)

    def end(self, ending: Ending) -> None:
        # In a forked child it is the parent's to end.
        if self.block.is_open:
            ending(self.block)
        if self._has_changes and self._version is not self._set.version:
            late = Block.for_orm(_SPARE, False)
            self._admit_newcomers(late)
            late.commit()

    def declare_to(self, caches: CacheSet) -> None:
        self._set, self._version = caches, None

    def _admit_newcomers(self, block: Block) -> None:
        """A cache that was made after a change was staged has not heard of it."""
        self._version, known = self._set.version, self._caches
        self._caches = self._set.live() or [_SPARE]
        if self._has_changes:
            block.stage([cache for cache in self._caches if cache not in known], None, False)


class OrmTransaction:
    """Every call on a cache joins it, in the contexts where it is enlisted.

    The native half reads `block`, `is_explicit`, `has_written` and `has_pending`.
    """

    def __init__(self, caches: CacheSet, *, is_explicit: bool, joined: bool = False) -> None:
        self._caches = caches
        self._reference = weakref.ref(self)
        self.is_explicit = is_explicit
        self.has_pending: Callable[[], bool] | None = None
        """Asks a session whether it has changes to flush."""
        self.restart(joined=joined)

    def restart(self, *, joined: bool = False) -> None:
        """Begins, or begins again after the database's transaction ended before the ORM's."""
        self.declaration = Declaration(self._caches, joined=joined)
        self.block: Block | None = self.declaration.block
        self.joined = joined
        self.has_written = False
        self.publishes = not joined
        self.changes_schema = False
        self.is_in_database = False
        self.knows_isolation = False
        self.before_commit: dict[object, Callable[[Block], None]] = {}
        self.savepoints = Savepoints(self.declaration.block)
        if joined:
            self.block.set_snapshot(True)

    @property
    def is_blank(self) -> bool:
        """Whether another could take its place."""
        is_used = self.joined or self.knows_isolation or self.has_written or self.savepoints
        return not is_used and not self.declaration.block.has_staged

    def declare_to(self, caches: CacheSet) -> None:
        self._caches = caches
        self.declaration.declare_to(caches)

    def enlist(self) -> None:
        enlisted = _ENLISTED.get(None)
        if not enlisted:
            _ENLISTED.set((self._reference,))
        elif enlisted[-1] is not self._reference:
            _ENLISTED.set((*self._others(), self._reference))

    def withdraw(self) -> None:
        """From here on, calls on a cache no longer join it."""
        self.block = None
        enlisted = _ENLISTED.get(None)
        if enlisted and self.has_pending is None and self._reference in enlisted:
            _ENLISTED.set((len(enlisted) > 1 and self._others()) or None)

    def _others(self) -> tuple[weakref.ref[OrmTransaction], ...]:
        return tuple(
            reference
            for reference in _ENLISTED.get(None) or ()
            if (other := reference()) and other is not self and (other.block or other.has_pending)
        )

    def stage(self, tags: Sequence[Tag] | None) -> None:
        self.has_written = True
        self.savepoints.writes += 1
        # Whoever began it out of the ORM's sight may commit it there too.
        self.declaration.stage(tags, eager=self.joined)

    def end(self, ending: Ending) -> None:
        self.withdraw()
        self.before_commit.clear()
        self.declaration.end(ending)
