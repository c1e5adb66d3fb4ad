from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from datetime import timedelta
from typing import Any, ClassVar, Final, TypeAlias, TypeVar, final

from typing_extensions import Self, disjoint_base

from ._cache import Cache
from ._decorator import Shape
from ._records import Explanation
from ._session import Session

__all__ = [
    "VERSION",
    "Announcement",
    "AsyncRead",
    "Audit",
    "Barrier",
    "BaseCache",
    "Block",
    "Debezium",
    "Feed",
    "FeedPort",
    "Function",
    "ManualClock",
    "Savepoint",
    "Step",
    "Tag",
    "Ticket",
    "Transaction",
    "close_logs",
    "connect_kafka",
    "depends_on",
    "fast_get",
    "row",
    "run_command",
    "table",
]

_T = TypeVar("_T")
_Tags: TypeAlias = Iterable[str | Tag]
_Seconds: TypeAlias = float | timedelta

VERSION: Final[str]

@final
class Tag:
    """A row or a table, from `row()` or `table()`."""

    def __eq__(self, other: object, /) -> bool: ...
    def __hash__(self) -> int: ...

def row(table: str, /, *key: object) -> Tag:
    """The tag of one row, by its table and the parts of its primary key in declared order."""

def table(name: str, /) -> Tag:
    """The tag of every row of a table."""

def depends_on(*tags: str | Tag) -> None:
    """Inside a loader, adds tags that are known only after reading."""

@final
class Ticket:
    """Proof of when a read of the database began. One ticket serves many fills."""

@disjoint_base
class BaseCache:
    def __new__(cls, *_args: Any, **_kwargs: Any) -> Self: ...
    def get(self, key: str, default: Any = None) -> Any:
        """The value of `key`, or `default`."""
    def __contains__(self, key: str, /) -> bool: ...
    def __len__(self) -> int: ...
    def get_or_load(
        self, key: str, loader: Callable[[], _T], *, tags: _Tags = (), ttl: _Seconds | None = None
    ) -> _T:
        """The value of `key`, from the cache or else from `loader()`."""
    def ticket(self) -> Ticket:
        """Takes a ticket for `fill`. Call it before reading the database."""
    def fill(
        self,
        key: str,
        value: object,
        ticket: Ticket,
        *,
        tags: _Tags = (),
        ttl: _Seconds | None = None,
    ) -> bool:
        """Stores a value read after `ticket` was taken. False if it may be stale or dirty."""
    def put(
        self, key: str, value: object, *, tags: _Tags = (), ttl: _Seconds | None = None
    ) -> None:
        """Stores a value. In a transaction it waits for the commit."""
    def invalidate(self, *keys: str, tags: _Tags = ()) -> None:
        """Drops what these keys and tags hit. In a transaction it waits for the commit."""
    def invalidate_where(self, predicate: Callable[[str, Any], object]) -> None:
        """Drops the entries for which `predicate(key, value)` is true."""
    def clear(self) -> None:
        """Drops every entry. In a transaction it waits for the commit."""
    def begin(self, *, read_only: bool = False, snapshot: bool | None = None) -> Transaction:
        """Begins a transaction that is driven by hand and is not ambient."""
    def explain(self, key: str) -> Explanation | None:
        """The tags, age and origin of the entry of `key`, or `None` if it would miss."""
    def close(self) -> None:
        """Drops every entry and stores nothing more."""
    def _open(
        self,
        *,
        max_entries: int,
        max_weight: int,
        weigher: Callable[[str, object], int] | None,
        ttl: _Seconds | None,
        copy: bool,
        replica_lag: _Seconds,
        name: str,
        verify: float,
        clock: ManualClock | None,
        feeds: Sequence[tuple[float | None, bool]],
        attached: Sequence[Feed],
    ) -> None: ...
    def _barrier(self) -> Barrier: ...
    def _async_read(
        self, key: str, loader: object, tags: _Tags, ttl: _Seconds | None
    ) -> AsyncRead: ...
    def _counts(self) -> dict[str, Any]: ...
    def _check(self) -> tuple[int, int]: ...

def fast_get(subclass: type[BaseCache]) -> Any: ...

@final
class Transaction:
    """A cache's view of a database transaction."""

    def join(self, cache: Cache) -> Transaction:
        """A handle of this transaction on another cache."""
    def get(self, key: str, default: Any = None) -> Any: ...
    def get_or_load(
        self, key: str, loader: Callable[[], _T], *, tags: _Tags = (), ttl: _Seconds | None = None
    ) -> _T: ...
    def aget_or_load(
        self,
        key: str,
        loader: Callable[[], Awaitable[_T]],
        *,
        tags: _Tags = (),
        ttl: _Seconds | None = None,
    ) -> Coroutine[Any, Any, _T]: ...
    def put(
        self, key: str, value: object, *, tags: _Tags = (), ttl: _Seconds | None = None
    ) -> None: ...
    def invalidate(self, *keys: str, tags: _Tags = ()) -> None: ...
    def invalidate_where(self, predicate: Callable[[str, Any], object]) -> None: ...
    def clear(self) -> None: ...
    def savepoint(self) -> Savepoint:
        """A context manager whose staged work is undone if it ends with an exception."""
    def prepare(self, source_id: str | int | None = None) -> None:
        """Fences everything staged. Call it just before the database's COMMIT."""
    def aprepare(self, source_id: str | int | None = None) -> Coroutine[Any, Any, None]:
        """`prepare` for a coroutine: the event loop runs while Redis takes the fence."""
    def commit(self) -> None:
        """The database has committed: applies everything staged."""
    def rollback(self) -> None:
        """The database has certainly rolled back."""
    def abandon(self) -> None:
        """COMMIT had no clear answer and may still land."""

@final
class Savepoint:
    def __enter__(self) -> None: ...
    def __exit__(self, kind: object, _error: object, _traceback: object, /) -> None: ...

@final
class Block:
    @staticmethod
    def current() -> Block | None: ...
    @staticmethod
    def open(
        cache: BaseCache,
        session: Session | None,
        read_only: bool,
        snapshot: bool,
        joined: bool,
        publishes: bool,
    ) -> Block: ...
    @property
    def parent(self) -> Block | None: ...
    @property
    def session(self) -> Session | None: ...
    @property
    def is_open(self) -> bool: ...
    @property
    def is_innermost(self) -> bool: ...
    @property
    def has_staged(self) -> bool: ...
    def nest(self, eager: bool) -> Block: ...
    def leave(self) -> None: ...
    def handle(self, cache: BaseCache) -> Transaction: ...
    def release(self) -> None: ...
    def rollback_to(self) -> None: ...
    def prepare(self, source_id: str | None) -> Announcement | None: ...
    def commit(self) -> None: ...
    def rollback(self) -> None: ...
    def abandon(self) -> None: ...
    def invalidate_staged(self) -> None: ...

@final
class Function:
    @staticmethod
    def _create(
        cache: BaseCache,
        function: object,
        *,
        prefix: str,
        shape: Shape,
        key: object,
        tags: object,
        ttl: object,
        is_async: bool,
    ) -> Function: ...
    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...
    def __get__(self, instance: object, owner: type | None = None, /) -> Any: ...
    def _start(self, args: tuple[object, ...], kwargs: dict[str, object] | None) -> Any: ...
    def invalidate(self, *args: Any, **kwargs: Any) -> None: ...
    def explain(self, *args: Any, **kwargs: Any) -> Explanation | None: ...

@final
class Step:
    HIT: ClassVar[Step]
    ASK: ClassVar[Step]
    WAIT: ClassVar[Step]
    LOAD: ClassVar[Step]
    def __eq__(self, other: object, /) -> bool: ...
    def __int__(self) -> int: ...

@final
class AsyncRead:
    def step(self) -> Step: ...
    def take_value(self) -> Any: ...
    def audit(self) -> Audit | None: ...
    def session(self) -> Session | None: ...
    def subscribe(self, wake: Callable[[], None]) -> float | None: ...
    def waited(self, finished: bool) -> None: ...
    def leave(self) -> bool: ...
    def finish(self, value: object, is_unwritten: bool) -> None: ...
    def close(self) -> None: ...

@final
class Audit:
    def enter(self) -> None: ...
    def leave(self) -> None: ...
    def conclude(self, fresh: object) -> None: ...

@final
class ManualClock:
    def advance(self, seconds: _Seconds) -> None: ...

@final
class FeedPort:
    def __new__(cls, cache: BaseCache, position: int) -> Self: ...
    def apply(
        self, *keys: str, tags: _Tags | None = None, source_id: str | None = None
    ) -> None: ...
    def gap(self) -> None: ...
    def renew(self, age: _Seconds) -> None: ...
    def suspend(self) -> None: ...

@final
class Feed:
    @staticmethod
    def postgres(
        dsn: str, tables: Sequence[str], max_lag: _Seconds, publication: str, skip_own: bool
    ) -> Feed: ...
    @staticmethod
    def redis(url: str, stream: str, max_lag: _Seconds, relay: bool) -> Feed: ...
    @property
    def name(self) -> str: ...
    def is_healthy(self) -> bool: ...
    def close(self) -> None: ...

@final
class Announcement:
    def finish(self) -> None: ...
    def is_decided(self) -> bool: ...

@final
class Barrier:
    def finish(self, timeout: _Seconds) -> None: ...
    def is_decided(self) -> bool: ...

@final
class Debezium:
    def __new__(
        cls, keys: Sequence[tuple[str, Sequence[str]]], settle: _Seconds, skip_own: bool
    ) -> Self: ...
    def feed(self) -> Feed: ...
    def apply(self, value: bytes, key: bytes, topic: str) -> None: ...
    def gap(self) -> None: ...

def connect_kafka(
    brokers: str,
    topics: Sequence[str],
    keys: Sequence[tuple[str, Sequence[str]]],
    max_lag: _Seconds,
    settle: _Seconds,
    heartbeat_topic: str | None,
    skip_own: bool,
) -> Feed: ...
def close_logs() -> None: ...
def run_command(arguments: Sequence[str]) -> int: ...
