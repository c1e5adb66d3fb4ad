"""The habits of the Python API that no scenario covers."""

import asyncio
import copy
import threading

import pytest

from unstale import Cache, depends_on, row
from unstale._testing import ManualCache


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


class TestAudit:
    def test_it_finds_a_missing_invalidation_and_shows_no_value(self, caplog):
        cache, prices = Cache(verify=1), {1: "secret"}
        price = cache.cached(tags=["prices"])(lambda item_id: prices[item_id])
        assert (price(1), price(1), cache.stats().mismatches) == ("secret", "secret", 0)
        prices[1] = "changed"
        price(1)
        assert (cache.stats().mismatches, price(1)) == (1, "changed")
        assert (
            "<lambda>(1)" in caplog.text and "prices" in caplog.text and "secret" not in caplog.text
        )

    def test_it_covers_coroutines(self):
        cache, values = Cache(verify=1), iter([1, 2])

        @cache.cached()
        async def load():
            return next(values)

        assert (asyncio.run(load()), asyncio.run(load()), cache.stats().mismatches) == (1, 1, 1)

    def test_it_accepts_a_difference_that_a_change_explains(self):
        cache = Cache(verify=1)
        cache.put("key", 1)
        assert cache.get_or_load("key", lambda: cache.invalidate("key") or 2) == 1
        assert cache.stats().mismatches == 0

    @pytest.mark.parametrize(("explained", "mismatches"), [(True, 0), (False, 1)])
    def test_it_waits_for_the_feed(self, clock, explained, mismatches):
        cache = ManualCache(clock, [(5, True)], verify=1)
        cache.ports[0].renew(0)
        cache.put("key", 1, tags=[row("item", 1)])
        clock.advance(1)
        cache.get_or_load("key", lambda: 2)
        assert cache.stats().mismatches == 0
        if explained:
            cache.ports[0].apply(tags=[row("item", 1)])
        cache.ports[0].renew(0)
        assert (cache.stats().mismatches, "key" in cache) == (mismatches, False)

    @pytest.mark.parametrize("loader", [object, lambda: [float("nan")], type("Local", (), {})])
    def test_it_accepts_values_that_never_compare_equal(self, loader):
        cache = Cache(verify=1)
        cache.get_or_load("key", loader), cache.get_or_load("key", loader)
        assert cache.stats().mismatches == 0

    def test_it_survives_a_failing_loader(self):
        cache = Cache(verify=1)
        cache.put("key", 1)
        assert cache.get_or_load("key", lambda: 1 / 0) == 1

    def test_it_does_not_audit_the_hits_of_an_audited_loader(self):
        calls = []
        total = Cache(verify=1).cached()(lambda n: calls.append(n) or (n and total(n - 1) + n))
        assert (total(3), total(3), calls) == (6, 6, [3, 2, 1, 0, 3])

    def test_it_samples_the_given_share(self):
        calls = []
        f = Cache(verify=0.1).cached()(lambda: calls.append(1))
        for _ in range(20_000):
            f()
        # Nine standard deviations either way.
        assert 1_600 < len(calls) < 2_400
