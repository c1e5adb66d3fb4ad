"""Says once why a loader's results are not stored."""

from __future__ import annotations

import warnings
import weakref

from .._native import BaseCache, Reading

_MOST_LOADERS = 1_000

# For each cache and loader, its reasons so far and whether each has been given.
_reasons: weakref.WeakKeyDictionary[BaseCache, dict[str, dict[str, bool]]]
_reasons = weakref.WeakKeyDictionary()


def note_unknown_query(reading: Reading, reason: str) -> None:
    reading.note_unknown_query()
    loaders, loader = _reasons.setdefault(reading.cache, {}), _loader(reading.key)
    if loader in loaders or len(loaders) < _MOST_LOADERS:
        loaders.setdefault(loader, {}).setdefault(reason, False)


def explain_refusal(cache: BaseCache, key: str) -> None:
    """Called when a load ends with such a query and no tags."""
    loader = _loader(key)
    reasons = _reasons.get(cache, {}).get(loader, {})
    for reason, is_given in list(reasons.items()):
        if not is_given:
            reasons[reason] = True
            warnings.warn(
                f"the result of {loader or repr(key)} is not stored, because the dependencies of "
                f"one of its queries cannot be known: {reason}. To store it, name them with tags= "
                "or depends_on()",
                RuntimeWarning,
                stacklevel=2,
            )


def _loader(key: str) -> str:
    """The name of a decorated function. Explicit keys have none."""
    return key.partition("(")[0] + "()" if key.endswith(")") else ""
