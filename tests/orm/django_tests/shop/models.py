import uuid

from django.db import models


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
