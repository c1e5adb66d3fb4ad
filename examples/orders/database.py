"""The shop's one table, in a temporary SQLite file or a temporary Postgres schema."""

from __future__ import annotations

import secrets
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeAlias

Connection: TypeAlias = Any
"""A sqlite3 or psycopg connection in autocommit mode."""

ITEMS = range(10001, 10021)


class Database:
    def __init__(
        self, name: str, connect: Callable[[], Connection], placeholder: str, schema: str = "main"
    ) -> None:
        self.name = name
        self.schema = schema
        self._connect = connect
        self._placeholder = placeholder
        self._threads = threading.local()

    def current(self) -> Connection:
        """The calling thread's connection."""
        return self._threads.conn

    @contextmanager
    def connected(self) -> Iterator[Connection]:
        """Gives the calling thread a connection."""
        with closing(self._connect()) as conn:
            self._threads.conn = conn
            yield conn

    def reset(self, conn: Connection, cents: int) -> None:
        conn.execute("create table if not exists item (id int primary key, cents int not null)")
        conn.execute("delete from item")
        for item_id in ITEMS:
            self._execute(conn, "insert into item values (?, ?)", item_id, cents)

    def read_cents(self, conn: Connection, item_id: int) -> int:
        return int(
            self._execute(conn, "select cents from item where id = ?", item_id).fetchall()[0][0]
        )

    def write_cents(self, conn: Connection, item_id: int, cents: int) -> None:
        self._execute(conn, "update item set cents = ? where id = ?", cents, item_id)

    def _execute(self, conn: Connection, sql: str, *parameters: int) -> Any:
        return conn.execute(sql.replace("?", self._placeholder), parameters)


@contextmanager
def open_database(url: str | None) -> Iterator[Database]:
    with _postgres(url) if url else _sqlite() as database, database.connected() as conn:
        database.reset(conn, cents=1499)
        yield database


@contextmanager
def _sqlite() -> Iterator[Database]:
    with tempfile.TemporaryDirectory() as folder:

        def connect() -> Connection:
            conn = sqlite3.connect(f"{folder}/shop.db", timeout=30, isolation_level=None)
            conn.execute("pragma journal_mode = wal")
            conn.execute("pragma synchronous = off")
            return conn

        yield Database("SQLite", connect, "?")


@contextmanager
def _postgres(url: str) -> Iterator[Database]:
    import psycopg

    # A schema of its own, so that it touches none of your tables.
    schema = f"unstale_demo_{secrets.token_hex(4)}"

    def connect() -> Connection:
        conn = psycopg.connect(url, autocommit=True)
        conn.execute(f"set search_path = {schema}")
        return conn

    try:
        admin = connect()
    except psycopg.OperationalError as error:
        raise SystemExit(f"Cannot connect to Postgres: {error}") from None
    except psycopg.ProgrammingError:
        # libpq's message quotes the text, password and all.
        raise SystemExit(
            "That is not a Postgres URL: try postgresql://user@host/database"
        ) from None
    with closing(admin):
        admin.execute(f"create schema {schema}")
        try:
            yield Database("Postgres", connect, "%s", schema)
        finally:
            admin.execute(f"drop schema {schema} cascade")
