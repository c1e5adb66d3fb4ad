"""An in-process cache that stays true to a transactional database."""

from ._cache import Cache
from ._debezium import DebeziumFeed, KafkaFeed
from ._decorator import CachedFunction
from ._errors import Error, FeedError, LimitError, TransactionError, UnknownTableError
from ._feeds import Feed, PostgresFeed, RedisFeed
from ._native import VERSION as _VERSION
from ._native import Tag, Ticket, Transaction, depends_on, row, table
from ._records import Explanation, Stats

__version__: str = _VERSION

__all__ = [
    "Cache",
    "CachedFunction",
    "DebeziumFeed",
    "Error",
    "Explanation",
    "Feed",
    "FeedError",
    "KafkaFeed",
    "LimitError",
    "PostgresFeed",
    "RedisFeed",
    "Stats",
    "Tag",
    "Ticket",
    "Transaction",
    "TransactionError",
    "UnknownTableError",
    "depends_on",
    "row",
    "table",
]
