"""Node and Python on one stream."""

import signal
from pathlib import Path

from redis_server import LONG

from unstale import row


def test_python_hears_each_way_that_node_commits(node, redis, spawn, postgres_url):
    peer = node()
    entries = {"pg": [], "sqlite": [], "prepared": [], "row": [row("item", 7)], "unrelated": []}
    for key, tags in entries.items():
        assert peer.fill(key, "old", peer.ticket(), tags=tags)
    writer = spawn("node", Path(__file__).with_name("node-writer.mjs"), redis.url, postgres_url)
    assert writer.wait() == -signal.SIGKILL
    peer.sync(LONG)
    assert [key for key in entries if key in peer] == ["unrelated"]
    assert [key for key in entries if not peer.fill(key, "new", peer.ticket())] == ["prepared"]
