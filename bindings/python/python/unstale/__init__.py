"""An in-process cache that stays true to a transactional database."""

from ._cache import Cache
from ._decorator import CachedFunction
from ._errors import Error, FeedError, LimitError, TransactionError, UnknownTableError
from ._feeds import Feed, PostgresFeed
from ._native import VERSION as _VERSION
from ._native import Tag, Ticket, Transaction, depends_on, row, table
from ._records import Explanation, Stats

__version__: str = _VERSION

__all__ = [
    "Cache",
    "CachedFunction",
    "Error",
    "Explanation",
    "Feed",
    "FeedError",
    "LimitError",
    "PostgresFeed",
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
