"""Limits and wrong arguments: a clear error, and a cache that works afterwards."""

import contextlib
import enum
import itertools
import math
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import pytest

import unstale
from unstale import Cache, LimitError, depends_on, row, table

LONG = "x" * (64 * 1024 + 1)

REFUSED = [
    (lambda c: c.get(1), TypeError, "key must be a str, not int"),
    (lambda c: c.get(b"key"), TypeError, "not bytes"),
    (lambda c: c.get(), TypeError, "key"),
    (lambda c: c.get(row("item", 1)), TypeError, "tags, not keys"),
    (lambda c: table("item") in c, TypeError, "tags, not keys"),
    (lambda c: c.put(row("item", 1), 1), TypeError, "tags, not keys"),
    (lambda c: c.invalidate(row("item", 1)), TypeError, "tags, not keys"),
    (lambda c: c.invalidate(["key"]), TypeError, "not list"),
    (lambda c: c.invalidate(tags="item"), TypeError, "even for one tag"),
    (lambda c: c.put("key", 2, tags="item"), TypeError, "even for one tag"),
    (lambda c: c.put("key", 2, tags=row("item", 1)), TypeError, "even for one tag"),
    (lambda c: c.put("key", 2, tags=[1]), TypeError, "a tag must be"),
    (lambda c: c.get_or_load("key", int, tags="item"), TypeError, "even for one tag"),
    (lambda c: c.get_or_load("key", 5), TypeError, "callable"),
    (lambda c: c.invalidate_where("key"), TypeError, "callable"),
    (lambda c: c.fill("key", 2, None), TypeError, "Ticket"),
    (lambda c: c.fill("key", 2, Cache().ticket()), ValueError, "another cache"),
    (lambda c: c.put("key", 2, ttl="5"), TypeError, "seconds or a timedelta"),
    (lambda c: c.put("key", 2, ttl=True), TypeError, "seconds or a timedelta"),
    (lambda c: c.put("key", 2, ttl=-1), ValueError, "zero or more"),
    (lambda c: c.put("key", 2, ttl=math.nan), ValueError, "zero or more"),
    (lambda c: c.sync(-1), ValueError, "timeout"),
    (lambda c: c.transaction(snapshot="yes"), TypeError, "snapshot"),
    (lambda c: row("item"), TypeError, "primary key"),
    (lambda c: row(5, 1), TypeError, "must be a str"),
    (lambda c: table(" "), ValueError, "empty"),
    (lambda c: c.get(LONG), LimitError, "65537 bytes"),
    (lambda c: LONG in c, LimitError, "65537 bytes"),
    (lambda c: c.put("é" * 40_000, 2), LimitError, "80000 bytes"),
    (lambda c: c.get_or_load(LONG, pytest.fail), LimitError, "key"),
    (lambda c: c.put("key", 2, tags=[LONG]), LimitError, "tag"),
    (lambda c: c.put("key", 2, tags=[row("item", LONG)]), LimitError, "tag"),
    (lambda c: c.put("key", 2, tags=map(str, itertools.count())), LimitError, "10000 tags"),
    (
        lambda c: c.get_or_load("new", lambda: [depends_on(f"{n}") for n in range(10_001)]),
        LimitError,
        "tags",
    ),
]


@pytest.mark.parametrize("in_block", [False, True])
@pytest.mark.parametrize(("call", "error", "words"), REFUSED)
def test_refused_call_changes_nothing(cache, call, error, words, in_block):
    with cache.transaction() if in_block else contextlib.nullcontext():
        cache.put("key", 1)
        with pytest.raises(error, match=words):
            call(cache)
        cache.put("later", 2)
    assert (cache.get("key"), cache.get("later"), len(cache)) == (1, 2, 2)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"max_entries": 0}, ValueError),
        ({"max_entries": 1.5}, TypeError),
        ({"max_entries": None}, TypeError),
        ({"max_weight": 10}, ValueError),
        ({"weigher": len}, ValueError),
        ({"weigher": 5, "max_weight": 10}, TypeError),
        ({"ttl": "1h"}, TypeError),
        ({"replica_lag": timedelta(-1)}, ValueError),
        ({"copy": None}, TypeError),
        ({"name": 5}, TypeError),
        ({"verify": 2}, ValueError),
        ({"feed": "postgresql://"}, TypeError),
    ],
)
def test_bad_setting_is_named(settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        Cache(**settings)


def test_savepoints_nest_to_their_limit(cache, db):
    conn = db.connect()
    with contextlib.ExitStack() as blocks:
        for _ in range(1 + 1_000):
            blocks.enter_context(cache.transaction(conn))
        with pytest.raises(LimitError, match="1000 deep"):
            blocks.enter_context(cache.transaction(conn))
        db.set_price(conn, 2099)
        cache.put("price", 2099)
    assert (db.price(), cache.get("price")) == (2099, 2099)


def test_huge_invalidation_widens_to_its_table(cache):
    cache.put("hit", 1, tags=[row("item", -1)])
    cache.put("spared", 1, tags=[row("order", 1)])
    with cache.transaction():
        cache.invalidate(tags=(row("item", number) for number in range(150_000)))
    assert ("hit" in cache, "spared" in cache) == (False, True)


def test_unusual_keys_stay_apart_and_come_back_whole(cache):
    keys = ["", "\0", "\0\0", "\0\x0000", "00", "\ud800", "\ud83d\ude00", "😀", "\ufffd", LONG[1:]]
    for number, key in enumerate(keys):
        cache.put(key, number)
    seen = {}
    cache.invalidate_where(seen.__setitem__)
    assert [seen[key] for key in keys] == [cache.get(key) for key in keys] == list(range(len(keys)))


def test_python_types_of_one_key_give_one_tag():
    uuid = UUID("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11")
    number = enum.IntEnum("Number", {"ITEM": 10003}).ITEM
    groups = [
        [10003, "10003", Decimal("10003.00"), Decimal("1.0003E+4"), 10003.0, number, (10003,)],
        [uuid, str(uuid).upper(), uuid.hex, uuid.urn, uuid.bytes, bytearray(uuid.bytes)],
        [date(2026, 1, 2), "2026-01-02"],
        [True, 1],
        [10**5000, Decimal("1e5000")],
    ]
    tags = [{row('public."Item"', key) for key in group} for group in groups]
    assert tags == [{row("item", group[0])} for group in groups]
    assert len(set.union(*tags, {table("item")})) == len(groups) + 1


@pytest.mark.parametrize(
    "key", [None, 1.5, datetime(2026, 1, 2), object(), enum.Enum("E", ["A"]).A]
)
def test_key_with_no_canonical_form_gives_the_table(key):
    assert row("item", 1, key) == table("item")


@pytest.mark.parametrize("weigher", [len, lambda value: len(value), lambda key, value: len(value)])
def test_weight_bounds_the_cache(weigher):
    cache = Cache(max_weight=10, weigher=weigher)
    for key in "abcd":
        cache.put(key, "xxxx")
    assert len(cache) == 2
    cache.put("d", "x" * 11)
    assert ("d" in cache, len(cache)) == (False, 1)


@pytest.mark.parametrize(("weight", "error"), [(-1, ValueError), (1.5, TypeError)])
def test_bad_weight_is_refused(weight, error):
    with pytest.raises(error, match="weigher must return"):
        Cache(max_weight=sys.maxsize, weigher=lambda value: weight).put("key", 1)


def test_errors_share_a_base():
    names = ["TransactionError", "FeedError", "LimitError", "UnknownTableError"]
    assert all(issubclass(getattr(unstale, name), unstale.Error) for name in names)
