"""Readers against writers, counting the reads that were stale or dirty.

A committed price only rises, and a price that will be rolled back is negative. So a read is stale
if it is below a price whose commit had returned before the read began, and dirty if negative.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

from database import ITEMS, Connection, Database

from unstale import Cache, row

WORKERS = 4
READS_PER_WRITE = 100
ROLLED_BACK_SHARE = 0.1


class Strategy(Protocol):
    def read(self, item_id: int, load: Callable[[], int]) -> int: ...

    def writing(self, conn: Connection, item_id: int) -> AbstractContextManager[None]:
        """A transaction that changes the item."""


class DeleteAfterCommit:
    """The usual way: fill on a miss, and delete the entry once the database has committed."""

    def __init__(self) -> None:
        self.entries: dict[int, int] = {}

    def read(self, item_id: int, load: Callable[[], int]) -> int:
        cents = self.entries.get(item_id)
        if cents is None:
            cents = self.entries[item_id] = load()
        return cents

    @contextmanager
    def writing(self, conn: Connection, item_id: int) -> Iterator[None]:
        conn.execute("begin")
        try:
            yield
        except BaseException:
            conn.rollback()
            raise
        conn.commit()
        self.entries.pop(item_id, None)


class Unstale:
    def __init__(self) -> None:
        self.cache = Cache()

    def read(self, item_id: int, load: Callable[[], int]) -> int:
        return self.cache.get_or_load(f"item:{item_id}", load, tags=[row("item", item_id)])

    @contextmanager
    def writing(self, conn: Connection, item_id: int) -> Iterator[None]:
        with self.cache.transaction(conn):
            self.cache.invalidate(tags=[row("item", item_id)])
            yield


@dataclass
class Counts:
    reads: int = 0
    loads: int = 0
    writes: int = 0
    stale: int = 0
    dirty: int = 0

    @property
    def hit_ratio(self) -> float:
        return 1 - self.loads / self.reads


class _RollBack(Exception):
    pass


class _Worker:
    """Serves requests on one thread. It alone writes its share of the items."""

    def __init__(
        self, number: int, database: Database, strategy: Strategy, committed: dict[int, int]
    ) -> None:
        self.database, self.strategy, self.committed = database, strategy, committed
        self.own_items = ITEMS[number::WORKERS]
        self.random = random.Random(number)
        self.counts = Counts()

    def run(self, deadline: float) -> Counts:
        with self.database.connected() as conn:
            while True:
                for _ in range(READS_PER_WRITE - 1):
                    self.check(conn, self.random.choice(ITEMS))
                with suppress(_RollBack):
                    self.write(conn, self.random.choice(self.own_items))
                if time.monotonic() > deadline:
                    return self.counts

    def read(self, conn: Connection, item_id: int) -> int:
        def load() -> int:
            self.counts.loads += 1
            return self.database.read_cents(conn, item_id)

        self.counts.reads += 1
        return self.strategy.read(item_id, load)

    def check(self, conn: Connection, item_id: int) -> None:
        floor = self.committed[item_id]
        cents = self.read(conn, item_id)
        self.counts.dirty += cents < 0
        self.counts.stale += 0 <= cents < floor

    def write(self, conn: Connection, item_id: int) -> None:
        self.counts.writes += 1
        cents = -1 if self.random.random() < ROLLED_BACK_SHARE else self.committed[item_id] + 1
        with self.strategy.writing(conn, item_id):
            self.database.write_cents(conn, item_id, cents)
            # Like a request that goes on to price an order with the item that it has changed.
            self.read(conn, item_id)
            if cents < 0:
                raise _RollBack
        self.committed[item_id] = cents


def race(database: Database, strategy: Strategy, seconds: float) -> Counts:
    database.reset(database.current(), cents=0)
    committed = dict.fromkeys(ITEMS, 0)
    workers = [_Worker(number, database, strategy, committed) for number in range(WORKERS)]
    deadline = time.monotonic() + seconds
    with ThreadPoolExecutor(WORKERS) as pool:
        results = [vars(counts) for counts in pool.map(lambda each: each.run(deadline), workers)]
    return Counts(**{name: sum(result[name] for result in results) for name in results[0]})
