"""Changing a value that was put or got never changes what another reader gets."""

import copy
import dataclasses
import enum
import random
import threading
from collections import OrderedDict, namedtuple
from datetime import datetime
from decimal import Decimal
from uuid import UUID

import pytest

from unstale import Cache

Pair = namedtuple("Pair", ["left", "right"])


@dataclasses.dataclass(frozen=True)
class Frozen:
    part: object


@dataclasses.dataclass
class Mutable:
    part: object


def containers(value):
    """The ids of every mutable part."""
    parts = vars(value).values() if dataclasses.is_dataclass(value) else ()
    if isinstance(value, (dict, list, set, tuple)):
        parts = value.values() if isinstance(value, dict) else value
    own = {id(value)} if isinstance(value, (dict, list, set, bytearray, Mutable)) else set()
    return own.union(*map(containers, parts))


def random_value(rng, depth):
    if depth == 0:
        return rng.choice([1, "a", None, 2.5, Decimal(1), (), (1, 2), {1}, bytearray(b"a"), []])
    parts = [random_value(rng, rng.randrange(depth)) for _ in range(2)]
    makers = [list, tuple, lambda parts: dict(enumerate(parts))] * 4
    makers += [lambda parts: Pair(*parts), lambda parts: Frozen(parts[0]), Mutable]
    makers += [lambda parts: OrderedDict(enumerate(parts)), lambda parts: [parts[0], parts[0]]]
    return rng.choice(makers)(parts)


def test_no_mutable_part_is_ever_shared(cache):
    rng = random.Random(1)
    for _ in range(2_000):
        value = random_value(rng, 4)
        cache.put("key", value)
        first, second = cache.get("key"), cache.get("key")
        assert repr(first) == repr(second) == repr(value)
        assert len(containers([value, first, second])) == 1 + 3 * len(containers(value))


@pytest.mark.parametrize(
    "value",
    [
        "text" * 9,
        (1, ("a", frozenset({2}))),
        Decimal("1.5"),
        UUID(int=1),
        datetime(2026, 1, 1),
        enum.Enum("Colour", ["RED"]).RED,
        Pair(1, Frozen((2,))),
        memoryview(b"bytes"),
    ],
)
def test_immutable_values_are_shared(cache, value):
    cache.put("key", value)
    assert cache.get("key") is value


def test_every_way_in_and_out_is_isolated(cache):
    value, f = {"a": [1]}, cache.cached()(lambda: {"a": [1]})
    cache.put("put", value)
    cache.fill("fill", value, cache.ticket())
    transaction = cache.begin()
    transaction.put("staged", value)
    cache.get_or_load("load", lambda: value)["a"].append(2)
    f()["a"].append(2)
    f()["a"].append(2)
    transaction.get("staged")["a"].append(2)
    transaction.commit()
    cache.invalidate_where(lambda key, value: value["a"].append(2))
    assert [f(), *map(cache.get, ["put", "fill", "staged", "load"])] == [{"a": [1]}] * 5


def test_cycles_and_repeats_keep_their_shape(cache):
    part = [1]
    value = [part, part]
    value.append(value)
    cache.put("key", value)
    got = cache.get("key")
    assert (got[0] is got[1], got[2] is got, got[0] is part) == (True, True, False)


def test_tuples_shared_many_times_over_are_not_walked_for_each_path(cache):
    tower = ()
    for _ in range(50):
        tower = (tower, tower)
    cache.put("key", [tower])
    assert cache.get("key")[0] is tower


def test_copy_false_shares_everything():
    cache, lock = Cache(copy=False), threading.Lock()
    cache.put("key", lock)
    assert cache.get("key") is lock


def test_value_that_cannot_be_copied_is_refused(cache):
    deep = []
    for _ in range(100_000):
        deep = [deep]
    cache.put("key", 1)
    for value in [threading.Lock()], deep:
        with pytest.raises(TypeError, match="copy=False"):
            cache.put("key", value)
        with pytest.raises(TypeError, match="copy=False"):
            cache.get_or_load("other", lambda value=value: value)
    assert (cache.get("key"), cache.get_or_load("other", lambda: 2)) == (1, 2)


def test_copying_may_use_the_cache(cache):
    class Curious:
        def __deepcopy__(self, memo):
            cache.put("copies", cache.get("copies", 0) + 1)
            return copy.copy(self)

    cache.put("key", Curious())
    cache.get("key")
    assert cache.get("copies") == 2
