"""Says once why a loader's results are not stored."""

from __future__ import annotations

import warnings
import weakref

from .._native import BaseCache, Reading
from .values import ORM_TYPES

_MOST_LOADERS = 1_000

# For each cache and loader, its reasons so far and whether each has been given.
_reasons: weakref.WeakKeyDictionary[BaseCache, dict[str, dict[str, bool]]]
_reasons = weakref.WeakKeyDictionary()


def note_unknown_query(reading: Reading, reason: str) -> None:
    reading.note_unknown_query()
    loaders, loader = _reasons.setdefault(reading.cache, {}), _loader(reading.key)
    if loader in loaders or len(loaders) < _MOST_LOADERS:
        loaders.setdefault(loader, {}).setdefault(reason, False)


def note_arguments(args: tuple[object, ...], kwargs: dict[str, object] | None) -> None:
    """What a decorated function takes from an instance, no query of its own has read."""
    if reading := Reading.current():
        for kind in map(type, (*args, *(kwargs or {}).values())):
            if issubclass(kind, tuple(ORM_TYPES)) or hasattr(kind, "_sa_class_manager"):
                reason = f"it is given an object of the class {kind.__name__}, loaded outside it"
                note_unknown_query(reading, reason)


def explain_refusal(cache: BaseCache, key: str) -> None:
    """Called when a load ends with such a query and no tags."""
    loader = _loader(key)
    reasons = _reasons.get(cache, {}).get(loader, {})
    for reason, is_given in list(reasons.items()):
        if not is_given:
            reasons[reason] = True
            warnings.warn(
                f"the result of {loader or repr(key)} is not stored, because its dependencies "
                f"cannot be known: {reason}. To store it, name them with tags= or depends_on()",
                RuntimeWarning,
                stacklevel=2,
            )


def _loader(key: str) -> str:
    """The name of a decorated function. Explicit keys have none."""
    return key.partition("(")[0] + "()" if key.endswith(")") else ""
