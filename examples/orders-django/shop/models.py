from django.db import models


class Item(models.Model):
    name = models.CharField(max_length=100)
    cents = models.IntegerField()


class Line(models.Model):
    order_id = models.IntegerField()
    item = models.ForeignKey(Item, models.CASCADE)
    quantity = models.IntegerField()
