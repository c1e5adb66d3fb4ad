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

_SHARED = (type, types.FunctionType)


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
    """Keeps classes and functions by reference, since not all can be found by name."""

    shared: list[object]

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, _SHARED):
            return None
        self.shared.append(value)
        return len(self.shared) - 1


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
        return (tuple, ()) if isinstance(value, _SHARED) and value is not tuple else NotImplemented


def freeze(value: object) -> object | None:
    """What to store in place of `value`, or None if it is copied in the usual way."""
    try:
        _Finder().dump(value)
    except _FoundError:
        pass
    except Exception:
        return None
    else:
        return None
    output = io.BytesIO()
    pickler = _Freezer(output, protocol=5)
    pickler.shared = []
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
