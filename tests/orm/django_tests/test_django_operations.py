"""Every kind of read, cached with no tags, against every kind of write."""

import contextlib
import operator
import random
import uuid

import pytest
from django.db import IntegrityError, connection, transaction
from django.db.models import Count, Exists, F, Max, OuterRef, Q, Subquery
from django.db.models.expressions import RawSQL
from orm_checks import SEEDS, UndoError
from shop.models import Bargain, Change, Dear, Item, Label, Maker, Review, Stock, Tool, stock

from unstale.django import EntityCache

items = Item.objects.order_by("pk")


def attempt(read):
    try:
        return read()
    except (Item.DoesNotExist, Maker.DoesNotExist, Label.DoesNotExist, Review.DoesNotExist):
        return "missing"


def ids(queryset):
    return sorted(queryset.values_list("pk", flat=True))


READS = {
    "get": lambda n: Item.objects.get(pk=n).cents,
    "get by text": lambda n: Item.objects.get(pk=f"0{n}").cents,
    "get a later row": lambda n: Item.objects.get(pk=n + 4).name,
    "count by key": lambda n: Item.objects.filter(pk=n + 4).count(),
    "in bulk": lambda n: {k: v.cents for k, v in Item.objects.in_bulk([n, n + 4]).items()},
    "key or price": lambda n: ids(items.filter(Q(pk=n) | Q(cents__gt=250))),
    "all but a key": lambda n: list(items.exclude(pk=n).values_list("cents")),
    "text key": lambda n: Label.objects.get(pk=["x", "new", "Sale", "sale"][n - 1]).weight,
    "uuid key": lambda n: Review.objects.get(pk=str(uuid.UUID(int=n)).upper()).stars,
    "deferred": lambda n: Item.objects.only("name").get(pk=n).cents,
    "lazy relation": lambda n: getattr(Item.objects.get(pk=n).maker, "name", None),
    "select related": lambda n: [i.maker and i.maker.name for i in items.select_related("maker")],
    "reverse relation": lambda n: ids(Maker.objects.get(pk=n % 2 + 1).items),
    "many to many": lambda n: ids(Item(pk=n).labels),
    "prefetch": lambda n: [
        sorted((label.code, label.weight) for label in item.labels.all())
        for item in items.prefetch_related("labels")
    ],
    "child": lambda n: list(Tool.objects.filter(pk=n).values_list("cents", "volts")),
    "proxy": lambda n: Bargain.objects.get(pk=n).cents,
    "aggregate": lambda n: items.aggregate(Max("cents"), Count("reviews")),
    "subquery": lambda n: list(
        items.filter(pk=n)
        .annotate(best=Subquery(Review.objects.order_by("-stars").values("stars")[:1]))
        .values_list("best")
    ),
    "own table again": lambda n: ids(
        items.filter(Exists(Item.objects.filter(cents__gt=OuterRef("cents"))), pk=n)
    ),
    "union": lambda n: sorted(
        Item.objects.filter(pk=n).values_list("name").union(Maker.objects.values_list("name"))
    ),
    "extra": lambda n: list(
        items.filter(pk=n).extra(select={"n": "select count(*) from shop_review"}).values_list("n")
    ),
    "extra that escapes": lambda n: list(
        Item.objects.filter(pk=n).extra(where=["1 = 1) or (1 = 1"]).order_by("pk").values("cents")
    ),
    "raw fragment": lambda n: ids(
        items.filter(pk__in=RawSQL("select item_id from shop_review where stars >= %s", [n]))
    ),
    "iterator": lambda n: [item.cents for item in items.iterator()],
    "view": lambda n: list(Dear.objects.filter(pk=n).values_list("cents")),
    "database cascade": lambda n: Stock.objects.filter(pk=n).exists(),
    "trigger": lambda n: Change.objects.count(),
}


def save(instance, **values):
    for name, value in values.items():
        setattr(instance, name, value)
    instance.save()


def raw(sql, *parameters):
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)


def upsert(n, value):
    Item.objects.bulk_create(
        [Item(id=value, name=f"item {n}", cents=value)],
        update_conflicts=True,
        update_fields=["cents"],
        unique_fields=["name"],
    )


def change_key(n, value):
    Review.objects.filter(pk=uuid.UUID(int=n)).update(id=uuid.UUID(int=n % 4 + 3))


WRITES = {
    "save": lambda n, v: save(Item.objects.get(pk=n), cents=v),
    "save an expression": lambda n, v: save(Item.objects.get(pk=n), cents=F("cents") + 1),
    "save some fields": lambda n, v: (
        Item.objects.filter(pk=n).exists() and Item(pk=n, cents=v).save(update_fields=["cents"])
    ),
    "save a proxy": lambda n, v: save(Bargain.objects.get(pk=n), cents=v),
    "save a child": lambda n, v: [save(tool, cents=v, volts=v) for tool in Tool.objects.all()],
    "save a parent": lambda n, v: save(Item.objects.get(pk=4), cents=v),
    "update a child": lambda n, v: Tool.objects.update(cents=v, volts=v),
    "create": lambda n, v: Item.objects.create(name=f"new {v}", cents=v),
    "create a child": lambda n, v: Tool.objects.create(name=f"new {v}"),
    "create by key": lambda n, v: Label.objects.update_or_create(
        code=["sale", "x"][n % 2], defaults={"weight": v}
    ),
    "bulk create": lambda n, v: Item.objects.bulk_create(Item(name=f"{v} {k}") for k in (1, 2)),
    "bulk create quietly": lambda n, v: Item.objects.bulk_create(
        [Item(name=f"quiet {v}")], ignore_conflicts=True
    ),
    "upsert": upsert,
    "update": lambda n, v: Item.objects.filter(cents__lt=350).update(cents=v),
    "update through a join": lambda n, v: Item.objects.filter(maker__pk=1).update(cents=v),
    "bulk update": lambda n, v: Item.objects.bulk_update([Item(pk=n, cents=v)], ["cents"]),
    "change a key": change_key,
    "rename a maker": lambda n, v: save(Maker.objects.get(pk=n % 2 + 1), name=f"maker {v}"),
    "move": lambda n, v: Maker.objects.get(pk=n % 2 + 1).items.add(Item.objects.get(pk=n % 3 + 1)),
    "review": lambda n, v: Item.objects.get(pk=n).reviews.create(stars=v),
    "label": lambda n, v: Item.objects.get(pk=n).labels.add("Sale"),
    "unlabel": lambda n, v: Label(pk="new").items.clear(),
    "weigh": lambda n, v: Label.objects.filter(pk="new").update(weight=v),
    "delete": lambda n, v: Item.objects.get(pk=n).delete(),
    "delete a maker": lambda n, v: Maker.objects.filter(pk=n % 2 + 1).delete(),
    "raw update": lambda n, v: raw("update shop_item set cents = %s where id = %s", v, n),
    "raw with": lambda n, v: raw("with v as (select %s as v) update shop_review set stars = 9", v),
    "raw returning": lambda n, v: raw("update shop_item set cents = %s returning id", v),
    "raw many": lambda n, v: connection.cursor().executemany(
        "update shop_item set cents = %s where id = %s", iter([(v, n), (v, 4)])
    ),
}


class Reader:
    def __init__(self, cache):
        self.cached = cache.cached()(self.uncached)
        self.entities = {model: EntityCache(cache, model) for model in (Item, Tool)}

    def uncached(self, name, n):
        if name in READS:
            return attempt(lambda: READS[name](n))
        return self._entity(name, lambda model: model.objects.get(pk=n))

    def _entity(self, name, get):
        model = {"Item": Item, "Tool": Tool}[name]
        columns = operator.attrgetter(*(field.attname for field in model._meta.concrete_fields))
        return attempt(lambda: columns(get(model)))

    def read(self, name, n):
        if name in READS:
            return self.cached(name, n)
        return self._entity(name, lambda model: self.entities[model].get(n))

    def check(self, name, n):
        found = self.read(name, n)
        assert found == self.uncached(name, n), (name, n)
        return found


EVERY_READ = [(name, 4 if name in ("child", "Tool") else 1) for name in [*READS, "Item", "Tool"]]


def test_each_write_reaches_every_read(db, cache):
    reader = Reader(cache)
    original = [reader.check(*read) for read in EVERY_READ]
    for name, write in WRITES.items():
        assert len(cache) >= len(EVERY_READ)
        write(1, 777)
        assert [reader.check(*read) for read in EVERY_READ] != original, name
        stock()
        assert [reader.read(*read) for read in EVERY_READ] == original


@pytest.mark.parametrize("seed", range(2 * SEEDS))
def test_random_operations(db, cache, outside, seed):
    reader, dice = Reader(cache), random.Random(seed)
    reads = [(name, n) for name in [*READS, "Item", "Tool"] for n in range(1, 5)]
    reads = dice.sample(reads, 30)
    values = iter(range(1_000, 10_000))

    def act(depth):
        roll = dice.random()
        if roll < 0.2 and depth < 3:
            with contextlib.suppress(UndoError), transaction.atomic():
                for _ in range(dice.randrange(6)):
                    act(depth + 1)
                if dice.random() < 0.5:
                    raise UndoError
        elif roll < 0.5:
            write, n = dice.choice(list(WRITES.values())), dice.randint(1, 4)
            guard = transaction.atomic() if depth else contextlib.nullcontext()
            with contextlib.suppress(IntegrityError), guard:
                attempt(lambda: write(n, next(values)))
        elif roll < 0.55:
            chosen = dice.sample(reads, 8)
            outside(lambda: [reader.check(*read) for read in chosen])
        else:
            for read in dice.sample(reads, 6):
                reader.check(*read)

    for _ in range(70):
        act(0)
    for read in reads:
        reader.check(*read)
    assert cache.stats().hits > 50
