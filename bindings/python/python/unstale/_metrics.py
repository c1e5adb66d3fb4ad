"""What the exporters have in common: the metrics, and their values by cache name."""

from __future__ import annotations

import os
import threading
import weakref
from collections import Counter
from dataclasses import dataclass, field

from ._arguments import expect
from ._cache import Cache

LABEL = "cache"


@dataclass(frozen=True)
class Metric:
    name: str
    """Its field of `Stats`."""
    description: str
    is_counter: bool = True
    is_seconds: bool = False


METRICS = (
    Metric("hits", "Reads that were served from the cache"),
    Metric("misses", "Reads that were not served from the cache"),
    Metric("loads", "Loaders that were run after a miss"),
    Metric("rejected_fills", "Loaded values that were not stored"),
    Metric("evictions", "Entries that were removed to make room"),
    Metric("invalidations", "Entries that were dropped by a change"),
    Metric("bypassed", "Misses while a feed could not prove that the cache was fresh"),
    Metric("own_skips", "Puts that survived the echo of their own transaction"),
    Metric("gaps", "Times that a feed may have missed changes"),
    Metric("mismatches", "Entries that the audit found to be wrong"),
    Metric("entries", "Entries stored now", is_counter=False),
    Metric("feed_lag", "The age of the oldest proof of a feed", is_counter=False, is_seconds=True),
)

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child would inherit the lock held, if another thread were in the middle of a scrape.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@dataclass
class _Member:
    cache: weakref.ref[Cache]
    counts: dict[str, int] = field(default_factory=dict)
    """As last read."""


@dataclass
class _Namesakes:
    members: list[_Member] = field(default_factory=list)
    departed: Counter[str] = field(default_factory=Counter)
    """The counts of collected caches, without which the sums would fall."""


class Roster:
    """The caches that one registry or provider reports. It keeps none of them alive."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Namesakes] = {}

    def add(self, cache: Cache) -> None:
        with _lock:
            members = self._by_name.setdefault(cache.name, _Namesakes()).members
            if not any(member.cache() is cache for member in members):
                members.append(_Member(weakref.ref(cache)))
            self._retire(cache.name)

    def read(self) -> dict[str, dict[str, float]]:
        """The value of each metric that has one, for each name."""
        with _lock:
            groups = [(name, *self._retire(name)) for name in list(self._by_name)]
        return {name: _total(departed, living) for name, departed, living in groups if living}

    def _retire(self, name: str) -> tuple[Counter[str], list[tuple[_Member, Cache]]]:
        group, living = self._by_name[name], []
        for member in group.members:
            if (cache := member.cache()) is None:
                group.departed.update(member.counts)
            else:
                living.append((member, cache))
        group.members = [member for member, _ in living]
        if not living:
            del self._by_name[name]
        return group.departed.copy(), living


def _total(departed: Counter[str], living: list[tuple[_Member, Cache]]) -> dict[str, float]:
    sums, lags = departed, []
    for member, cache in living:
        stats = cache.stats()
        member.counts = {each.name: stats[each.name] for each in METRICS if each.is_counter}
        sums.update(member.counts, entries=stats.entries)
        if stats.feed_lag is not None:
            lags.append(stats.feed_lag)
    return {**sums, "feed_lag": max(lags)} if lags else {**sums}


def expect_cache(cache: object) -> None:
    expect("cache", cache, Cache, "an unstale.Cache")


def missing_library(library: str, extra: str) -> ImportError:
    return ImportError(
        f"unstale.{extra} needs {library}: install it, or unstale with the extra [{extra}]"
    )
