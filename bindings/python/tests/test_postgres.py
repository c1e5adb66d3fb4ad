"""What only Postgres has: isolation levels, aborted transactions and transaction ids."""

import contextlib
import re
from contextvars import Context

import psycopg
import psycopg.rows
import psycopg2.extras
import pytest

from unstale import TransactionError, row
from unstale._testing import ManualCache

ITEM = [row("item", 1)]


def change_price(cache, db):
    conn = db.connect()
    with cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.put("price", 2099, tags=ITEM)


def test_read_committed_is_served_newer_entries(cache, postgres):
    with cache.transaction(postgres.connect()):
        Context().run(change_price, cache, postgres)
        assert cache.get("price") == 2099


@pytest.mark.parametrize("set_by", ["driver", "session", "statement"])
def test_repeatable_read_keeps_its_snapshot(cache, postgres, set_by):
    db, conn = postgres, postgres.connect()
    if set_by == "driver" and db.driver is psycopg:
        conn.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
    elif set_by == "driver":
        conn.set_session(isolation_level="REPEATABLE READ")
    elif set_by == "session":
        db.run(conn, "set default_transaction_isolation = 'repeatable read'")
        conn.commit()
    with cache.transaction(conn):
        if set_by == "statement":
            db.run(conn, "set transaction isolation level repeatable read")
        assert db.price(conn) == 1499
        Context().run(change_price, cache, db)
        assert cache.get_or_load("price", lambda: db.price(conn), tags=ITEM) == 1499
    assert cache.get("price") == 2099


def test_caught_error_makes_the_block_raise_instead_of_committing(cache, postgres):
    db, conn = postgres, postgres.connect()
    with pytest.raises(TransactionError, match="aborted"), cache.transaction(conn):
        db.set_price(conn, 1)
        cache.put("price", 1)
        with contextlib.suppress(db.driver.DataError):
            db.run(conn, "select 1 / 0")
    assert (db.price(conn), cache.get("price")) == (1499, None)


def test_caught_error_in_a_nested_block_rolls_back_only_that(cache, postgres):
    db, conn = postgres, postgres.connect()
    with cache.transaction(conn):
        cache.put("kept", 1)
        with pytest.raises(TransactionError, match="aborted"), cache.transaction(conn):
            cache.put("undone", 1)
            with contextlib.suppress(db.driver.DataError):
                db.run(conn, "select 1 / 0")
    assert ("kept" in cache, "undone" in cache) == (True, False)


def test_read_only_is_enforced(cache, postgres):
    db, conn = postgres, postgres.connect()
    with pytest.raises(db.driver.Error, match="read-only"), cache.transaction(conn, read_only=True):
        db.set_price(conn, 1)
    with cache.transaction(conn):
        db.set_price(conn, 2099)
    assert db.price() == 2099


def test_connection_lost_before_the_commit_publishes_nothing(cache, postgres):
    db, conn = postgres, postgres.connect()
    with pytest.raises(db.driver.OperationalError), cache.transaction(conn):
        db.set_price(conn, 1)
        cache.put("price", 1)
        db.run(db.observer, f"select pg_terminate_backend({conn.info.backend_pid}, 10000)")
    assert (db.price(), cache.get("price"), cache._check()[0]) == (1499, None, 0)


def test_put_is_marked_with_the_transaction_id_and_its_database(clock, postgres):
    db, conn = postgres, postgres.connect()
    cache = ManualCache(clock, [(None, True)])
    change_price(cache, db)
    ((source_id,),) = db.run(
        conn,
        "select format('postgres:%s:%s:%s', (extract(epoch from pg_postmaster_start_time()) * 1e6)"
        "::bigint, d.oid, item.xmin) from item, pg_database d where datname = current_database()",
    )
    cache.ports[0].apply(tags=ITEM, source_id=source_id)
    assert cache.get("price") == 2099
    cache.ports[0].apply(tags=ITEM, source_id=re.sub(r":\d+:", ":1:", source_id, count=1))
    assert cache.get("price") is None


@pytest.mark.parametrize(
    "connect",
    [
        lambda url: psycopg.connect(url, row_factory=psycopg.rows.dict_row),
        lambda url: psycopg.connect(url, cursor_factory=psycopg.ClientCursor),
        lambda url: psycopg2.connect(url, cursor_factory=psycopg2.extras.RealDictCursor),
        lambda url: psycopg2.connect(url, connection_factory=psycopg2.extras.RealDictConnection),
    ],
)
def test_row_and_cursor_factories_do_not_matter(cache, postgres_url, connect):
    with contextlib.closing(connect(postgres_url)) as conn, cache.transaction(conn):
        cache.get_or_load("loaded", lambda: 1)
        cache.put("put", 2)
    assert (cache.get("loaded"), cache.get("put")) == (1, 2)


def test_load_during_a_stream_does_not_wait_for_the_connection(cache, postgres_url):
    with psycopg.connect(postgres_url) as conn, cache.transaction(conn):
        rows = conn.cursor().stream("select generate_series(1, 3)")
        assert [cache.get_or_load(f"{number}", lambda: 0) for (number,) in rows] == [0, 0, 0]
    assert len(cache) == 0


def test_block_inside_a_pipeline_commits(cache, postgres_url):
    with psycopg.connect(postgres_url, autocommit=True) as conn:
        conn.execute("create temporary table note (id int)")
        with conn.pipeline(), cache.transaction(conn):
            conn.execute("insert into note values (1)")
            cache.put("note", 1)
        assert conn.execute("select count(*) from note").fetchone() == (1,)
    assert cache.get("note") == 1


def test_error_pending_in_a_pipeline_publishes_nothing(cache, postgres_url):
    with (
        psycopg.connect(postgres_url, autocommit=True) as conn,
        pytest.raises(psycopg.Error),
        conn.pipeline(),
        cache.transaction(conn),
    ):
        cache.put("note", 1)
        conn.execute("select 1 / 0")
    assert "note" not in cache
