"""`Cache.cached`: everything that is settled once, when a function is decorated."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar, cast, overload

from . import _native
from ._async_read import call_cached
from ._call_keys import Names, qualified_name
from ._records import Explanation

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
Instance = TypeVar("Instance")


class CachedFunction(Protocol[P, R_co]):
    """The type of a function that `Cache.cached` has decorated."""

    __name__: str

    @property
    def __wrapped__(self) -> Callable[P, R_co]:
        """The function itself, without the cache."""

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def invalidate(self, *args: Any, **kwargs: Any) -> None:
        """Invalidates the entry of the call with these arguments. Ignored ones can be left out."""

    def explain(self, *args: Any, **kwargs: Any) -> Explanation | None:
        """`Cache.explain` for the entry of the call with these arguments."""

    @overload
    def __get__(self, instance: None, owner: type, /) -> CachedFunction[P, R_co]: ...
    @overload
    def __get__(
        self: CachedFunction[Concatenate[Instance, Q], R], instance: Instance, owner: type, /
    ) -> CachedFunction[Q, R]: ...
    @overload
    def __get__(self, instance: object, owner: type, /) -> CachedFunction[P, R_co]: ...


class Parameter(NamedTuple):
    name: str
    default: list[object]
    """Empty if it has none."""
    ignored: bool


class Shape(NamedTuple):
    """A signature, as the native code matches calls to it."""

    parameters: list[Parameter]
    positional: int
    positional_only: int
    takes_args: bool
    takes_kwargs: bool
    ignored_keywords: list[str]


def decorate(
    cache: _native.BaseCache,
    names: Names,
    function: Callable[P, R],
    *,
    tags: object,
    ttl: object,
    key: Callable[..., object] | None,
    ignore: Iterable[str],
) -> CachedFunction[P, R]:
    if isinstance(function, (staticmethod, classmethod, property)):
        raise TypeError(f"put @{type(function).__name__} above @cached(), not below it")
    if not callable(function):
        raise TypeError(f"cached() decorates a function, not {type(function).__qualname__}")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator can be read only once, so it cannot be cached; return a list")
    if key is not None and not callable(key):
        raise TypeError(f"key= must be a function of the arguments, not {type(key).__qualname__}")
    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    cached = _native.Function._create(
        cache,
        function,
        shape=_shape(function, ignore),
        prefix=names.claim(function),
        key=key,
        tags=tags,
        ttl=ttl,
        is_async=is_async,
    )
    functools.update_wrapper(cached, function)
    # Frameworks resolve postponed annotations against these.
    vars(cached)["__globals__"] = getattr(function, "__globals__", {})
    if is_async:
        # With these, `inspect.iscoroutinefunction` takes it for an `async def`.
        vars(cached).update(__code__=call_cached.__code__, __defaults__=None, __kwdefaults__=None)
        vars(cached).setdefault("__name__", type(function).__name__)
    return cast("CachedFunction[P, R]", cached)


def _shape(function: Callable[..., object], ignore: Iterable[str]) -> Shape:
    if isinstance(ignore, str):
        raise TypeError(f"ignore= must be a list of names, such as ignore=[{ignore!r}]")
    ignored = set(ignore)
    try:
        declared = list(inspect.signature(function).parameters.values())
    except ValueError:
        # Some built-in functions have no signature.
        return Shape([], 0, 0, True, True, sorted(ignored))
    kind = inspect.Parameter
    kinds = [each.kind for each in declared]
    named = [each for each in declared if each.kind not in (kind.VAR_POSITIONAL, kind.VAR_KEYWORD)]
    others = sorted(ignored - {each.name for each in named})
    if others and kind.VAR_KEYWORD not in kinds:
        raise ValueError(
            f"ignore= names {others[0]!r}, which {qualified_name(function)} does not take"
        )
    return Shape(
        parameters=[
            Parameter(
                each.name,
                [] if each.default is kind.empty else [each.default],
                each.name in ignored,
            )
            for each in named
        ],
        positional=len(named) - kinds.count(kind.KEYWORD_ONLY),
        positional_only=kinds.count(kind.POSITIONAL_ONLY),
        takes_args=kind.VAR_POSITIONAL in kinds,
        takes_kwargs=kind.VAR_KEYWORD in kinds,
        ignored_keywords=others,
    )


def check_call(
    function: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object] | None
) -> None:
    """Raises for a call that fits neither the declared signature nor an outer decorator's own."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*args, **kwargs or {})
    except TypeError as error:
        raise TypeError(f"{qualified_name(function)}(): {error}") from None


class Method(functools.partial[Any]):
    """A cached function bound to an instance, so that `invalidate` is bound too."""

    func: Any

    def invalidate(self, /, *args: object, **kwargs: object) -> None:
        self.func.invalidate(*self.args, *args, **kwargs)

    def explain(self, /, *args: object, **kwargs: object) -> Explanation | None:
        return cast("Explanation | None", self.func.explain(*self.args, *args, **kwargs))

    @property
    def __name__(self) -> str:
        return str(self.func.__name__)

    @property
    def __wrapped__(self) -> Callable[..., object]:
        return functools.partial(self.func.__wrapped__, *self.args)
