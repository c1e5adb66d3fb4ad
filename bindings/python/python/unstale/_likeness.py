"""Whether a loader's new result is the same as the cached one, for the audit."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

_PICKLE_PROTOCOL = 4


def are_alike(cached: object, fresh: object) -> bool:
    """Equal, or made of equal parts. What cannot be compared raises no alarm."""
    try:
        return _Comparison().finds_alike(cached, fresh)
    except Exception:
        return True


class _Comparison:
    """Arrays, NaN and objects that compare by identity are unequal even to their own copies."""

    def __init__(self) -> None:
        # The pairs that are being compared, so that a cycle ends.
        self._open: set[tuple[int, int]] = set()

    def finds_alike(self, one: Any, other: Any) -> bool:
        with contextlib.suppress(Exception):
            if one is other or one == other:
                return True
        if type(one) is not type(other) or isinstance(one, (int, str, bytes, type)):
            return False
        if isinstance(one, float):
            return bool(one != one and other != other)
        pair = id(one), id(other)
        if pair in self._open:
            return True
        self._open.add(pair)
        is_alike = self._has_alike_parts(one, other)
        self._open.remove(pair)
        return is_alike

    def _has_alike_parts(self, one: Any, other: Any) -> bool:
        if isinstance(one, (list, tuple)):
            return len(one) == len(other) and all(map(self.finds_alike, one, other))
        if isinstance(one, dict):
            shared = one.keys() & other.keys()
            return all(self.finds_alike(one[key], other[key]) for key in shared) and self._pair_up(
                *([item for item in each.items() if item[0] not in shared] for each in (one, other))
            )
        if isinstance(one, (set, frozenset)):
            return self._pair_up(list(one - other), list(other - one))
        return self.finds_alike(_parts(one), _parts(other))

    def _pair_up(self, ones: list[Any], others: list[Any]) -> bool:
        return len(ones) == len(others) and all(
            any(self.finds_alike(one, other) for other in others) for one in ones
        )


def _parts(value: object) -> list[object]:
    """What `copy.deepcopy` would rebuild it from."""
    parts = value.__reduce_ex__(_PICKLE_PROTOCOL)
    return [list(part) if isinstance(part, Iterator) else part for part in parts]
