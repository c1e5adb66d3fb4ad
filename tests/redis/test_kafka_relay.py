"""A relay whose source is Kafka."""

import json
import sys

import pytest
from redis_server import LONG

from unstale import row


@pytest.mark.timeout(400)
def test_a_published_event_reaches_the_nodes(kafka, redis, node, spawn):
    kafka.order("create", "relayed.item", "1")
    source = ["--kafka", kafka.address, "--topic", "relayed.*", "--settle", "0s"]
    target = ["--redis", redis.url, "--listen", "127.0.0.1:0"]
    spawn(sys.executable, "-m", "unstale", "relay", *source, *target)
    cache = node(relay=True)
    for number in (1, 2):
        cache.put(str(number), number, tags=[row("item", number)])

    event = json.dumps({"op": "d", "source": {"table": "item"}})
    kafka.order("send", "relayed.item", "0", "none", '{"id": 1}', event)
    cache.sync(LONG)
    assert (cache.get("1"), cache.get("2")) == (None, 2)
