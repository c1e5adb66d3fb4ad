"""Living in the interpreter: threads, signals, the garbage collector and fork."""

import asyncio
import gc
import operator
import os
import signal
import subprocess
import sys
import threading
import weakref

import pytest

from unstale import Cache, TransactionError, row, table
from unstale._testing import ManualCache, ManualClock


class Thing:
    pass


def test_waiting_threads_release_the_gil_and_share_one_load(cache, in_thread):
    gate = threading.Event()
    calls = [in_thread(cache.get_or_load, "key", gate.wait) for _ in range(8)]
    gate.set()
    assert ([call.result(8) for call in calls], cache.stats().loads) == ([True] * 8, 1)


def test_coroutine_waits_for_a_load_on_another_thread(cache, in_thread):
    gate = threading.Event()
    in_thread(cache.get_or_load, "key", gate.wait)

    async def main():
        asyncio.get_running_loop().call_soon(gate.set)
        return await cache.aget_or_load("key", pytest.fail)

    assert asyncio.run(main()) is True


def test_ctrl_c_interrupts_a_wait(cache, in_thread):
    gate = threading.Event()
    leader = in_thread(cache.get_or_load, "key", gate.wait)
    main = threading.current_thread().ident

    def interrupt_once_waiting():
        while sys._current_frames()[main].f_code is not wait.__code__:
            os.sched_yield()
        signal.raise_signal(signal.SIGINT)

    def wait():
        cache.get_or_load("key", lambda: pytest.fail("the wait was not interrupted"))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            in_thread(interrupt_once_waiting)
            wait()
    finally:
        signal.signal(signal.SIGINT, previous)
        gate.set()
    assert (leader.result(8), cache.stats().loads) == (True, 1)


def commit_an_invalidation(cache, _):
    with cache.transaction():
        cache.invalidate(tags=[table("item")])


LONG_CHANGES = {
    "invalidate": lambda cache, _: cache.invalidate(tags=[table("item")]),
    "commit": commit_an_invalidation,
    "put": lambda cache, _: cache.put("rate", 2),
    "predicate": lambda cache, _: cache.invalidate_where(operator.ne),
    "clear": lambda cache, _: cache.clear(),
    "close": lambda cache, _: cache.close(),
    "expiry": lambda cache, clock: (clock.advance(61), cache.stats()),
}


def reads_during(change, look, entries):
    clock, seen, changing, done = ManualClock(), set(), threading.Event(), threading.Event()
    cache = ManualCache(clock, max_entries=entries + 1)
    cache.put("rate", 1, tags=[row("shop", 1)])
    for item in range(entries):
        cache.get_or_load(
            f"item:{item}", lambda: cache.get("rate"), tags=[row("item", item)], ttl=60
        )

    def read():
        while not done.wait(0.0002):
            if changing.is_set():
                seen.update(look(cache, entries))

    reader = threading.Thread(target=read)
    reader.start()
    changing.set()
    change(cache, clock)
    changing.clear()
    done.set()
    reader.join()
    return seen, len(cache)


@pytest.fixture
def in_pauses():
    """What another thread saw during a change, and how many entries were left."""

    # On a busy machine the reader can sleep through every pause of one change.
    def first_seen(change, look):
        for size in range(1, 20):
            seen, left = reads_during(LONG_CHANGES[change], look, 5_000 * size)
            if seen:
                return seen, left
        pytest.fail("the reader never ran")

    interval = sys.getswitchinterval()
    # Now it can run only in a pause.
    sys.setswitchinterval(1000)
    yield first_seen
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("change", LONG_CHANGES)
def test_other_threads_read_during_a_long_change(change, in_pauses):
    seen, _ = in_pauses(change, lambda cache, _: [cache.get("item:0")])
    assert seen == {None}


@pytest.mark.parametrize("change", ["invalidate", "commit"])
def test_unrelated_entry_hits_in_the_middle_of_a_sweep(change, in_pauses):
    def look(cache, entries):
        if 0 < cache.stats().invalidations < entries:
            yield cache.get("rate"), cache.get("item:0")

    assert in_pauses(change, look) == ({(1, None)}, 1)


def through_a_value(thing):
    thing.cache.put("key", thing)


def through_a_tuple(thing):
    thing.cache.put("key", (thing.cache, thing))
    del thing.cache


def through_a_function(thing):
    thing.f = thing.cache.cached(tags=lambda x: [str(thing)], key=lambda x: id(thing))(
        lambda x=thing: thing
    )
    thing.f()


def through_a_weigher(thing):
    thing.cache = Cache(max_weight=9, weigher=lambda value: bool(thing))


def through_a_staged_value(thing):
    thing.transaction = thing.cache.begin()
    thing.transaction.put("key", thing)


def through_a_staged_predicate(thing):
    thing.transaction = thing.cache.begin()
    thing.transaction.invalidate_where(lambda key, value: thing)


@pytest.mark.parametrize(
    "make_cycle",
    [
        through_a_value,
        through_a_tuple,
        through_a_function,
        through_a_weigher,
        through_a_staged_value,
        through_a_staged_predicate,
    ],
)
def test_cycle_is_collected(make_cycle):
    thing = Thing()
    thing.cache = Cache(copy=False)
    make_cycle(thing)
    del thing
    gc.collect()
    assert not any(isinstance(each, Thing) for each in gc.get_objects())


def test_collection_spares_what_is_still_in_use():
    cache = Cache(copy=False)
    with cache.transaction(), cache.transaction():
        cache.put("key", [cache, [1]])
        gc.collect()
    gc.collect()
    assert cache.get("key")[1] == [1]


@pytest.mark.parametrize(
    "remove",
    [
        lambda cache: cache.invalidate("key"),
        lambda cache: cache.invalidate(tags=["tag"]),
        lambda cache: cache.invalidate_where(lambda key, value: True),
        lambda cache: cache.clear(),
        lambda cache: cache.put("key", 1),
    ],
)
@pytest.mark.parametrize("in_block", [False, True])
def test_finalizer_may_use_the_cache(remove, in_block):
    cache, seen = Cache(copy=False), []
    cache.put("key", Thing(), tags=["tag"])
    weakref.finalize(cache.get("key"), lambda: seen.append(cache.put("last words", len(cache))))
    if in_block:
        with cache.transaction():
            remove(cache)
    else:
        remove(cache)
    assert seen == [None]


def test_finalizer_of_an_undone_put_may_use_the_transaction():
    cache = Cache(copy=False)
    with cache.transaction(), pytest.raises(KeyError), cache.transaction():
        cache.put("key", Thing())
        weakref.finalize(cache.get("key"), cache.put, "last words", 1)
        raise KeyError
    assert cache.get("last words") == 1


def test_hits_leak_no_references(cache):
    value, default, key = ("shared",), object(), "".join(["k", "ey"])
    f = cache.cached()(lambda name: value)

    def use():
        cache.put(key, value)
        return f(key), f(name=key), cache.get(key), cache.get("absent", default), cache.get(key=key)

    use()
    before = [sys.getrefcount(each) for each in (value, default, key, cache, f)]
    for _ in range(100):
        use()
    assert [sys.getrefcount(each) for each in (value, default, key, cache, f)] == before


def in_child(check):
    """Whether `check` returns true in a forked child."""
    child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(8)
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
class TestFork:
    def test_child_starts_empty_and_caches_for_itself(self, cache):
        f = cache.cached()(os.getpid)
        parent, ticket = f(), cache.ticket()
        assert in_child(lambda: len(cache) == 0 and f() != parent and len(cache) == 1)
        assert in_child(lambda: not cache.fill("key", 1, ticket))
        assert in_child(lambda: f() and in_child(lambda: f() == os.getpid()))
        assert (f(), cache.stats().loads) == (parent, 1)

    def test_child_does_not_wait_for_a_load_of_the_parent(self, cache, in_thread):
        gate = threading.Event()
        in_thread(cache.get_or_load, "key", gate.wait)
        assert in_child(lambda: cache.get_or_load("key", lambda: "own") == "own")
        gate.set()

    def test_child_leaves_the_transactions_of_the_parent_alone(self, cache):
        calls = []
        conn = type(
            "Conn", (), {"commit": lambda _: calls.append(1), "rollback": lambda _: calls.append(0)}
        )()
        explicit, block = cache.begin(), cache.transaction(conn)

        def check():
            with pytest.raises(TransactionError):
                explicit.commit()
            cache.put("key", 1)
            block.__exit__(None, None, None)
            return cache.get("key") == 1 and not calls

        with block:
            assert in_child(check)


def test_recursion_deeper_than_the_stack_raises():
    program = """if True:
        import sys, threading, unstale
        endless = unstale.Cache().cached()(lambda n: endless(n + 1))
        sys.setrecursionlimit(1_000_000)
        threading.stack_size(512 * 1024)
        threading.excepthook = lambda failure: print(failure.exc_type.__name__)
        threading.Thread(target=endless, args=[0]).start()
    """
    assert subprocess.check_output([sys.executable, "-c", program]) == b"RecursionError\n"


def test_exit_is_clean_with_threads_still_waiting():
    program = """if True:
        import threading, unstale
        cache, loading = unstale.Cache(), threading.Event()
        def load():
            loading.set()
            threading.Event().wait()
        for _ in range(3):
            threading.Thread(target=cache.get_or_load, args=("key", load), daemon=True).start()
        loading.wait()
        cache.begin().prepare()
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
