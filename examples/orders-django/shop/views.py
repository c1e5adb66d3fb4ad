import json

from django.db import transaction
from django.db.models import F, Sum
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import path
from django.views.decorators.http import require_POST

from unstale import Cache
from unstale.django import EntityCache

from .models import Item, Line

cache = Cache()
items = EntityCache(cache, Item)


@cache.cached()
def order_total(order_id: int) -> int:
    lines = Line.objects.filter(order_id=order_id)
    return lines.aggregate(total=Sum(F("quantity") * F("item__cents")))["total"] or 0


def item(request: HttpRequest, item_id: int) -> HttpResponse:
    if request.method == "PUT":
        body = json.loads(request.body)
        Item(pk=item_id, name=body["name"], cents=body["cents"]).save()
        return HttpResponse(status=204)
    try:
        found = items.get(item_id)
    except Item.DoesNotExist:
        return HttpResponse(status=404)
    return JsonResponse({"name": found.name, "cents": found.cents})


@require_POST
def add_line(request: HttpRequest, order_id: int) -> HttpResponse:
    """Refuses a line that takes the order over its limit."""
    body = json.loads(request.body)
    Line.objects.create(order_id=order_id, item_id=body["item_id"], quantity=body["quantity"])
    if (total := order_total(order_id)) > 100_000:
        transaction.set_rollback(True)
        return JsonResponse({"detail": "over the limit"}, status=409)
    return JsonResponse({"total": total})


def order(request: HttpRequest, order_id: int) -> HttpResponse:
    return JsonResponse({"total": order_total(order_id)})


def stats(request: HttpRequest) -> HttpResponse:
    return JsonResponse({"hits": cache.stats().hits})


urlpatterns = [
    path("items/<int:item_id>", item),
    path("orders/<int:order_id>", order),
    path("orders/<int:order_id>/lines", add_line),
    path("stats", stats),
]
