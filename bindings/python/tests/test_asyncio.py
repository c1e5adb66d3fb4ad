"""Coroutines: shared loads, cancellation, and psycopg's asynchronous connection."""

import asyncio
import functools
import inspect
from contextvars import Context

import psycopg
import pytest

import unstale
from unstale import TransactionError, row

ITEM = [row("item", 1)]


class Oops(Exception):
    pass


def run(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


async def start(coroutine):
    """A task that has run until it first waits."""
    task = asyncio.ensure_future(coroutine)
    await asyncio.sleep(0)
    return task


@pytest.fixture(params=[False, True], ids=["transactional", "autocommit"])
def connect(request, postgres_url):
    with psycopg.connect(postgres_url) as conn:
        conn.execute("drop table if exists price; create table price as select 1499 as cents")
    return functools.partial(
        psycopg.AsyncConnection.connect, postgres_url, autocommit=request.param
    )


async def price(conn):
    return (await (await conn.execute("select cents from price")).fetchone())[0]


@run
async def test_decorated_coroutine_shares_one_load(cache):
    gate, calls = asyncio.Event(), []

    @cache.cached(tags=lambda item_id: [row("item", item_id)])
    async def load(item_id):
        calls.append(item_id)
        await gate.wait()
        return [item_id]

    tasks = [await start(load(1)) for _ in range(5)]
    gate.set()
    assert (await asyncio.gather(*tasks), await load(item_id=1), calls) == ([[1]] * 5, [1], [1])
    cache.invalidate(tags=ITEM)
    await load(1)
    assert calls == [1, 1]
    assert inspect.iscoroutinefunction(load)


@run
async def test_coroutine_reads_the_cache_when_it_runs_not_when_it_is_made(cache):
    values = iter([1, 2])

    @cache.cached()
    async def load():
        return next(values)

    await load()
    pending = load()
    load.invalidate()
    assert await pending == 2


@run
async def test_cancelled_waiter_leaves_the_load_running(cache):
    gate = asyncio.Event()
    leader = await start(cache.aget_or_load("key", gate.wait))
    (await start(cache.aget_or_load("key", gate.wait))).cancel()
    gate.set()
    assert (await leader, cache.get("key"), cache.stats().loads) == (True, True, 1)


@run
async def test_blocking_caller_never_waits_for_a_coroutine(cache):
    gate = asyncio.Event()
    leader = await start(cache.aget_or_load("key", gate.wait))
    assert cache.get_or_load("key", lambda: "alone") == "alone"
    gate.set()
    await leader


@run
async def test_child_tasks_pass_their_dependencies_up(cache):
    async def part(number):
        return await cache.aget_or_load(
            f"part:{number}", lambda: asyncio.sleep(0, number), tags=[f"t{number}"]
        )

    assert await cache.aget_or_load("whole", lambda: asyncio.gather(part(1), part(2))) == [1, 2]
    assert cache.explain("whole").tags == ("t1", "t2")


@run
async def test_loaders_that_need_each_other_do_not_hang(cache):
    gate = asyncio.Event()

    async def read(key, other):
        async def loader():
            await gate.wait()
            return await read(other, key)

        return await cache.aget_or_load(key, loader)

    tasks = [await start(read("a", "b")), await start(read("b", "a"))]
    gate.set()
    # Well under the limit of a wait, which would also end it.
    errors = await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 8)
    assert [type(error) for error in errors] == [unstale.Error] * 2


def test_coroutine_in_a_blocking_loader_is_refused(cache):
    with pytest.raises(TypeError, match="aget_or_load"):
        cache.get_or_load("key", lambda: asyncio.sleep(0))
    assert cache.get_or_load("key", lambda: 1) == 1


@run
async def test_block_commits_and_nests(cache, connect):
    async with await connect() as conn, await connect() as observer:
        async with cache.transaction(conn):
            assert await cache.aget_or_load("before", lambda: price(conn)) == 1499
            await conn.execute("update price set cents = 2099")
            assert await cache.aget_or_load("after", lambda: price(conn)) == 2099
            cache.put("price", 2099)
            with pytest.raises(Oops):
                async with cache.transaction(conn):
                    await conn.execute("update price set cents = 1")
                    cache.put("price", 1)
                    raise Oops
        assert await price(observer) == 2099
    assert [cache.get(key) for key in ("before", "after", "price")] == [1499, None, 2099]


@pytest.mark.parametrize(
    ("level", "expected"), [("read committed", "newer"), ("serializable", 1499)]
)
@run
async def test_isolation_level_decides_on_newer_entries(cache, connect, level, expected):
    async with await connect() as conn, cache.transaction(conn):
        await conn.execute(f"set transaction isolation level {level}")
        Context().run(cache.put, "price", "newer")
        assert cache.get("price") is None
        assert await cache.aget_or_load("price", lambda: price(conn)) == expected


@run
async def test_plain_with_raises_at_entry(cache, connect):
    async with await connect() as conn:
        with pytest.raises(TransactionError, match="async with"), cache.transaction(conn):
            pytest.fail("the block ran")
        assert conn.info.transaction_status == psycopg.pq.TransactionStatus.IDLE


@run
async def test_cancelled_block_rolls_back(cache, connect):
    written = asyncio.Event()

    async def write(conn):
        async with cache.transaction(conn):
            await conn.execute("update price set cents = 1")
            cache.put("price", 1)
            written.set()
            await asyncio.Event().wait()

    async with await connect() as conn:
        task = await start(write(conn))
        await written.wait()
        task.cancel()
        await asyncio.wait([task])
        assert (await price(conn), len(cache), cache._check()[0]) == (1499, 0, 0)


@run
async def test_cancelled_commit_holds_its_fences(cache, clock, connect):
    async def cancelled_commit():
        raise asyncio.CancelledError

    async with await connect() as conn:
        conn.commit = cancelled_commit
        with pytest.raises(asyncio.CancelledError):
            async with cache.transaction(conn):
                cache.put("price", 1)
        del conn.commit
    assert (len(cache), cache.fill("price", 1, cache.ticket())) == (0, False)
    clock.advance(30)
    assert cache.fill("price", 1, cache.ticket())


@run
async def test_savepoints_from_two_tasks_cannot_interleave(cache, connect):
    inside, gate = asyncio.Event(), asyncio.Event()

    async def nested(conn, name):
        async with cache.transaction(conn):
            cache.put(name, 1)
            inside.set()
            await gate.wait()

    async with await connect() as conn, cache.transaction(conn):
        first = await start(nested(conn, "first"))
        await inside.wait()
        with pytest.raises(TransactionError, match="interleave"):
            await nested(conn, "second")
        gate.set()
        await first
    assert ("first" in cache, "second" in cache) == (True, False)


@run
async def test_invalidation_survives_the_rollback_of_another_tasks_savepoint(cache, connect):
    inside, gate = asyncio.Event(), asyncio.Event()
    cache.put("price", 1499)

    async def nested(conn):
        async with cache.transaction(conn):
            inside.set()
            await gate.wait()
            raise Oops

    async with await connect() as conn, cache.transaction(conn):
        await conn.execute("update price set cents = 2099")
        other = await start(nested(conn))
        await inside.wait()
        cache.invalidate("price")
        gate.set()
        with pytest.raises(Oops):
            await other
    assert "price" not in cache


@run
async def test_block_that_ends_under_an_open_savepoint_rolls_back(cache, connect):
    inside, gate = asyncio.Event(), asyncio.Event()

    async def nested(conn):
        async with cache.transaction(conn):
            await conn.execute("update price set cents = 1")
            cache.put("price", 1)
            inside.set()
            await gate.wait()

    async with await connect() as conn:
        with pytest.raises(TransactionError, match="interleave"):
            async with cache.transaction(conn):
                other = await start(nested(conn))
                await inside.wait()
        gate.set()
        with pytest.raises(TransactionError, match="outer transaction ended"):
            await other
        assert (await price(conn), len(cache)) == (1499, 0)
