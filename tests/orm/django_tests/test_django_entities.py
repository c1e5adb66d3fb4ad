import asyncio
import contextlib
from decimal import Decimal

import psycopg
import pytest
from django.db import connection, transaction
from django.db.models import F
from django.test.utils import CaptureQueriesContext
from orm_checks import UndoError
from shop.models import Bargain, Item, Label, Tool

from unstale import Cache, PostgresFeed
from unstale.django import EntityCache


def hit(entities, pk):
    with CaptureQueriesContext(connection) as queries:
        instance = entities.get(pk)
    assert not queries.captured_queries
    return instance


@pytest.mark.parametrize("copy", [True, False])
def test_gives_an_instance_that_can_be_used_and_saved(db, copy):
    items = EntityCache(Cache(copy=copy), Item)
    items.get(1).notes["changed"] = True
    item = hit(items, "1")
    assert (item.notes, item.maker.name, item._state.db) == ({}, "maker 2", "default")
    item.cents = 5
    item.save()
    assert (Item.objects.get(pk=1).cents, Item.objects.count()) == (5, 4)


@pytest.mark.parametrize("block", [transaction.atomic, contextlib.nullcontext])
def test_save_puts_what_the_database_holds(db, cache, block):
    items, tools = EntityCache(cache, Bargain), EntityCache(cache, Tool)
    stale = Item.objects.get(pk=1)
    Item.objects.filter(pk=1).update(name="renamed")
    with block():
        stale.cents, stale.grams = F("cents") + 1, "1.239"
        stale.save(update_fields=["cents", "grams"])
        tool = Tool.objects.create(name="drill", volts="18")
    item = hit(items, 1)
    assert (type(item), item.name, item.cents) == (Bargain, "renamed", 101)
    assert (item.grams, hit(tools, tool.pk).volts) == (Decimal("1.24"), 18)


def test_only_the_committed_state_is_put(db, cache, outside):
    items = EntityCache(cache, Item)
    with transaction.atomic():
        first, second = items.get(1), items.get(2)
        first.cents = 5
        first.save()
        assert (items.get(1).cents, outside(lambda: items.get(1).cents)) == (5, 100)
        with contextlib.suppress(UndoError), transaction.atomic():
            first.cents = 6
            first.save()
            raise UndoError
        second.save()
        second.delete()
    assert hit(items, 1).cents == 5
    with pytest.raises(Item.DoesNotExist):
        items.get(2)


def test_missing_row_is_cached_until_it_is_inserted(db, cache):
    items = EntityCache(cache, Item)
    for _ in range(2):
        with pytest.raises(Item.DoesNotExist):
            asyncio.run(items.aget(5))
    assert cache.stats().hits == 1
    Item.objects.bulk_create([Item(name="fifth")])
    assert asyncio.run(items.aget(5)).name == "fifth"


def test_each_database_has_its_own_entries(db, cache):
    labels = EntityCache(cache, Label)
    Label("new", 7).save(using="other")
    found = labels.get("new", using="other")
    assert (labels.get("new").weight, found.weight, found._state.db) == (0, 7, "other")


def test_failed_read_back_does_not_fail_the_commit(postgres, cache, monkeypatch):
    items = EntityCache(cache, Item)
    item = items.get(1)
    with monkeypatch.context() as patch, transaction.atomic():
        patch.setattr(items, "_fetch", lambda *_: connection.cursor().execute("select 1 / 0"))
        item.cents = 5
        item.save()
    assert items.get(1).cents == 5


@pytest.mark.parametrize("block", [transaction.atomic, contextlib.nullcontext])
def test_echo_from_the_feed_is_skipped(postgres, block):
    with Cache(feed=PostgresFeed(postgres, tables=["shop_item"], max_lag=30)) as cache:
        items = EntityCache(cache, Item)
        with block():
            Item(pk=1, name="mine").save()
        cache.sync()
        assert hit(items, 1).name == "mine"
        with psycopg.connect(postgres) as conn:
            conn.execute("update shop_item set name = 'theirs' where id = 1")
        cache.sync()
        assert items.get(1).name == "theirs"


def test_wrong_arguments(cache):
    with pytest.raises(TypeError, match="must be a Django model"):
        EntityCache(cache, "shop.Item")
    with pytest.raises(TypeError, match="cache must be a Cache"):
        EntityCache(None, Item)
    with pytest.raises(ValueError, match="expected a number"):
        EntityCache(cache, Item).get("one")
