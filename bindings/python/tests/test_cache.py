"""The habits of the Python API that no scenario covers."""

import asyncio
import copy
import threading

import pytest

from unstale import Cache, depends_on, row


def test_empty_cache_is_truthy_and_none_is_a_value(cache):
    assert cache and len(cache) == 0
    assert (cache.get("key"), cache.get("key", 5), cache.get(key="key", default=6)) == (None, 5, 6)
    assert cache.get_or_load("key", lambda: None) is None
    assert ("key" in cache, cache.get("key", 5), cache.get_or_load("key", pytest.fail)) == (
        True,
        None,
        None,
    )


def test_stats_read_as_attributes_or_as_a_mapping(cache):
    cache.get_or_load("key", lambda: 1)
    cache.get("key"), cache.get("other"), "key" in cache
    stats = cache.stats()
    assert (stats.hits, stats.misses, stats["loads"], stats.entries, stats.feed_lag) == (
        1,
        2,
        1,
        1,
        None,
    )
    assert dict(stats) == vars(stats)


def test_hits_of_many_threads_are_all_counted(cache):
    cache.put("key", 1)
    barrier = threading.Barrier(200)

    def read():
        cache.get("key")
        barrier.wait()
        cache.get("key")

    threads = [threading.Thread(target=read) for _ in range(barrier.parties)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert cache.stats().hits == 400


def test_closed_cache_goes_to_the_loader():
    with Cache() as cache:
        cache.put("key", 1)
    assert (cache.get_or_load("key", lambda: 2), cache.get_or_load("key", lambda: 3)) == (2, 3)


def test_cache_can_be_subclassed_but_not_copied():
    class Named(Cache):
        def __init__(self, owner):
            super().__init__(name=owner)

    cache = Named("shop")
    cache.put("key", 1)
    assert (cache.get("key"), repr(cache)) == (1, "<unstale.Cache 'shop' with 1 entries>")
    with pytest.raises(TypeError, match="one process"):
        copy.copy(cache)


def test_sync_with_no_feed_returns_at_once(cache):
    assert (cache.sync(timeout=0), asyncio.run(cache.async_sync(timeout=0))) == (None, None)


def test_predicate_that_raises_clears_the_cache(cache):
    cache.put("a", 0)
    cache.put("b", 1)
    with pytest.raises(ZeroDivisionError):
        cache.invalidate_where(lambda key, value: 1 / value < 0)
    assert len(cache) == 0


def test_staged_predicate_that_raises_is_logged_and_does_not_fail_the_commit(cache, db, caplog):
    conn = db.connect()
    cache.put("a", 1)
    with cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.invalidate_where(lambda key, value: 1 / 0)
    assert (db.price(), len(cache)) == (2099, 0)
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]


def test_loader_that_reads_another_cache_is_warned_about_once(cache):
    other = Cache()
    with pytest.warns(RuntimeWarning, match="read another cache") as warnings:
        for _ in range(2):
            cache.get_or_load("key", lambda: other.get("key"))
    assert (len(warnings), len(cache)) == (1, 0)


def test_depends_on_outside_a_loader_does_nothing(cache):
    depends_on("tag")
    cache.get_or_load("key", lambda: 1)
    assert cache.explain("key").tags == ()


def test_closed_cache_sends_each_read_to_its_loader(cache):
    cache.put("price", 1)
    cache.close()
    cache.put("price", 2)
    assert [cache.get_or_load("price", loader) for loader in (int, str)] == [0, ""]
    assert (cache.get("price"), len(cache)) == (None, 0)


def test_explain_shows_tags_age_and_origin(cache, clock):
    with cache.transaction():
        cache.put("price", 1, tags=[row("item", 1)], ttl=60)
    cache.get_or_load("total", lambda: cache.get("price"), tags=["orders"])
    clock.advance(15)
    assert cache.explain("price").origin == "commit"
    assert dict(cache.explain("total")) == {
        "key": "total",
        "tags": ("orders", row("item", 1)),
        "reads": ("price",),
        "age": 15,
        "expires_in": 45,
        "origin": "load",
    }
    assert cache.explain("absent") is None
