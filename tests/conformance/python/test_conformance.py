"""Plays every scenario through the Python package, with blocking and with asynchronous loaders."""

import math
from datetime import timedelta

import pytest
import scenarios
from calls import LoaderFailed, TaskCall, ThreadCall

import unstale
from unstale._testing import ManualCache, ManualClock

SCENARIOS = scenarios.load()


def span(milliseconds):
    return math.inf if milliseconds == "forever" else timedelta(milliseconds=int(milliseconds))


def flag(text):
    return {"true": True, "false": False}[text]


def entry(tags, ttl):
    return {"tags": tags, "ttl": ttl and span(ttl)}


class Player:
    """A method for each verb. Options arrive as keywords, so an unknown one is an error."""

    def __init__(self, call_type):
        self.call_type = call_type
        self.clock = ManualClock()
        self.named = {}

    def play(self, step):
        options = {name.replace("-", "_"): value for name, value in step.options.items()}
        if step.tags:
            options["tags"] = step.tags
        try:
            return getattr(self, f"do_{step.verb.replace('-', '_')}")(*step.args, **options) or "ok"
        except unstale.LimitError:
            return "error limit"
        except unstale.TransactionError:
            return "error transaction"
        except (unstale.Error, ValueError) as error:
            for kind, words in ("cycle", "needs that same key"), ("ticket", "another cache"):
                if words in str(error):
                    return f"error {kind}"
            raise

    def do_open(
        self, name, max_entries="10000", ttl=None, replica_lag="0", max_lag="", skip_own="true"
    ):
        feeds = [(span(lag), flag(skip_own)) for lag in max_lag.split(",") if lag]
        self.named[name] = ManualCache(
            self.clock,
            feeds,
            max_entries=int(max_entries),
            ttl=ttl and span(ttl),
            replica_lag=span(replica_lag),
        )

    def do_close(self, cache):
        self.named[cache].close()

    def do_advance(self, milliseconds):
        self.clock.advance(span(milliseconds))

    def do_get(self, handle, key):
        return self.named[handle].get(key, "miss")

    def do_put(self, handle, key, value, tags=(), ttl=None):
        self.named[handle].put(key, value, **entry(tags, ttl))

    def do_invalidate(self, handle, *keys, tags=()):
        self.named[handle].invalidate(*keys, tags=tags)

    def do_invalidate_where(self, handle, key_prefix=None, value=None):
        self.named[handle].invalidate_where(
            lambda key, stored: (
                stored == value if key_prefix is None else key.startswith(key_prefix)
            )
        )

    def do_clear(self, handle):
        self.named[handle].clear()

    def do_stats(self, cache, *names):
        stats = dict(self.named[cache].stats())
        stats["feed_lag"] = "none" if stats["feed_lag"] is None else round(stats["feed_lag"] * 1000)
        return " ".join(str(stats[name.replace("-", "_")]) for name in names)

    def do_ticket(self, cache, name):
        self.named[name] = self.named[cache].ticket()

    def do_fill(self, cache, key, value, ticket, tags=(), ttl=None):
        stored = self.named[cache].fill(key, value, self.named[ticket], **entry(tags, ttl))
        return "stored" if stored else "refused"

    def do_begin(self, cache, name, read_only="false", snapshot="true"):
        self.named[name] = self.named[cache].begin(
            read_only=flag(read_only), snapshot=flag(snapshot)
        )

    def do_join(self, transaction, cache, name):
        self.named[name] = self.named[transaction].join(self.named[cache])

    def do_savepoint(self, transaction, *names):
        for name in names:
            self.named[name] = self.named[transaction].savepoint()
            self.named[name].__enter__()

    def do_release(self, savepoint):
        self.named[savepoint].__exit__(None, None, None)

    def do_rollback_to(self, savepoint):
        self.named[savepoint].__exit__(LoaderFailed, LoaderFailed(), None)

    def do_prepare(self, transaction, source=None):
        self.named[transaction].prepare(source)

    def do_commit(self, transaction):
        self.named[transaction].commit()

    def do_rollback(self, transaction):
        self.named[transaction].rollback()

    def do_abandon(self, transaction):
        self.named[transaction].abandon()

    def do_wait(self, handle, key, value, name, tags=(), ttl=None):
        self.named[name] = self.call_type(self.named[handle], key, entry(tags, ttl), value)
        self.named[name].start()

    def do_answer(self, name):
        call = self.named.pop(name)
        value = call.result()
        return "loaded" if call.context is not None and value == call.gate.result() else value

    def do_get_or_load(self, handle, key, value, **options):
        self.do_wait(handle, key, value, "", **options)
        return self.do_answer("")

    def do_load(self, handle, key, name, **options):
        self.do_wait(handle, key, None, name, **options)
        return self.do_answer(name) if self.named[name].context is None else "loading"

    def do_in(self, load, step):
        return self.named[load].context.run(self.play, step)

    def do_depends_on(self, load, tags=()):
        self.named[load].context.run(unstale.depends_on, *tags)

    def do_finish(self, load, value):
        self.named[load].gate.set_result(value)
        assert self.named[load].result() == value

    def do_fail(self, load):
        error = LoaderFailed()
        self.named[load].gate.set_exception(error)
        with pytest.raises(LoaderFailed) as raised:
            self.named[load].result()
        assert raised.value is error

    def do_cancel(self, load):
        self.named[load].cancel()
        with pytest.raises(LoaderFailed):
            self.named[load].result()

    def do_apply(self, cache, tags=(), source=None, feed="0"):
        self.named[cache].ports[int(feed)].apply(tags=tags, source_id=source)

    def do_renew(self, cache, age="0", feed="0"):
        self.named[cache].ports[int(feed)].renew(span(age))

    def do_gap(self, cache, feed="0"):
        self.named[cache].ports[int(feed)].gap()

    def do_suspend(self, cache, feed="0"):
        self.named[cache].ports[int(feed)].suspend()


@pytest.mark.filterwarnings("ignore:.*read another cache")
@pytest.mark.parametrize("call_type", [ThreadCall, TaskCall])
@pytest.mark.parametrize("title", SCENARIOS)
def test_scenario(title, call_type):
    player = Player(call_type)
    for place, words, expected in SCENARIOS[title]:
        assert player.play(scenarios.Step.parse(words)) == expected, place
    for cache in player.named.values():
        if isinstance(cache, unstale.Cache):
            cache._check()
