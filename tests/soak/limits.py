"""Goes up to and past each stated limit, in processes with capped memory and processor time."""

import contextlib
import json
import resource
import subprocess
import sys
import time

import pytest

from unstale import Cache, DebeziumFeed, FeedError, LimitError, depends_on, row

MAX_BYTES = 1 << 30
MAX_SECONDS = 60
TEXT_LIMIT = 64 << 10
FLOOD = 2_000_000


def put_row(cache):
    cache.put("price", 1499, tags=[row("item", 7)])
    assert cache.get("price") == 1499


def key_and_tag(cache):
    longest = "k" * TEXT_LIMIT
    cache.put(longest, 1, tags=[longest])
    assert cache.get(longest) == 1
    for text in (longest + "k", "k" * (100 << 20)):
        with pytest.raises(LimitError):
            cache.put(text, 1)
        with pytest.raises(LimitError):
            cache.put("key", 1, tags=[text])
        cache.invalidate(text, tags=[text])


def tags_of_one_entry(cache):
    cache.put("key", 1, tags=[row("item", number) for number in range(10_000)])
    with pytest.raises(LimitError):
        cache.put("more", 1, tags=(row("item", number) for number in range(FLOOD)))
    cache.invalidate(tags=[row("item", 9_999)])
    assert "key" not in cache


def dependencies_of_one_load(cache):
    def read_many():
        return sum(cache.get(str(number), 1) for number in range(FLOOD))

    def declare_many():
        for number in range(FLOOD):
            depends_on(row("item", number))

    assert cache.get_or_load("sum", read_many) == FLOOD
    assert "sum" not in cache
    with pytest.raises(LimitError):
        cache.get_or_load("many", declare_many)


def savepoints(cache):
    put_row(cache)
    transaction = cache.begin()
    with contextlib.ExitStack() as stack:
        for _ in range(1_000):
            stack.enter_context(transaction.savepoint())
        with pytest.raises(LimitError):
            stack.enter_context(transaction.savepoint())
        transaction.invalidate("price")
    transaction.commit()
    assert "price" not in cache


def one_invalidation(cache):
    put_row(cache)
    cache.invalidate(tags=(row("item", number) for number in range(FLOOD)))
    assert "price" not in cache


def one_transaction(cache):
    put_row(cache)
    transaction = cache.begin()
    transaction.invalidate("price")
    for number in range(FLOOD):
        transaction.put(f"{number:01000}", number, tags=[row("other", number)])
    transaction.commit()
    assert "price" not in cache


def change_event(_):
    feed = DebeziumFeed(keys={"item": ["id"]}, settle=0)
    cache = Cache(feed=feed)
    event = json.dumps({"op": "u", "source": {"table": "item"}, "after": {"id": 8, "note": "?"}})
    for note in (f'"{"x" * (64 << 20)}"', "[" * 129 + "]" * 129, "[" * (10 << 20)):
        put_row(cache)
        with pytest.raises((FeedError, LimitError)):
            feed.apply(event.replace('"?"', note), topic="shop.public.item")
        assert "price" not in cache


TRIALS = {
    trial.__name__: trial
    for trial in (
        key_and_tag,
        tags_of_one_entry,
        dependencies_of_one_load,
        savepoints,
        one_invalidation,
        one_transaction,
        change_event,
    )
}


def try_capped(name):
    resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_SECONDS, MAX_SECONDS))
    cache = Cache()
    TRIALS[name](cache)
    put_row(cache)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{name:<28}{time.process_time():>6.1f} s{peak:>6} MiB")


if __name__ == "__main__":
    if sys.argv[1:]:
        try_capped(sys.argv[1])
    else:
        failed = [name for name in TRIALS if subprocess.call([sys.executable, __file__, name])]
        sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
