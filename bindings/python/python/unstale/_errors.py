"""The package's exceptions. Each is shown under the name that users import it by."""


class Error(Exception):
    """The base of unstale's own errors."""

    __module__ = "unstale"


class TransactionError(Error):
    """A transaction was misused, or could not commit."""

    __module__ = "unstale"


class LimitError(Error):
    """A key, tag or nesting is over its limit. The cache and the transaction stay usable."""

    __module__ = "unstale"


class FeedError(Error):
    """A feed cannot be set up, or cannot prove that the cache is fresh."""

    __module__ = "unstale"


class UnknownTableError(Error, ValueError):
    """An entry depends on a table that no feed watches, or on a key that its table lacks."""

    __module__ = "unstale"
