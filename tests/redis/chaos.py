"""Python and Node readers, writers, relays and psql, and the faults that they are put through."""

import collections
import contextlib
import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psycopg
from redis_server import Redis, eventually
from servers import POSTGRES

HERE = Path(__file__).parent
MAX_LAG = 0.4
PYTHON = [sys.executable, HERE / "chaos_node.py"]
# A small young generation, so that the heap's own sizing does not pass for a leak.
NODE = ["node", "--expose-gc", "--max-semi-space-size=1", HERE / "chaos-node.mjs"]

Process = subprocess.Popen[str]
Fault = Callable[[], contextlib.AbstractContextManager[None]]


class Chaos:
    """The first writer and the first relay are spared, so that their memory can be watched."""

    def __init__(
        self,
        redis: Redis,
        start_relay: Callable[[], Process],
        spawn: Callable[..., Process],
        database_url: str,
    ) -> None:
        arguments = [database_url, redis.url, str(MAX_LAG)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.redis, self.database_url, self.start_relay = redis, database_url, start_relay
        self.start_writer = lambda: spawn(*PYTHON, "writer", *arguments)
        self.readers = {
            "Python reader": spawn(*PYTHON, "reader", *arguments, **pipes),
            "Node reader": spawn(*NODE, *arguments, **pipes),
        }
        self.relays = [start_relay(), start_relay()]
        self.writers = [self.start_writer(), self.start_writer()]
        self.psql = Path(subprocess.check_output([POSTGRES, "find"], text=True).strip(), "psql")
        self.suffered = collections.Counter[str]()
        self.faults: dict[str, Fault] = {
            "writer killed": lambda: _killed(self.writers, [1], self.start_writer),
            "one relay killed": lambda: _killed(self.relays, [1], start_relay),
            "both relays killed": lambda: _killed(self.relays, [0, 1], start_relay),
            "both relays paused": lambda: _paused(self.relays),
            "Redis restarted": lambda: _between(redis.kill, redis.start),
            "Redis flushed": lambda: _between(lambda: redis("FLUSHALL"), lambda: None),
            "Redis frozen": lambda: _between(redis.freeze, redis.thaw),
            "readers paused and trimmed past": self._left_behind,
        }
        self._recover()

    def suffer(self, fault: str) -> None:
        """Keeps writing through one fault, and waits until every reader hits again."""
        with self.faults[fault]():
            self._keep_writing(2 * MAX_LAG)
        self.suffered[fault] += 1
        self._recover()

    def report(self) -> dict[str, dict[str, Any]]:
        """Each reader's counts, which must show no stale read."""
        reports = {}
        for name, reader in self.readers.items():
            assert reader.stdout
            print(file=reader.stdin, flush=True)
            reports[name] = counts = json.loads(reader.stdout.readline())
            assert (counts["too_stale"], counts["stale_after_sync"]) == (0, 0), (name, counts)
        return reports

    def rest(self) -> list[int]:
        """Ends the writers, checks that each cache equals the database, and gives its versions."""
        for writer in self.writers:
            assert writer.poll() is None
            writer.kill()
        busy = """select from pg_stat_activity
            where datname = current_database() and backend_xid is not null"""
        with psycopg.connect(self.database_url, autocommit=True) as conn:
            eventually(lambda: not conn.execute(busy).fetchall())
            truth = [version for (version,) in conn.execute("select version from item order by id")]
        assert min(truth) > 0
        assert [counts["versions"] for counts in self.report().values()] == [truth, truth]
        return truth

    def _keep_writing(self, seconds: float) -> None:
        """Not a wait for anything: a fault must outlast `max_lag` for a stale hit to count."""
        until = time.monotonic() + seconds
        update = "update item set version = version + 1 where id >= 4"
        while time.monotonic() < until:
            # The rest between two updates is when these rows can be hits.
            commands = ["-c", update, "-c", "select pg_sleep(0.03)"] * 4
            subprocess.run(
                [self.psql, "-Xqo", "/dev/null", *commands, self.database_url], check=True
            )

    def _recover(self) -> None:
        before = self.report()
        self._keep_writing(MAX_LAG)
        eventually(lambda: all(now["hits"] > before[n]["hits"] for n, now in self.report().items()))

    @contextlib.contextmanager
    def _left_behind(self) -> Iterator[None]:
        with _paused(list(self.readers.values())):
            yield
            self.redis("XTRIM", "unstale", "MAXLEN", 1)


@contextlib.contextmanager
def _between(fail: Callable[[], object], mend: Callable[[], object]) -> Iterator[None]:
    fail()
    yield
    mend()


@contextlib.contextmanager
def _killed(
    group: list[Process], victims: list[int], start: Callable[[], Process]
) -> Iterator[None]:
    for victim in victims:
        assert group[victim].poll() is None
        group[victim].kill()
        group[victim].wait()
    yield
    for victim in victims:
        group[victim] = start()


@contextlib.contextmanager
def _paused(group: list[Process]) -> Iterator[None]:
    for process in group:
        process.send_signal(signal.SIGSTOP)
    yield
    for process in group:
        process.send_signal(signal.SIGCONT)
