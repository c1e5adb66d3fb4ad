"""A cache on a fake clock with hand-driven feeds, for the project's own tests. Not public."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ._cache import Cache
from ._native import FeedPort, ManualClock

__all__ = ["ManualCache", "ManualClock"]


class ManualCache(Cache):
    """`feeds` holds each feed's `max_lag` and `skip_own`; `ports` then drives them."""

    def __init__(
        self, clock: ManualClock, feeds: Sequence[tuple[float | None, bool]] = (), **settings: Any
    ) -> None:
        self._clock = clock
        self._feed_ports = feeds
        super().__init__(**settings)
        self.ports = [FeedPort(self, position) for position in range(len(feeds))]
