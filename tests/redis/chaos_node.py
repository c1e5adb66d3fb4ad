"""A process of the chaos test: `chaos_node.py reader|writer DATABASE_URL REDIS_URL MAX_LAG`.

A reader runs until its input closes, and prints its counts whenever it is sent a line.
"""

import collections
import contextlib
import itertools
import json
import random
import select
import sys
import time

import psycopg

from unstale import Cache, FeedError, RedisFeed, row

role, database_url, redis_url, max_lag = sys.argv[1:]
conn = psycopg.connect(database_url, autocommit=True)
cache = Cache(100, feed=RedisFeed(redis_url, relay=True, max_lag=float(max_lag)))
ITEMS = range(8)
# Keys and tags that never come again, so that whatever remembers each one shows as growth.
passing = (f"passing:{number}" for number in itertools.count())


def read(item):
    def load():
        return conn.execute("select version from item where id = %s", [item]).fetchone()[0]

    counts["reads"] += 1
    return cache.get_or_load(str(item), load, tags=[row("item", item)])


def truth():
    return [version for (version,) in conn.execute("select version from item order by id")]


def write():
    """Leaves the upper items to psql, so that no dead writer's fence keeps them uncached."""
    item = random.randrange(4)
    with cache.transaction(conn):
        update = "update item set version = version + 1 where id = %s returning version"
        cache.put(str(item), conn.execute(update, [item]).fetchone()[0], tags=[row("item", item)])
        cache.invalidate(next(passing))


def check_sync(timeout):
    floor = truth()
    cache.sync(timeout)
    counts["syncs"] += 1
    counts["stale_after_sync"] += sum(read(item) < floor[item] for item in ITEMS)


def check(seen):
    """Versions only grow, so what the database showed `max_lag` ago is a floor for every read."""
    seen.append((truth(), time.monotonic()))
    while len(seen) > 1 and seen[1][1] < time.monotonic() - float(max_lag):
        seen.popleft()
    counts["too_stale"] += sum(read(item) < seen[0][0][item] for item in ITEMS)
    key = next(passing)
    cache.fill(key, key, cache.ticket(), tags=[key])
    # All readers leave off together, so that proofs must also come without a caller.
    if time.time() % 1 < 0.3:
        with contextlib.suppress(FeedError):
            check_sync(0.05)


while role == "writer":
    write()
    time.sleep(0.01)

counts = {"reads": 0, "too_stale": 0, "syncs": 0, "stale_after_sync": 0}
seen = collections.deque([([0] * len(ITEMS), 0.0)])
while True:
    check(seen)
    if select.select([sys.stdin], [], [], 0.005)[0]:
        if not sys.stdin.readline():
            break
        check_sync(60)
        stats = {"hits": cache.stats().hits, "gaps": cache.stats().gaps}
        print(json.dumps(counts | stats | {"versions": [read(i) for i in ITEMS]}), flush=True)
