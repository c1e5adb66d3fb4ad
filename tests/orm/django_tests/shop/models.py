import uuid

from django.db import connection, models, transaction


class Maker(models.Model):
    name = models.CharField(max_length=40)


class Label(models.Model):
    code = models.CharField(max_length=40, primary_key=True)
    weight = models.IntegerField(default=0)


class Item(models.Model):
    name = models.CharField(max_length=40, unique=True)
    cents = models.IntegerField(default=0)
    grams = models.DecimalField(max_digits=8, decimal_places=2, default=0)
    notes = models.JSONField(default=dict)
    maker = models.ForeignKey(Maker, models.SET_NULL, null=True, related_name="items")
    labels = models.ManyToManyField(Label, related_name="items")


class Tool(Item):
    volts = models.IntegerField(default=0)


class Bargain(Item):
    class Meta:
        proxy = True


class Review(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    item = models.ForeignKey(Item, models.CASCADE, related_name="reviews")
    stars = models.IntegerField()


class Stock(models.Model):
    """The database itself deletes these with their item."""

    item = models.ForeignKey(Item, models.DO_NOTHING, related_name="+")

    class Meta:
        managed = False


class Change(models.Model):
    """A trigger adds one for each update of a maker."""


class Dear(models.Model):
    """A view."""

    cents = models.IntegerField()

    class Meta:
        managed = False


def stock():
    with transaction.atomic(), connection.cursor() as cursor:
        for name in ["stock", "review", "item_labels", "tool", "item", "label", "maker", "change"]:
            cursor.execute(f"delete from shop_{name}")
        Maker.objects.bulk_create(Maker(n, f"maker {n}") for n in (1, 2))
        Label.objects.bulk_create(Label(code) for code in ("new", "Sale"))
        for n in 1, 2, 3:
            Item.objects.create(id=n, name=f"item {n}", cents=100 * n, maker_id=n % 2 + 1)
            Review.objects.create(id=uuid.UUID(int=n), item_id=n, stars=n)
            Stock.objects.create(id=n, item_id=n)
        Tool.objects.create(id=4, name="item 4", cents=400, volts=12)
        Item(id=1).labels.add("new")
        if connection.vendor == "sqlite":
            cursor.execute("update sqlite_sequence set seq = 4 where name = 'shop_item'")
        else:
            cursor.execute("select setval('shop_item_id_seq', 4)")
