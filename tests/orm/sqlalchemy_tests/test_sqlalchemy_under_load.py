import asyncio
import contextlib

import pytest
from orm_checks import UndoError, is_stored, race_tasks, race_threads
from sqlalchemy import event, select, text, update
from sqlalchemy.ext.asyncio import async_sessionmaker
from sqlalchemy.orm import Session, sessionmaker
from store import Item

from unstale import Cache, PostgresFeed, row
from unstale.sqlalchemy import EntityCache, attach

LISTING = select(Item.id, Item.cents)


def change(session, item_id, version, way):
    # A write comes first, since SQLite refuses one that follows an old read.
    session.execute(update(Item).filter_by(id=item_id).values(story=str(version)))
    if way % 3 == 0:
        session.get(Item, item_id).cents = version
    elif way % 3 == 1:
        session.execute(update(Item).filter_by(name=f"item {item_id}").values(cents=version))
    else:
        with session.begin_nested():
            session.execute(text(f"update item set cents = {version} where id = {item_id}"))


def judge(cache, versions):
    assert (versions.stale, versions.dirty) == (0, 0)
    assert cache.stats().hits > 10
    assert cache._check()[0] == 0


def start(db, sessions):
    with db.plain.begin() as conn:
        conn.execute(update(Item).values(cents=0))
    attach(cache := Cache(), sessions)
    return cache, cache.cached(ignore=["session"]), EntityCache(cache, Item)


def test_threads(db):
    sessions = sessionmaker(db.engine())
    cache, cached, items = start(db, sessions)
    by_key = cached(lambda session, n: session.get(Item, n).cents)
    listing = cached(lambda session: dict(session.execute(LISTING).all()))
    reads = [by_key, lambda s, n: listing(s)[n], lambda s, n: items.get(s, n).cents]

    def alone(read):
        def run(item_id):
            with sessions() as session:
                return read(session, item_id)

        return run

    def write(item_id, version, way):
        with contextlib.suppress(UndoError), sessions.begin() as session:
            change(session, item_id, version, way)
            assert [read(session, item_id) for read in reads] == [version] * 3
            if version % 2:
                raise UndoError

    judge(cache, race_threads(write, [*map(alone, reads)], alone(by_key.__wrapped__)))


@contextlib.asynccontextmanager
async def async_sessions(db):
    engine = db.async_engine()
    try:
        yield async_sessionmaker(engine)
    finally:
        await engine.dispose()


def test_asyncio(async_db):
    async def run(sessions):
        cache, cached, items = start(async_db, sessions)

        @cached
        async def by_key(session, item_id):
            return (await session.get(Item, item_id)).cents

        @cached
        async def listing(session):
            return dict((await session.execute(LISTING)).all())

        async def listed(session, item_id):
            return (await listing(session))[item_id]

        async def entity(session, item_id):
            return (await items.aget(session, item_id)).cents

        def alone(read):
            async def run(item_id):
                async with sessions() as session:
                    return await read(session, item_id)

            return run

        async def write(item_id, version, way):
            with contextlib.suppress(UndoError):
                async with sessions.begin() as session:
                    await session.run_sync(change, item_id, version, way)
                    assert [await read(session, item_id) for read in reads] == [version] * 3
                    if version % 2:
                        raise UndoError

        reads = [by_key, listed, entity]
        judge(cache, await race_tasks(write, [*map(alone, reads)], alone(by_key.__wrapped__)))

    async def main():
        async with async_sessions(async_db) as sessions:
            await run(sessions)

    asyncio.run(main())


def test_asynchronous_session_declares_rows_and_leaves_other_factories_alone(async_db, cache):
    async def main():
        async with async_sessions(async_db) as sessions:
            attach(cache, sessions)

            @cache.cached()
            async def price(item_id):
                async with sessions() as session:
                    result = await session.stream_scalars(select(Item.cents).filter_by(id=item_id))
                    return await result.one_or_none()

            assert [await price(n) for n in (1, 2, 5)] == [100, 200, None]
            assert price.explain(1).tags == (row(Item, 1),)
            async with sessions.begin() as session:
                (await session.get(Item, 1)).cents = 5
                session.add(Item(name="fifth"))
            assert is_stored(price, 2)
            assert [await price(n) for n in (1, 5)] == [5, 7]

    asyncio.run(main())
    assert not Session().dispatch.after_begin


@pytest.mark.parametrize("async_db", ["asyncpg", "psycopg"], indirect=True)
def test_asynchronous_put_survives_its_echo(async_db):
    async def main(cache):
        async with async_sessions(async_db) as sessions:
            attach(cache, sessions)
            items = EntityCache(cache, Item)
            async with sessions.begin() as session:
                (await session.get(Item, 1)).cents = 5
            await cache.async_sync()
            async with sessions() as session:
                assert (await items.aget(session, 1)).cents == 5

    with Cache(feed=PostgresFeed(async_db.url, tables=["item"], max_lag=30)) as cache:
        asyncio.run(main(cache))
        assert cache.stats().loads == 0


def test_cancelled_commit_holds_its_fences(async_db, cache, clock):
    async def main():
        async with async_sessions(async_db) as sessions:
            attach(cache, sessions)
            task = asyncio.current_task()
            event.listen(sessions.kw["bind"].sync_engine, "commit", lambda _: task.cancel())
            with pytest.raises(asyncio.CancelledError):
                async with sessions() as session:
                    (await session.get(Item, 1)).cents = 5
                    await session.commit()

    asyncio.run(main())
    assert not cache.fill("key", 100, cache.ticket(), tags=[row(Item, 1)])
    clock.advance(31)
    assert cache.fill("key", 5, cache.ticket(), tags=[row(Item, 1)])
