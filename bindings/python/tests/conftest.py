import sqlite3
import sys
import threading
from concurrent.futures import Future

import psycopg
import psycopg2
import pytest

from unstale._testing import ManualCache, ManualClock


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def cache(clock):
    """A cache on a stopped clock, whose invariants are checked after the test."""
    with ManualCache(clock) as cache:
        yield cache
        cache._check()


@pytest.fixture
def in_thread():
    """Starts a call on a new thread, and returns its future once it blocks or ends."""
    threads = []

    def start(call, *args):
        outcome, running = Future(), threading.Event()

        def run():
            running.set()
            try:
                outcome.set_result(call(*args))
            except BaseException as error:
                outcome.set_exception(error)

        # With no forced switches, this thread runs again only when the other lets go of the GIL.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(60)
        try:
            threads.append(threading.Thread(target=run, daemon=True))
            threads[-1].start()
            running.wait()
        finally:
            sys.setswitchinterval(interval)
        return outcome

    yield start
    for thread in threads:
        thread.join(30)


class Database:
    """A table `item` with the row (1, 1499), reached through one driver in one mode."""

    def __init__(self, driver, open_connection):
        self.driver = driver
        self.is_postgres = driver is not sqlite3
        self._open = open_connection
        self._connections = []
        self.observer = self.connect(observer=True)
        self.run(self.observer, "drop table if exists part")
        self.run(self.observer, "drop table if exists item")
        self.run(self.observer, "create table item (id int primary key, cents int)")
        self.run(
            self.observer,
            "create table part (item int references item deferrable initially deferred)",
        )
        self.run(self.observer, "insert into item values (1, 1499)")

    def connect(self, observer=False, on_commit=None):
        """`on_commit` replaces COMMIT, and is given a function that sends the real one."""
        self._connections.append(self._open(observer, on_commit))
        return self._connections[-1]

    def run(self, conn, sql):
        cursor = conn.cursor()
        cursor.execute(sql)
        rows = cursor.fetchall() if cursor.description else None
        cursor.close()
        return rows

    def price(self, conn=None):
        return self.run(conn or self.observer, "select cents from item where id = 1")[0][0]

    def set_price(self, conn, cents):
        self.run(conn, f"update item set cents = {cents} where id = 1")

    def close(self):
        for conn in self._connections:
            conn.close()


def hooked(base, on_commit):
    if on_commit is None:
        return base
    return type("Hooked", (base,), {"commit": lambda conn: on_commit(lambda: base.commit(conn))})


SQLITE_MODES = {
    "sqlite3": {},
    "sqlite3-immediate": {"isolation_level": "IMMEDIATE"},
    "sqlite3-manual": {"isolation_level": None},
}
if sys.version_info >= (3, 12):
    SQLITE_MODES["sqlite3-autocommit"] = {"autocommit": True}
    SQLITE_MODES["sqlite3-always-open"] = {"autocommit": False}
POSTGRES_MODES = ["psycopg", "psycopg-autocommit", "psycopg2", "psycopg2-autocommit"]


def open_database(request, tmp_path):
    mode = request.param

    def open_sqlite(observer, on_commit):
        conn = sqlite3.connect(
            tmp_path / "shop.db",
            check_same_thread=False,
            isolation_level=None,
            timeout=30,
            factory=hooked(sqlite3.Connection, on_commit),
        )
        for pragma in "journal_mode = wal", "synchronous = off", "foreign_keys = on":
            conn.execute(f"pragma {pragma}").fetchall()
        for name, value in (
            {} if observer else {"isolation_level": "", **SQLITE_MODES[mode]}.items()
        ):
            setattr(conn, name, value)
        return conn

    def open_postgres(observer, on_commit):
        if driver is psycopg:
            conn = hooked(psycopg.Connection, on_commit).connect(url)
        else:
            factory = hooked(psycopg2.extensions.connection, on_commit)
            conn = psycopg2.connect(url, connection_factory=factory)
        conn.autocommit = observer or mode.endswith("autocommit")
        return conn

    if mode in SQLITE_MODES:
        database = Database(sqlite3, open_sqlite)
    else:
        url = request.getfixturevalue("postgres_url")
        driver = psycopg2 if mode.startswith("psycopg2") else psycopg
        database = Database(driver, open_postgres)
    yield database
    database.close()


def database_fixture(modes):
    @pytest.fixture(params=modes)
    def fixture(request, tmp_path):
        yield from open_database(request, tmp_path)

    return fixture


db = database_fixture([*SQLITE_MODES, *POSTGRES_MODES])
sqlite = database_fixture(list(SQLITE_MODES))
postgres = database_fixture(POSTGRES_MODES)
# These end a transaction through `conn.commit()`, where a test can step in.
hookable = database_fixture(["sqlite3", "psycopg", "psycopg-autocommit", "psycopg2"])
# These can read outside a transaction.
autocommit = database_fixture(["sqlite3", "psycopg-autocommit", "psycopg2-autocommit"])
