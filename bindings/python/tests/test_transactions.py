"""`transaction(conn)` on each driver, with autocommit on and off."""

import contextlib
from contextvars import Context

import pytest

from unstale import Cache, TransactionError, row

ITEM = [row("item", 1)]


class Oops(Exception):
    pass


def outside(call, *args):
    return Context().run(call, *args)


def read(cache, db, conn):
    return cache.get_or_load("price", lambda: db.price(conn), tags=ITEM)


def test_commit_applies_to_database_and_caches(cache, db):
    conn, other = db.connect(), Cache()
    other.put("total", 2998, tags=ITEM)
    with cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.put("price", 2099, tags=ITEM)
        other.invalidate(tags=ITEM)
        assert (cache.get("price"), other.get("total")) == (2099, None)
        assert (outside(cache.get, "price"), outside(other.get, "total")) == (None, 2998)
        assert db.price() == 1499
    assert (db.price(), cache.get("price"), other.get("total")) == (2099, 2099, None)


def test_exception_rolls_back_both_and_keeps_entries(cache, db):
    conn = db.connect()
    cache.put("price", 1499, tags=ITEM)
    with pytest.raises(Oops), cache.transaction(conn):
        db.set_price(conn, 1)
        cache.invalidate(tags=ITEM)
        assert read(cache, db, conn) == 1
        raise Oops
    assert (db.price(), cache.get("price")) == (1499, 1499)


@pytest.mark.parametrize("read_only", [False, True])
def test_load_before_any_write_is_stored(cache, db, read_only):
    conn = db.connect()
    for _ in range(2):
        cache.clear()
        with cache.transaction(conn, read_only=read_only):
            read(cache, db, conn)
            assert outside(cache.get, "price") == 1499


@pytest.mark.parametrize("sql", ["update item set cents = 1", "create table extra (id int)"])
def test_load_after_undeclared_write_is_not_stored(cache, db, sql):
    conn = db.connect()
    with pytest.raises(Oops), cache.transaction(conn):
        ticket = cache.ticket()
        db.run(conn, sql)
        read(cache, db, conn)
        assert not cache.fill("other", 1, ticket)
        raise Oops
    assert len(cache) == 0


def test_loader_that_writes_is_not_stored(cache, db):
    conn = db.connect()
    with cache.transaction(conn):
        assert cache.get_or_load("price", lambda: db.set_price(conn, 1) or db.price(conn)) == 1
    assert "price" not in cache


def test_loader_whose_own_transaction_rolls_back_is_not_stored(cache, db):
    conn = db.connect()

    def loader():
        with contextlib.suppress(Oops), cache.transaction(conn):
            db.set_price(conn, 1)
            cents = db.price(conn)
            raise Oops
        return cents

    assert cache.get_or_load("price", loader) == 1
    assert "price" not in cache


def test_loader_whose_own_transaction_commits_is_stored(cache, db):
    conn = db.connect()

    def loader():
        with cache.transaction(conn):
            return db.price(conn)

    cache.get_or_load("price", loader)
    assert cache.get("price") == 1499


def test_ticket_stores_only_while_its_transaction_is_open(cache, db):
    with cache.transaction(db.connect()):
        ticket = cache.ticket()
        assert cache.fill("early", 1, ticket)
    assert not cache.fill("late", 1, ticket)


def test_nested_blocks_are_savepoints(cache, db):
    conn = db.connect()
    with cache.transaction(conn):
        with cache.transaction(conn):
            db.set_price(conn, 2099)
            cache.put("price", 2099)
        assert outside(cache.get, "price") is None
        with pytest.raises(Oops), cache.transaction(conn):
            db.set_price(conn, 1)
            cache.put("price", 1)
            cache.put("other", 1)
            raise Oops
        assert (db.price(conn), cache.get("price")) == (2099, 2099)
    assert (db.price(), cache.get("price"), cache.get("other")) == (2099, 2099, None)


def test_released_savepoint_goes_with_the_outer_rollback(cache, db):
    conn = db.connect()
    with pytest.raises(Oops), cache.transaction(conn):
        with cache.transaction(conn):
            db.set_price(conn, 1)
            cache.put("price", 1)
        raise Oops
    assert (db.price(), cache.get("price")) == (1499, None)


def test_block_on_another_connection_is_independent(cache, db):
    first, second = db.connect(), db.connect()
    with pytest.raises(Oops), cache.transaction(first, read_only=True):
        cache.put("outer", 1)
        with cache.transaction(second):
            db.set_price(second, 2099)
            cache.put("price", 2099)
        raise Oops
    assert (db.price(), cache.get("price"), cache.get("outer")) == (2099, 2099, None)


def test_inner_block_does_not_store_what_the_outer_connection_wrote(cache, db):
    first, second = db.connect(), db.connect()
    with pytest.raises(Oops), cache.transaction(first):
        db.set_price(first, 1)
        with cache.transaction(second, read_only=True):
            assert read(cache, db, first) == 1
        raise Oops
    assert "price" not in cache


def test_connection_already_in_a_transaction_is_committed_but_stores_nothing(cache, db):
    conn = db.connect()
    cache.put("old", 1)
    if getattr(conn, "autocommit", None) is True or getattr(conn, "isolation_level", "") is None:
        db.run(conn, "begin") if getattr(conn, "autocommit", None) is not False else None
    db.set_price(conn, 2099)
    with cache.transaction(conn):
        assert read(cache, db, conn) == 2099
        cache.put("old", 2)
    assert (db.price(), len(cache)) == (2099, 0)


def test_integrity_error_leaves_the_worker_caching(cache, db):
    conn = db.connect()
    with pytest.raises(db.driver.IntegrityError), cache.transaction(conn):
        cache.put("price", 1)
        db.run(conn, "insert into item values (1, 1)")
    with cache.transaction(conn):
        assert read(cache, db, conn) == 1499
    assert cache.get("price") == 1499


def test_error_inside_a_nested_block_spares_the_outer(cache, db):
    conn = db.connect()
    with cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.put("price", 2099)
        with pytest.raises(db.driver.IntegrityError), cache.transaction(conn):
            cache.put("price", 1)
            db.run(conn, "insert into item values (1, 1)")
    assert (db.price(), cache.get("price")) == (2099, 2099)


def test_refused_commit_publishes_nothing_and_leaves_no_fence(cache, db):
    conn = db.connect()
    cache.put("price", 1499)
    with pytest.raises(db.driver.IntegrityError), cache.transaction(conn):
        db.set_price(conn, 1)
        db.run(conn, "insert into part values (404)")
        cache.put("price", 1)
    assert (db.price(), db.price(conn), cache.get("price")) == (1499, 1499, 1499)
    assert cache._check()[0] == 0


@pytest.mark.parametrize("then_raise", [False, True])
@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_transaction_ended_inside_the_block_only_invalidates(cache, db, ending, then_raise):
    conn = db.connect()
    cache.put("price", 1499)
    with pytest.raises(Oops if then_raise else TransactionError), cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.put("price", 2099)
        getattr(conn, ending)() if getattr(conn, "autocommit", 0) is not True else db.run(
            conn, ending
        )
        db.run(conn, "insert into item values (2, 2)")
        if then_raise:
            raise Oops
    assert db.price() == (2099 if ending == "commit" else 1499)
    assert "price" not in cache


def test_no_old_value_between_the_commit_and_the_cache_update(cache, hookable):
    db, seen = hookable, []

    def on_commit(commit):
        seen.append(outside(read, cache, db, db.observer))
        commit()
        seen.append(outside(read, cache, db, db.observer))

    conn = db.connect(on_commit=on_commit)
    read(cache, db, db.observer)
    with cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.invalidate(tags=ITEM)
    assert seen == [1499, 2099]
    assert "price" not in cache


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_commit_with_no_answer_holds_its_fences(cache, clock, hookable, error):
    db = hookable

    def on_commit(commit):
        commit()
        raise error

    conn = db.connect(on_commit=on_commit)
    with pytest.raises(error), cache.transaction(conn):
        db.set_price(conn, 2099)
        cache.put("price", 2099, tags=ITEM)
    clock.advance(29)
    assert (read(cache, db, db.observer), cache.get("price")) == (2099, None)
    clock.advance(1)
    assert (read(cache, db, db.observer), cache.get("price")) == (2099, 2099)


def test_block_binds_a_handle_that_cannot_end_it(cache, db):
    with cache.transaction(db.connect()) as transaction:
        transaction.put("price", 1499)
        with pytest.raises(TransactionError, match="ends by itself"):
            transaction.commit()
    assert cache.get("price") == 1499
