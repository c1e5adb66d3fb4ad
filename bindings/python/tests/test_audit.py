"""`verify=`: it finds what is wrong, and nothing else."""

import asyncio
import dataclasses
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from unstale import Cache, DebeziumFeed, PostgresFeed, row
from unstale._testing import ManualCache

NAN = float("nan")


class Plain:
    """Compares by identity."""

    def __init__(self, *parts):
        self.parts, self.itself = parts, self


@dataclasses.dataclass
class Record:
    field: object


def mismatches_between(cached, fresh):
    cache = Cache(verify=1)
    cache.put("key", cached)
    cache.get_or_load("key", lambda: fresh)
    return cache.stats().mismatches


def test_finds_a_dependency_left_out_and_shows_no_value(autocommit, caplog):
    db, cache = autocommit, Cache(verify=1, name="shop")
    conn = db.connect()
    tagged = cache.cached(tags=[row("item", 1)])(lambda: db.price(conn))

    @cache.cached(tags=[row("part", 1)])
    def mistagged(item_id):
        return db.price(conn)

    assert [tagged(), mistagged(1), tagged(), mistagged(1)] == [1499] * 4
    with cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.invalidate(tags=[row("item", 1)])
    assert [tagged(), tagged(), mistagged(1), mistagged(1)] == [2099, 2099, 1499, 2099]
    assert cache.stats().mismatches == 1
    [report] = caplog.messages
    assert "'shop'" in report and "mistagged(1)" in report and repr(row("part", 1)) in report
    assert "1499" not in report and "2099" not in report


def test_covers_coroutines():
    cache, values = Cache(verify=1), iter([1, 2])

    @cache.cached()
    async def load():
        return next(values)

    assert (asyncio.run(load()), asyncio.run(load()), cache.stats().mismatches) == (1, 1, 1)


def test_accepts_a_difference_that_a_change_explains():
    cache = Cache(verify=1)
    cache.put("key", 1)
    assert cache.get_or_load("key", lambda: cache.invalidate("key") or 2) == 1
    assert cache.stats().mismatches == 0


@pytest.mark.parametrize(("explained", "mismatches"), [(True, 0), (False, 1)])
@pytest.mark.parametrize(("max_lag", "allowance"), [(5, 5), (None, 30)])
def test_waits_for_the_feed(clock, max_lag, allowance, explained, mismatches):
    cache = ManualCache(clock, [(max_lag, True)], verify=1)
    [feed] = cache.ports
    feed.renew(0)
    cache.put("key", 1, tags=[row("item", 1)])
    cache.get_or_load("key", lambda: 2)
    clock.advance(allowance - 1)
    feed.renew(0)
    assert (cache.stats().mismatches, "key" in cache) == (0, True)
    if explained:
        feed.apply(tags=[row("item", 1)])
    clock.advance(1)
    feed.renew(0)
    assert (cache.stats().mismatches, "key" in cache) == (mismatches, False)


def test_waits_for_events_from_the_applications_consumer():
    cache = Cache(verify=1, feed=DebeziumFeed())
    cache.sync()
    cache.put("key", 1, tags=[row("item", 1)])
    cache.get_or_load("key", lambda: 2)
    assert (cache.stats().mismatches, "key" in cache) == (0, True)


def test_does_not_believe_a_replica_that_may_lag(clock):
    cache = ManualCache(clock, replica_lag=2, verify=1)
    cache.put("key", "new")
    for mismatches in 0, 1:
        clock.advance(1)
        cache.get_or_load("key", lambda: "old")
        assert cache.stats().mismatches == mismatches


def test_does_not_believe_uncommitted_rows(sqlite):
    cache, conn = Cache(verify=1), sqlite.connect()
    cache.put("key", 1499)

    def trial_price():
        with pytest.raises(KeyError), cache.transaction(conn):
            sqlite.set_price(conn, 1)
            price = sqlite.price(conn)
            raise KeyError
        return price

    cache.get_or_load("key", trial_price)
    with cache.transaction(conn):
        assert cache.get_or_load("key", lambda: 1) == 1499
    assert cache.stats().mismatches == 0


def test_raises_no_false_alarm_under_concurrent_writes(postgres_url, caplog):
    with psycopg.connect(postgres_url, autocommit=True) as conn:
        conn.execute("create database audited")
    url = f"{postgres_url}?dbname=audited"
    with psycopg.connect(url) as conn:
        conn.execute("create table item (id int primary key, cents int)")
        conn.execute("insert into item values (0, 0), (1, 0), (2, 0)")
    cache = Cache(verify=1, feed=PostgresFeed(url, tables=["item"], max_lag=600))
    cache.sync(60)
    is_over, differences = threading.Event(), []

    def select(conn, item_id):
        return conn.execute("select cents from item where id = %s", [item_id]).fetchone()[0]

    def read_once(conn, item_id, tags):
        loaded = []
        served = cache.get_or_load(
            f"{item_id} {tags}",
            lambda: loaded.append(select(conn, item_id)) or loaded[0],
            tags=tags,
        )
        differences.extend(fresh for fresh in loaded if fresh != served)

    def read():
        with psycopg.connect(url, autocommit=True) as conn:
            for item_id in itertools.takewhile(lambda _: not is_over.is_set(), itertools.count()):
                read_once(conn, item_id % 3, [row("item", item_id % 3)])

    def write(is_declared):
        """Undeclared writes reach the cache through the feed, after the readers can see them."""
        with psycopg.connect(url, autocommit=True) as conn:
            for count in itertools.count():
                if count >= 200 and len(differences) >= 20:
                    return
                with cache.transaction(conn) if is_declared else conn.transaction():
                    conn.execute("update item set cents = cents + 1 where id = %s", [count % 3])
                    if is_declared:
                        cache.invalidate(tags=[row("item", count % 3)])
                cache.sync(60)

    with cache, ThreadPoolExecutor(5) as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            list(pool.map(write, [True, False], timeout=100))
        finally:
            is_over.set()
        assert [reader.result() for reader in readers] == [None] * 3
        cache.sync(60)
        assert (cache.stats().mismatches, caplog.messages) == (0, [])

        with psycopg.connect(url, autocommit=True) as conn:
            read_once(conn, 0, [])
            conn.execute("update item set cents = -1")
            read_once(conn, 0, [])
        cache.sync(60)
        assert cache.stats().mismatches == 1


@pytest.mark.parametrize(
    "make",
    [
        object,
        lambda: [float("nan")],
        lambda: Record(float("nan")),
        lambda: {"one": Plain(1), Plain(2): "two"},
        lambda: {Plain(1), Plain(2)},
        type("Local", (), {}),
    ],
)
def test_accepts_values_that_never_compare_equal(make):
    assert mismatches_between(make(), make()) == 0


def test_ignores_the_order_of_sets_and_dicts():
    assert mismatches_between(Plain({0, 8}, {1: 1, 2: 2}), Plain({8, 0}, {2: 2, 1: 1})) == 0


@pytest.mark.parametrize(
    ("cached", "fresh"),
    [
        (Plain(1), Plain(2)),
        ([NAN], [1.0]),
        (Record(Plain("a")), Record(Plain("b"))),
        ({1: 1}, {1: 1, 2: 2}),
        ({Plain(1)}, {Plain(2)}),
        (None, 0),
    ],
)
def test_finds_a_difference_inside_a_value(cached, fresh):
    assert mismatches_between(cached, fresh) == 1


def test_survives_a_loader_that_fails_or_is_of_the_wrong_kind():
    cache = Cache(verify=1)
    cache.put("key", 1)
    assert cache.get_or_load("key", lambda: 1 / 0) == 1
    assert cache.get_or_load("key", lambda: asyncio.sleep(0)) == 1
    assert cache.stats().mismatches == 0


def test_does_not_audit_the_hits_of_an_audited_loader():
    calls = []
    total = Cache(verify=1).cached()(lambda n: calls.append(n) or (n and total(n - 1) + n))
    assert (total(3), total(3), calls) == (6, 6, [3, 2, 1, 0, 3])


def test_goes_on_while_another_audit_hangs(in_thread):
    cache, gate = Cache(verify=1), threading.Event()
    cache.put("slow", True)
    cache.put("wrong", 1)
    slow = in_thread(cache.get_or_load, "slow", gate.wait)
    cache.get_or_load("wrong", lambda: 2)
    gate.set()
    assert (slow.result(30), cache.stats().mismatches) == (True, 1)


def test_samples_the_given_share():
    calls = []
    f = Cache(verify=0.1).cached()(lambda: calls.append(1))
    for _ in range(20_000):
        f()
    # Nine standard deviations either way.
    assert 1_600 < len(calls) < 2_400
