"""DebeziumFeed and KafkaFeed. The formats and the broker's faults are tested in Rust."""

import json
import logging
import os
import subprocess
import sys
import time
from datetime import date, datetime
from decimal import Decimal
from uuid import UUID

import psycopg
import pytest

from unstale import Cache, DebeziumFeed, FeedError, KafkaFeed, row

UPDATE = {"op": "u", "source": {"table": "item"}, "before": None, "after": {"id": 1}}


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def filled(feed):
    cache = Cache(feed=feed)
    cache.sync(60)
    for table, number in [("item", 1), ("item", 2), ("customer", 1)]:
        cache.put(f"{table}{number}", number, tags=[row(table, number)])
    return cache


def kept(cache):
    return [key for key in ["item1", "item2", "customer1"] if key in cache]


@pytest.mark.parametrize(
    "form",
    [
        lambda part: part,
        json.dumps,
        lambda part: json.dumps(part).encode("utf-8-sig"),
        lambda part: memoryview(json.dumps(part).encode()),
    ],
)
def test_apply_takes_bytes_text_and_parsed_json(form):
    feed = DebeziumFeed(settle=0)
    cache = filled(feed)
    feed.apply(form(UPDATE), form({"id": 1}))
    assert kept(cache) == ["item2", "customer1"]
    feed.apply(None, form({"id": 1}), "shop.public.customer")
    assert kept(cache) == ["item2"]


@pytest.mark.parametrize(
    "key", [b"\x01\xff", Decimal("1.50"), UUID(int=7), date(2024, 2, 29), datetime(2024, 2, 29)]
)
def test_apply_takes_the_keys_that_a_decoder_makes(key):
    feed = DebeziumFeed(settle=0)
    cache = filled(feed)
    cache.put("decoded", 1, tags=[row("item", key)])
    feed.apply(UPDATE, {"id": key})
    assert ("decoded" in cache, len(kept(cache))) == (False, 3)


@pytest.mark.parametrize(("keys", "rest"), [({"item": ["id"]}, ["item2"]), (None, [])])
def test_apply_without_a_message_key(keys, rest):
    feed = DebeziumFeed(keys=keys)
    cache = filled(feed)
    feed.apply(UPDATE)
    assert kept(cache) == [*rest, "customer1"]


def test_apply_raises_after_invalidating():
    feed = DebeziumFeed(settle=0)
    cache = filled(feed)
    with pytest.raises(FeedError, match=r'"item" was invalidated.*Avro'):
        feed.apply(b"\0\0\0\0\1\2", topic="shop.public.item")
    assert kept(cache) == ["customer1"]

    circular = {}
    circular["after"] = circular
    for value, error in [(circular, FeedError), (object(), TypeError), ("\ud800", FeedError)]:
        cache = filled(feed)
        with pytest.raises(error):
            feed.apply(value)
        assert kept(cache) == []


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_change_is_applied_again_in_a_forked_child():
    feed = DebeziumFeed(settle=0.5)
    cache = Cache(feed=feed)

    def is_repeated():
        began = time.monotonic()
        feed.apply(UPDATE, {"id": 1})
        cache.put("item1", 1, tags=[row("item", 1)])
        while time.monotonic() - began < 5 and "item1" in cache:
            time.sleep(0.005)
        return "item1" not in cache

    if (child := os.fork()) == 0:
        try:
            eventually(is_repeated)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(
    ("database", "skip_own", "stays"),
    [("postgres", True, True), ("other", True, False), ("postgres", False, False)],
)
def test_own_put(postgres_url, database, skip_own, stays):
    feed = DebeziumFeed(skip_own=skip_own)
    cache = Cache(feed=feed)
    with psycopg.connect(postgres_url) as conn, cache.transaction(conn):
        (xid,) = conn.execute("select txid_current()").fetchone()
        cache.put("item1", 1, tags=[row("item", 1)])
    source = {"connector": "postgresql", "db": database, "table": "item", "txId": xid}
    feed.apply({**UPDATE, "source": source}, {"id": 1})
    assert ("item1" in cache) == stays


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: DebeziumFeed(keys={"item": "id"}), TypeError, "list of names"),
        (lambda: DebeziumFeed(keys={"item": []}), ValueError, "at least one"),
        (lambda: DebeziumFeed(settle=-1), ValueError, "settle"),
        (lambda: KafkaFeed("", topics="a"), TypeError, "list of names"),
        (lambda: KafkaFeed("", topics=["a"], max_lag=0), ValueError, "max_lag"),
        (lambda: KafkaFeed("ftp://app:hunter2@", topics=["a"]), FeedError, "scheme"),
    ],
)
def test_bad_settings(make, error, message):
    with pytest.raises(error, match=message) as raised:
        make()
    assert "hunter2" not in str(raised.value)


@pytest.mark.timeout(400)
def test_kafka_feed_and_tail(kafka, caplog):
    kafka.order("create", "python.item", "1")
    command = [sys.executable, "-m", "unstale", "tail", f"kafka://{kafka.address}", "--json"]
    command += ["--topic", "python.*", "--key", "item=id", "--settle", "0s"]
    feed = KafkaFeed([kafka.address], topics=["python.*"], keys={"item": ["id"]}, max_lag=600)
    with feed, subprocess.Popen(command, stdout=subprocess.PIPE) as tail:
        try:
            events = map(json.loads, tail.stdout)
            assert next(events)["event"] == "ready"
            cache = filled(feed)
            kafka.order("send", "python.item", "0", "gzip", "", json.dumps(UPDATE))
            cache.sync(60)
            assert kept(cache) == ["item2", "customer1"]
            assert next(events).items() >= {"table": "item", "key": ["1"]}.items()

            with caplog.at_level(logging.WARNING, "unstale"):
                kafka.order("send", "python.item", "0", "none", "", "{")
                eventually(lambda: "ends too early" in caplog.text)
            cache.sync(60)
            assert kept(cache) == ["customer1"]
        finally:
            tail.kill()
