"""`unstale relay`, and the nodes that depend on it."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from redis_server import LONG, eventually

from unstale import FeedError, UnknownTableError, row

HERE = Path(__file__).parent
COMMAND = [sys.executable, "-m", "unstale", "relay", "--listen", "127.0.0.1:0"]
SLOTS = "select count(*) from pg_replication_slots where database = current_database()"


def version(cache, conn, item=1):
    def load():
        return conn.execute("select version from item where id = %s", [item]).fetchone()[0]

    return cache.get_or_load(str(item), load, tags=[row("item", item)])


def get(url):
    try:
        response = build_opener(ProxyHandler({})).open(url, timeout=LONG)
    except HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


def test_sync_covers_every_earlier_commit(relay, node, conn):
    relay()
    cache = node(relay=True)
    version(cache, conn, 2)
    for expected in range(50):
        assert version(cache, conn) == expected
        conn.execute("update item set version = version + 1 where id = 1")
        cache.sync(LONG)
    assert "2" in cache
    with pytest.raises(UnknownTableError):
        cache.put("k", 1, tags=[row("unwatched", 1)])


@pytest.mark.parametrize(("skip_own", "expected"), [(True, (5, 1, None)), (False, (None, 0, None))])
def test_an_own_put_survives_its_echo(relay, node, conn, skip_own, expected):
    relay()
    writer, peer = node(relay=True, skip_own=skip_own), node(relay=True)
    assert version(peer, conn) == 0
    with writer.transaction(conn):
        conn.execute("update item set version = 5 where id = 1")
        writer.put("1", 5, tags=[row("item", 1)])
    writer.sync(LONG), peer.sync(LONG)
    assert (writer.get("1"), writer.stats().own_skips, peer.get("1")) == expected


def test_nodes_serve_only_while_some_relay_lives(relay, node, conn):
    early = node(relay=True, max_lag=0.5, sync=False)
    version(early, conn)
    assert "1" not in early
    with pytest.raises(FeedError, match="no relay has answered"):
        early.sync(0.1)
    relays = [relay(), relay()]
    eventually(lambda: conn.execute(SLOTS).fetchone() == (2,))
    for process in relays:
        early.sync(LONG)
        eventually(lambda: version(early, conn) == 0 and "1" in early)
        process.kill()
    eventually(lambda: "1" not in early)
    conn.execute("update item set version = 1")
    relay()
    early.sync(LONG)
    assert version(early, conn) == 1


def test_environment_health_metrics_and_sigterm(spawn, redis, node, database_url, conn):
    settings = {"POSTGRES": database_url, "TABLES": "item", "REDIS": redis.url, "STREAM": "s"}
    environment = os.environ | {f"UNSTALE_{name}": value for name, value in settings.items()}
    process = spawn(*COMMAND, env=environment, stderr=subprocess.PIPE)
    address = re.search(r"http://\S+", process.stderr.readline())[0]
    cache = node(relay=True, stream="s")
    conn.execute("update item set version = 1")
    cache.sync(LONG)
    eventually(lambda: get(f"{address}/health") == (200, "ok\n"))
    assert "\nunstale_relay_commits_total 1\n" in get(f"{address}/metrics")[1]
    assert get(f"{address}/other")[0] == 404
    redis.kill()
    eventually(lambda: get(f"{address}/health")[0] == 503)
    process.terminate()
    assert process.wait() == 0
    eventually(lambda: conn.execute(SLOTS).fetchone() == (0,))


def test_bad_settings_end_it_without_showing_a_password(redis, database_url):
    secret = redis.url.replace("//", "//app:hunter2@")
    for flags, status, cause in [
        (["--table", "item", "--redis", secret], 1, "user and password"),
        (["--table", "missing", "--redis", redis.url], 1, "missing"),
        (["--table", "item", secret, "--redis", redis.url], 1, "given as a table"),
        (["--table", "item", "--redis", redis.url, "--stream", secret], 1, "given as the stream"),
        (["--redis", redis.url, f"--settle={secret}"], 2, "--settle"),
        (["--redis", redis.url, secret.removeprefix("redis://")], 2, "unexpected"),
    ]:
        command = [*COMMAND, "--postgres", database_url, *flags]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=LONG)
        assert ended.returncode == status
        assert cause in ended.stderr and "hunter2" not in ended.stderr


def test_gunicorn_with_preload_stays_fresh_on_one_slot(relay, redis, cleanup, database_url, conn):
    relay()
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    flags = f"--preload --workers 16 --bind fd://{listener.fileno()} --timeout {LONG}"
    server = cleanup.enter_context(
        subprocess.Popen(
            [sys.executable, "-m", "gunicorn", *flags.split(), "--chdir", HERE, "shop:app"],
            env=os.environ | {"DATABASE_URL": database_url, "REDIS_URL": redis.url},
            pass_fds=[listener.fileno()],
        )
    )
    cleanup.callback(server.terminate)

    def ask_every_worker():
        # A worker reads its request's body before it answers, so each of these holds one.
        clients = [socket.create_connection(listener.getsockname(), LONG) for _ in range(16)]
        replies = [cleanup.enter_context(cleanup.enter_context(c).makefile()) for c in clients]
        for client, reply in zip(clients, replies, strict=True):
            client.sendall(b"POST / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n")
            assert "100" in reply.readline()
        for client in clients:
            client.sendall(b"x")
            client.shutdown(socket.SHUT_WR)
        return [json.loads(reply.read().rsplit("\n", 1)[1]) for reply in replies]

    for expected in range(3):
        answers = ask_every_worker()
        assert len({answer["pid"] for answer in answers}) == 16
        assert {(answer["version"], answer["cached"]) for answer in answers} == {(expected, True)}
        conn.execute("update item set version = version + 1")
    assert conn.execute(SLOTS).fetchone() == (1,)


def test_the_manuals_sample_runs(relay, redis, node):
    relay()
    # The sample's `sync` is not as patient.
    node(relay=True)
    page = (HERE.parents[1] / "docs/deployment.md").read_text()
    samples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert samples
    environment = os.environ | {"REDIS_URL": redis.url}
    subprocess.run([sys.executable, "-c", "\n".join(samples)], env=environment, check=True)
