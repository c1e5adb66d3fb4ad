"""What the tests of both ORMs share."""

import asyncio
import contextvars
import os
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg

ITEMS = 4
SEEDS = int(os.environ.get("ORM_SEEDS", 1))
_databases = set()


class UndoError(Exception):
    """Raised to roll back."""


def postgres_database(server_url, name):
    """The URL of a database of this name, which is made on first use."""
    if name not in _databases:
        with psycopg.connect(server_url, autocommit=True) as conn:
            conn.execute(f"create database {name}")
        _databases.add(name)
    return f"{server_url.rpartition('/')[0]}/{name}"


def elsewhere(call):
    """What `call` returns on another thread, outside every transaction."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(contextvars.Context().run, call).result()


def is_stored(function, *args):
    return elsewhere(lambda: function.explain(*args)) is not None


class Versions:
    """Judges reads of rows that hold a rising version. An odd one is always rolled back.

    Each row has one writer. A read is stale if it is older than a version that some connection had
    seen committed before the read began.
    """

    def __init__(self):
        self._seen = [0] * (ITEMS + 1)
        self._lock = threading.Lock()
        self.stale = self.dirty = 0

    def floor(self, item):
        return self._seen[item]

    def saw(self, item, version):
        with self._lock:
            self._seen[item] = max(self._seen[item], version)

    def judge(self, floor, version):
        with self._lock:
            self.stale += version < floor
            self.dirty += version % 2


def race_threads(write, reads, uncached, finish=lambda: None, rounds=8):
    """`write(item, version, way)` commits an even version, and reads and undoes an odd one."""
    versions, is_over = Versions(), threading.Event()

    def writer(items):
        for version in range(1, 2 * rounds + 1):
            for item in items:
                write(item, version, version // 2 + item)
                versions.saw(item, version - version % 2)

    def reader(seed):
        choose = random.Random(seed).choice
        while not is_over.is_set():
            item = choose(range(1, ITEMS + 1))
            versions.saw(item, uncached(item))
            for read in reads:
                versions.judge(versions.floor(item), read(item))

    def run(job, argument):
        try:
            job(argument)
        finally:
            finish()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(2e-4)
    with ThreadPoolExecutor(5) as pool:
        try:
            readers = [pool.submit(run, reader, seed) for seed in range(2)]
            for writing in [pool.submit(run, writer, items) for items in ([1, 2], [3, 4])]:
                writing.result()
        finally:
            is_over.set()
            sys.setswitchinterval(interval)
        for reading in readers:
            reading.result()
    return versions


async def race_tasks(write, reads, uncached, around=lambda job: job, rounds=8):
    """`race_threads` for coroutines. `around` wraps each task's coroutine."""
    versions, is_over = Versions(), asyncio.Event()

    async def writer(items):
        for version in range(1, 2 * rounds + 1):
            for item in items:
                await write(item, version, version // 2 + item)
                versions.saw(item, version - version % 2)

    async def reader(seed):
        choose = random.Random(seed).choice
        while not is_over.is_set():
            item = choose(range(1, ITEMS + 1))
            versions.saw(item, await uncached(item))
            for read in reads:
                versions.judge(versions.floor(item), await read(item))

    readers = asyncio.gather(*(around(reader(seed)) for seed in range(3)))
    try:
        await asyncio.gather(around(writer([1, 2])), around(writer([3, 4])))
    finally:
        is_over.set()
        await readers
    return versions
