"""Python and Node nodes, writers and psql, while everything around them fails."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

from redis_server import eventually
from servers import POSTGRES

HERE = Path(__file__).parent
MAX_LAG = 0.4


def test_no_read_is_staler_than_promised(redis, relay, spawn, database_url, conn):
    arguments = [database_url, redis.url, str(MAX_LAG)]
    python = [sys.executable, HERE / "chaos_node.py"]
    programs = [[*python, "reader"], ["node", HERE / "chaos-node.mjs"]]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    readers = [spawn(*program, *arguments, **pipes) for program in programs]
    relays = [relay(), relay()]
    writers = [spawn(*python, "writer", *arguments) for _ in range(2)]
    psql = Path(subprocess.check_output([POSTGRES, "find"], text=True).strip(), "psql")

    def report():
        for reader in readers:
            print(file=reader.stdin, flush=True)
        return [json.loads(reader.stdout.readline()) for reader in readers]

    def keep_writing(seconds):
        """Not a wait for anything: a fault must outlast `max_lag` for a stale hit to count."""
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            update = "update item set version = version + 1 where id >= 4"
            subprocess.run([psql, "-Xqc", update, database_url], check=True)

    def recover():
        before = report()
        keep_writing(MAX_LAG)
        eventually(
            lambda: all(a["hits"] > b["hits"] for a, b in zip(report(), before, strict=True))
        )

    def replace(processes, start):
        for process in processes:
            assert process.poll() is None
            process.kill()
        keep_writing(2 * MAX_LAG)
        return [start() for _ in processes]

    def pause():
        for reader in readers:
            reader.send_signal(signal.SIGSTOP)

    def trim_and_resume():
        redis("XTRIM", "unstale", "MAXLEN", 1)
        for reader in readers:
            reader.send_signal(signal.SIGCONT)

    recover()
    writers = replace(writers, lambda: spawn(*python, "writer", *arguments))
    relays[:1] = replace(relays[:1], relay)
    recover()
    relays = replace(relays, relay)
    for fail, mend in [
        (redis.kill, redis.start),
        (lambda: redis("FLUSHALL"), lambda: None),
        (redis.freeze, redis.thaw),
        (pause, trim_and_resume),
    ]:
        recover()
        fail()
        keep_writing(2 * MAX_LAG)
        mend()
    recover()

    for writer in writers:
        assert writer.poll() is None
        writer.kill()
    busy = (
        "select from pg_stat_activity where datname = current_database() and backend_xid::text > ''"
    )
    eventually(lambda: not conn.execute(busy).fetchall())
    truth = [version for (version,) in conn.execute("select version from item order by id")]
    assert min(truth) > 0
    for counts in report():
        print(counts)
        assert (counts["too_stale"], counts["stale_after_sync"]) == (0, 0)
        assert counts["versions"] == truth
        assert counts["gaps"] >= 4 and counts["syncs"] > 0
