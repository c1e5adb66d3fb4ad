"""What only SQLite has: snapshots always, half-read cursors, and rollbacks of its own."""

import contextlib
import sqlite3
from contextvars import Context

import pytest

from unstale import TransactionError, row

ITEM = [row("item", 1)]


def change_price(cache, db):
    with cache.transaction(db.observer):
        db.set_price(db.observer, 2099)
        cache.invalidate(tags=ITEM)


def test_transaction_keeps_its_snapshot(cache, sqlite):
    conn = sqlite.connect()
    with cache.transaction(conn, read_only=True):
        assert sqlite.price(conn) == 1499
        Context().run(change_price, cache, sqlite)
        Context().run(cache.get_or_load, "price", sqlite.price, tags=ITEM)
        assert cache.get_or_load("price", lambda: sqlite.price(conn), tags=ITEM) == 1499
    assert cache.get("price") == 2099


def test_half_read_cursor_from_before_the_block_stores_nothing(cache, sqlite):
    conn = sqlite.connect()
    sqlite.run(sqlite.observer, "insert into item values (2, 2), (3, 3)")
    cursor = conn.execute("select * from item")
    cursor.fetchone()
    change_price(cache, sqlite)
    with cache.transaction(conn, read_only=True):
        cursor.close()
        assert cache.get_or_load("price", lambda: sqlite.price(conn), tags=ITEM) == 1499
    assert "price" not in cache


def test_half_read_write_stores_nothing(cache, sqlite):
    conn = sqlite.connect()
    sqlite.run(sqlite.observer, "insert into item values (2, 2), (3, 3)")
    with cache.transaction(conn):
        cursor = conn.execute("update item set cents = 1 returning id")
        assert cache.get_or_load("price", lambda: sqlite.price(conn)) == 1
        cursor.close()
    assert "price" not in cache


def test_write_in_a_read_only_block_stores_nothing(cache, sqlite):
    conn = sqlite.connect()
    with cache.transaction(conn, read_only=True):
        sqlite.set_price(conn, 1)
        cache.get_or_load("price", lambda: sqlite.price(conn))
    assert "price" not in cache


def test_conflict_that_rolls_back_publishes_nothing(cache, sqlite):
    conn = sqlite.connect()
    with pytest.raises(TransactionError, match="inside"), cache.transaction(conn):
        sqlite.set_price(conn, 1)
        cache.put("price", 1)
        with contextlib.suppress(sqlite3.IntegrityError):
            conn.execute("insert or rollback into item values (1, 1)")
    assert (sqlite.price(), cache.get("price")) == (1499, None)


def test_beginning_takes_no_snapshot_that_would_fail_the_first_write(cache, sqlite):
    conn = sqlite.connect()
    with cache.transaction(conn):
        if conn.isolation_level != "IMMEDIATE":
            sqlite.set_price(sqlite.observer, 2000)
        sqlite.set_price(conn, 2099)
    assert sqlite.price() == 2099


def test_rows_are_cached_as_they_come(cache, sqlite):
    conn = sqlite.connect()
    conn.row_factory = sqlite3.Row
    with cache.transaction(conn):
        cache.get_or_load("items", conn.execute("select * from item where id = 1").fetchall)
        cache.get_or_load("all", lambda: conn.execute("select * from item").fetchall())
    assert cache.get("all")[0]["cents"] == 1499
