"""No stale or dirty read, and a useful hit ratio, with readers racing writers on real databases.

A committed price only rises, and one that will be rolled back is negative. No read may be below a
price that anyone had read straight from the database before it began (P3).
"""

import asyncio
import contextlib
import random
import sqlite3
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from unstale import Cache, row

ITEMS, WORKERS, ROUNDS, READS_PER_WRITE = 8, 4, 150, 100
SELECT = "select cents from item where id = {}"
UPDATE = "update item set cents = {} where id = {} returning cents"


class RollBack(Exception):
    pass


class Judge:
    def __init__(self):
        self.shown = [set() for _ in range(ITEMS)]
        self.faults = Counter()

    def saw(self, item, cents):
        if cents >= 0:
            self.shown[item].add(cents)
        return cents

    def floor(self, item):
        return max(self.shown[item].copy(), default=0)

    def check(self, floor, cents):
        if cents < floor:
            self.faults["dirty" if cents < 0 else "stale"] += 1

    def conclude(self, cache):
        stats = cache.stats()
        assert self.faults == {}
        assert stats.hits / (stats.hits + stats.misses) > 0.9
        assert min(map(self.floor, range(ITEMS))) > 10
        assert cache._check()[0] == 0


def declare(cache, rng, item, cents):
    if rng.random() < 0.5:
        cache.put(f"item:{item}", cents, tags=[row("item", item)])
    else:
        cache.invalidate(tags=[row("item", item)])


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def fill(db):
    db.run(db.observer, "delete from item")
    db.run(db.observer, f"insert into item values {', '.join(f'({n}, 0)' for n in range(ITEMS))}")


def test_threads(autocommit):
    db, cache, judge = autocommit, Cache(), Judge()
    fill(db)

    def work(seed, conn):
        rng = random.Random(seed)

        def select(item):
            return db.run(conn, SELECT.format(item))[0][0]

        def read(item, load):
            return cache.get_or_load(f"item:{item}", load, tags=[row("item", item)])

        for _ in range(ROUNDS):
            for item in rng.choices(range(ITEMS), k=READS_PER_WRITE):
                if rng.random() < 0.05:
                    judge.saw(item, select(item))
                judge.check(judge.floor(item), read(item, lambda item=item: select(item)))
            item, is_undone = rng.randrange(ITEMS), rng.random() < 0.2
            with contextlib.suppress(RollBack), cache.transaction(conn):
                ((cents,),) = db.run(conn, UPDATE.format(-1 if is_undone else "cents + 1", item))
                read(item, lambda item=item: select(item))
                declare(cache, rng, item, cents)
                assert read(item, lambda item=item: select(item)) == cents
                if is_undone:
                    raise RollBack
            judge.saw(item, cents)

    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(work, range(WORKERS), [db.connect() for _ in range(WORKERS)]))
    judge.conclude(cache)


@pytest.mark.parametrize("autocommit", ["sqlite3", "psycopg-autocommit"], indirect=True)
def test_asyncio(autocommit, request):
    db, cache, judge = autocommit, Cache(), Judge()
    fill(db)
    url = db.is_postgres and request.getfixturevalue("postgres_url")

    async def query(conn, sql):
        if isinstance(conn, sqlite3.Connection):
            return (await asyncio.to_thread(db.run, conn, sql))[0][0]
        return (await (await conn.execute(sql)).fetchone())[0]

    async def work(seed):
        rng = random.Random(seed)
        conn = await psycopg.AsyncConnection.connect(url, autocommit=True) if url else db.connect()

        def read(item):
            sql, tags = SELECT.format(item), [row("item", item)]
            return cache.aget_or_load(f"item:{item}", lambda: query(conn, sql), tags=tags)

        for _ in range(ROUNDS):
            for item in rng.choices(range(ITEMS), k=READS_PER_WRITE):
                if rng.random() < 0.05:
                    judge.saw(item, await query(conn, SELECT.format(item)))
                judge.check(judge.floor(item), await read(item))
            item, is_undone = rng.randrange(ITEMS), rng.random() < 0.2
            with contextlib.suppress(RollBack):
                async with cache.transaction(conn):
                    cents = await query(conn, UPDATE.format(-1 if is_undone else "cents + 1", item))
                    await read(item)
                    declare(cache, rng, item, cents)
                    assert await read(item) == cents
                    if is_undone:
                        raise RollBack
            judge.saw(item, cents)
        if url:
            await conn.close()

    async def main():
        await asyncio.gather(*map(work, range(WORKERS)))

    asyncio.run(main())
    judge.conclude(cache)
