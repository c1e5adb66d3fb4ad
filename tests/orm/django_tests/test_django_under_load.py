import asyncio
import contextlib

import pytest
from asgiref.sync import ThreadSensitiveContext, sync_to_async
from django.db import connection, connections, transaction
from orm_checks import UndoError, race_tasks, race_threads
from shop.models import Item

from unstale import Cache
from unstale.django import EntityCache


def uncached(item_id):
    return Item.objects.get(pk=item_id).cents


class Shop:
    def __init__(self):
        Item.objects.update(cents=0)
        self.cache = Cache()
        self.items = EntityCache(self.cache, Item)
        self.by_key = self.cache.cached()(uncached)
        self.listing = self.cache.cached()(lambda: dict(Item.objects.values_list("pk", "cents")))
        self.reads = [
            self.by_key,
            lambda n: self.listing()[n],
            lambda n: self.items.get(n).cents,
            transaction.atomic(lambda n: self.by_key(n)),
        ]

    def write(self, item_id, version, way):
        block = transaction.atomic if version % 2 or way % 2 else contextlib.nullcontext
        with contextlib.suppress(UndoError), block():
            if way % 3 == 0:
                Item(pk=item_id, cents=version).save(update_fields=["cents"])
            elif way % 3 == 1:
                Item.objects.filter(name=f"item {item_id}").update(cents=version)
            else:
                sql = "update shop_item set cents = %s where id = %s"
                connection.cursor().execute(sql, [version, item_id])
            assert [read(item_id) for read in self.reads] == [version] * len(self.reads)
            if version % 2:
                raise UndoError

    def judge(self, versions):
        assert (versions.stale, versions.dirty) == (0, 0)
        assert self.cache.stats().hits > 10
        assert self.cache._check()[0] == 0


@pytest.fixture
def shop(db):
    return Shop()


def test_threads(shop):
    shop.judge(race_threads(shop.write, shop.reads, uncached, connections.close_all))


def test_asyncio(shop):
    @shop.cache.cached()
    async def by_key(item_id):
        return (await Item.objects.aget(pk=item_id)).cents

    async def entity(item_id):
        return (await shop.items.aget(item_id)).cents

    async def as_request(job):
        async with ThreadSensitiveContext():
            try:
                await job
            finally:
                await sync_to_async(connections.close_all)()

    reads = [by_key, entity, sync_to_async(shop.reads[1])]
    race = race_tasks(sync_to_async(shop.write), reads, sync_to_async(uncached), as_request)
    shop.judge(asyncio.run(race))
