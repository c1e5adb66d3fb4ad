"""`cached`: which calls are one entry, and what the decorated function looks like."""

import dataclasses
import enum
import functools
import inspect
import pickle
import subprocess
import sys
from collections import namedtuple
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from itertools import count
from uuid import UUID

import pytest

import unstale
from unstale import Cache, LimitError, depends_on, row, table

Colour = enum.Enum("Colour", ["RED", "GREEN"])
Size = enum.IntEnum("Size", ["SMALL"])
Access = enum.Flag("Access", ["READ", "WRITE"])
Point = namedtuple("Point", ["x", "y"])
Text = type("Text", (str,), {})
SHARED = Cache()


@SHARED.cached()
def double(number: int, *, times: int = 2) -> int:
    """Doubles."""
    return number * times


def keys(cache):
    found = []
    cache.invalidate_where(lambda key, value: found.append(key))
    return found


def test_spellings_of_a_call_are_one_entry(cache):
    calls = count()
    f = cache.cached()(lambda x=1, /, y=2, *rest, z=3, **more: next(calls))
    assert [f(), f(1), f(1, 2), f(1, y=2), f(z=3), f(**{"".join("y"): 2})] == [0] * 6
    assert f(a=1, b=2) == f(b=2, a=1) == 1
    assert [f(1, 2, 3), f(1, 2, z=4), f(1, 2, 4), f(x=1), f(1, 2, "a", 1, "b", 2)] == [
        2,
        3,
        4,
        5,
        6,
    ]


def test_distinct_arguments_are_distinct_entries(cache):
    noon = datetime(2026, 1, 1, 12)
    arguments = [
        *(1, "1", 1.0, True, b"1", Decimal(1), Decimal("1.0"), Size.SMALL, Text("1"), UUID(int=1)),
        *(0, -1, 0.0, -0.0, False, None, "None", "", b"", "\0", float("nan"), float("inf"), "inf"),
        *(
            9_999_999,
            10_000_000,
            2**63,
            -(2**63),
            10**5000,
            "a'b",
            "a\\'b",
            "a','b",
            "\ud800",
            "\udc00",
        ),
        *((), (1,), ((1,),), ((), ()), ("a", "b"), (1, 2), (12,), Point(1, 2), (Point(1, 2),)),
        *(Colour.RED, Colour.GREEN, Access.READ, Access.READ | Access.WRITE, Access(0)),
        *(noon, noon.date(), noon.replace(tzinfo=timezone.utc), noon.replace(fold=1), time(12)),
        *(timedelta(1), timedelta(seconds=1), date.min),
    ]
    calls = count()
    f = cache.cached()(lambda *values: next(calls))
    for _ in range(2):
        assert [f(each) for each in arguments] == list(range(len(arguments)))
    assert len({f(1, 2), f("a", "b"), f(), f((1, 2)), f("a','b"), f(())}) == 6


def test_functions_with_one_name_share_nothing(cache):
    adders = [cache.cached()(lambda x, n=n: x + n) for n in (1, 2)]

    def scale(factor):
        return cache.cached()(lambda x: x * factor)

    assert [f(10) for f in (*adders, scale(2), scale(3))] == [11, 12, 20, 30]


def test_explicit_keys_never_meet_a_functions(cache):
    cache.cached()(abs)(-1)
    (key,) = keys(cache)
    assert (key, cache.get(key)) == ("builtins.abs(-1)", None)


def test_keys_are_the_same_in_every_process():
    program = """if True:
        import datetime, decimal, enum, uuid, unstale
        cache = unstale.Cache()
        Colour = enum.Enum("Colour", ["RED"])
        f = cache.cached()(lambda *args, **kwargs: 1)
        f("a", (1.5, None), uuid.UUID(int=1), decimal.Decimal(2), Colour.RED, day=datetime.date.min)
        cache.invalidate_where(lambda key, value: print(key))
    """
    first, second = (subprocess.check_output([sys.executable, "-c", program]) for _ in range(2))
    assert first == second
    assert first.startswith(b"__main__.<lambda>('a',(1.5,None,),UUID(")


@pytest.mark.parametrize("argument", [[1], {"a": 1}, {1}, object(), (1, [2]), row("item", 1)])
def test_other_argument_types_name_the_remedies(cache, argument):
    f = cache.cached()(lambda value: 1)
    with pytest.raises(TypeError, match=r"key=.*ignore="):
        f(argument)
    assert f(1) == 1


def test_oversized_arguments_are_refused_quickly_but_can_be_invalidated(cache):
    f = cache.cached()(lambda value: 1)
    deep = wide = ()
    for _ in range(200):
        deep = (deep,)
    for _ in range(60):
        wide = (wide, wide)
    for argument in "x" * 70_000, deep, wide:
        with pytest.raises(LimitError):
            f(argument)
    for argument in "x" * 70_000, deep, wide:
        f(1)
        f.invalidate(argument)
        assert len(cache) == 0


def test_ignored_arguments_are_left_out(cache):
    calls = count()
    f = cache.cached(ignore=["conn", "trace"])(lambda conn, item_id, **more: next(calls))
    assert [f(object(), 1), f([], 1, trace=[]), f(None, 2)] == [0, 0, 1]
    f.invalidate(item_id=1)
    f.invalidate(object(), 2)
    assert len(cache) == 0


def test_methods_are_keyed_by_key(cache):
    @dataclasses.dataclass
    class Shop:
        name: str

        @cache.cached(key=lambda self, item_id: (self.name, item_id))
        def price(self, item_id=1):
            return [self.name, item_id]

    class Stall(Shop):
        @cache.cached(key=lambda self, item_id: (self.name, item_id))
        def price(self, item_id=1):
            return "stall"

        @cache.cached()
        def unkeyed(self):
            return 1

    assert [Shop("a").price(), Shop("b").price(item_id=1)] == [["a", 1], ["b", 1]]
    assert (Stall("a").price(1), Shop.price(Shop("a"), 1), len(cache)) == ("stall", ["a", 1], 3)
    Shop("a").price.invalidate(1)
    Shop.price.invalidate(Shop("b"))
    assert (len(cache), Stall("a").price.explain().origin) == (1, "load")
    assert list(inspect.signature(Shop("a").price).parameters) == ["item_id"]
    with pytest.raises(TypeError, match="key="):
        Stall("a").unkeyed()


def test_static_and_class_methods(cache):
    class Shop:
        @staticmethod
        @cache.cached()
        def tax(cents):
            return cents // 5

        @classmethod
        @cache.cached(ignore=["cls"])
        def name(cls):
            return cls.__name__

    assert (Shop.tax(10), Shop().tax(10), Shop.name(), Shop().name(), len(cache)) == (
        2,
        2,
        "Shop",
        "Shop",
        2,
    )


def test_tags_get_the_full_call_by_position_and_only_on_a_miss(cache):
    seen = []

    @cache.cached(tags=lambda a, b, *, c: seen.append((a, b, c)) or [row("item", a)])
    def f(item_id, language="en", *, c=3):
        depends_on(table("language"))
        return 1

    f(item_id=7)
    f(7)
    assert seen == [(7, "en", 3)]
    assert set(f.explain(7).tags) == {row("item", 7), table("language")}


def test_fixed_tags_and_ttl(cache, clock):
    f = cache.cached(tags=iter([table("item")]), ttl=timedelta(minutes=1))(lambda x: x)
    f(1), f(2)
    assert (f.explain(2).tags, f.explain(2).expires_in) == ((table("item"),), 60)
    clock.advance(60)
    assert len(cache) == 0


def test_invalidate_joins_the_ambient_transaction(cache, db):
    calls = count()
    f = cache.cached()(lambda: next(calls))
    f()
    with pytest.raises(KeyError), cache.transaction(db.connect()):
        f.invalidate()
        assert f() == 1
        raise KeyError
    assert f() == 0


def test_it_looks_like_the_function():
    assert (double.__name__, double.__doc__, double.__module__) == ("double", "Doubles.", __name__)
    assert inspect.signature(double) == inspect.signature(double.__wrapped__)
    assert pickle.loads(pickle.dumps(double)) is double
    assert list(map(double, [1, 2])) == [double.__call__(1), double(1, times=4)]
    assert not inspect.iscoroutinefunction(double)


@pytest.mark.parametrize(
    ("args", "kwargs"), [((), {}), ((1, 2), {}), ((1,), {"number": 1}), ((1,), {"y": 1})]
)
def test_wrong_call_is_a_type_error(args, kwargs):
    double(1)
    with pytest.raises(TypeError, match="double"):
        double(*args, **kwargs)


def test_inner_decorator_may_supply_arguments(cache):
    def with_connection(function):
        return functools.wraps(function)(lambda *args: function("conn", *args))

    f = cache.cached()(with_connection(lambda conn, item_id: [conn, item_id]))
    assert (f(1), f(2), f(1), len(cache)) == (["conn", 1], ["conn", 2], ["conn", 1], 2)


def test_recursion_works_and_endless_recursion_raises(cache):
    @cache.cached()
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    endless = cache.cached()(lambda n: endless(n + 1))
    circular = cache.cached()(lambda n: circular(n))
    assert fibonacci(90) == 2880067194370816120
    with pytest.raises(RecursionError):
        endless(0)
    with pytest.raises(unstale.Error, match=r"<lambda>#2\(0\).*same key"):
        circular(0)


def generator():
    yield


@pytest.mark.parametrize(
    ("decorate", "error", "words"),
    [
        (lambda cache: cache.cached(abs), TypeError, "brackets"),
        (lambda cache: cache.cached()(5), TypeError, "decorates a function"),
        (lambda cache: cache.cached()(generator), TypeError, "generator"),
        (lambda cache: cache.cached()(staticmethod(abs)), TypeError, "above"),
        (lambda cache: cache.cached(tags="item")(abs), TypeError, "even for one tag"),
        (lambda cache: cache.cached(tags=lambda x: "item")(abs)(1), TypeError, "even for one tag"),
        (lambda cache: cache.cached(key="item")(abs), TypeError, "key="),
        (lambda cache: cache.cached(ignore="x")(abs), TypeError, "list of names"),
        (lambda cache: cache.cached(ignore=["conn"])(abs), ValueError, "does not take"),
        (lambda cache: cache.cached(ttl=-1)(abs), ValueError, "ttl"),
    ],
)
def test_misuse_says_what_to_do(cache, decorate, error, words):
    with pytest.raises(error, match=words):
        decorate(cache)
