"""SQLAlchemy 2.x, blocking and asynchronous."""

from ._entities import EntityCache
from ._sessions import attach

__all__ = ["EntityCache", "attach"]
