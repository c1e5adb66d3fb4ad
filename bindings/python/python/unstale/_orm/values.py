"""Copies of values that hold ORM objects.

`copy.deepcopy` drops a queryset's results and sets off a mapped collection's events. Both ORMs
support pickling instead, and that also runs a lazy queryset while its loader can still hear of it.
"""

from __future__ import annotations

import io
import pickle
import types
from typing import Any

from .._native import Reading

ORM_TYPES: set[type] = set()
"""Their objects load more as they are used, so readers must never share one."""

SHARED_TYPES: set[type] = {type, types.FunctionType}
"""Their objects are kept by reference, since not all can be found again by name."""

PLAIN_TYPES: set[type] = set()
"""Their objects are made from their class, and take only their state from `__reduce__`."""


class _Frozen:
    """Stands in the cache for the value that `copy.deepcopy` makes of it."""

    def __init__(self, pickled: bytes, shared: list[object]) -> None:
        self._pickled = pickled
        self._shared = shared

    def __deepcopy__(self, memo: object) -> object:
        unpickler = _Thawer(io.BytesIO(self._pickled))
        unpickler.shared = self._shared
        return unpickler.load()


class _Thawer(pickle.Unpickler):
    shared: list[object]

    def persistent_load(self, position: int) -> object:
        return self.shared[position]


class _Freezer(pickle.Pickler):
    def __init__(self, output: io.BytesIO) -> None:
        super().__init__(output, protocol=5)
        self.shared: list[object] = []
        self._shared_types, self._plain_types = tuple(SHARED_TYPES), tuple(PLAIN_TYPES)

    def persistent_id(self, value: object) -> int | None:
        if not issubclass(type(value), self._shared_types):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if issubclass(type(value), self._plain_types):
            return _blank, (type(value),), value.__reduce__()[2]
        return NotImplemented


def _blank(kind: type) -> object:
    return object.__new__(kind)


class _FoundError(Exception):
    pass


class _Finder(pickle.Pickler):
    """Walks a value at the pickler's speed, and keeps nothing."""

    def __init__(self) -> None:
        super().__init__(
            types.SimpleNamespace(write=id), protocol=5, buffer_callback=lambda _: None
        )
        self._types = tuple(ORM_TYPES)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, self._types):
            raise _FoundError
        # A stand-in that can be pickled, and then called like what it stands for.
        is_code = isinstance(value, (type, types.FunctionType)) and value is not tuple
        return (tuple, ()) if is_code else NotImplemented


def holds_orm_objects(value: object) -> bool:
    try:
        if ORM_TYPES:
            _Finder().dump(value)
    except Exception as error:
        return isinstance(error, _FoundError)
    return False


def freeze(value: object) -> object | None:
    """What to store in place of `value`, or None if it is copied in the usual way."""
    if not holds_orm_objects(value):
        return None
    output = io.BytesIO()
    pickler = _Freezer(output)
    try:
        pickler.dump(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise TypeError(
            f"a value of type {type(value).__qualname__} holds ORM objects and cannot be copied "
            f"({error}); cache plain data instead"
        ) from error
    except Exception:
        # A lazy query could not run, as on an event loop. The caller gets it as it is.
        if reading := Reading.current():
            reading.refuse()
        return None
    return _Frozen(output.getvalue(), pickler.shared)
