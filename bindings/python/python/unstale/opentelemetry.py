"""Reports caches to OpenTelemetry, through its metrics API."""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable

from . import __version__, _metrics
from ._arguments import expect
from ._cache import Cache

try:
    from opentelemetry.metrics import (
        CallbackOptions,
        MeterProvider,
        Observation,
        get_meter_provider,
    )
except ImportError as error:
    raise _metrics.missing_library("opentelemetry-api", "opentelemetry") from error

__all__ = ["instrument"]

# A provider ignores a second instrument of one name, so each has one roster. Until the global one
# is set it has a stand-in, and the two share the roster under `_GLOBAL`.
_rosters: weakref.WeakKeyDictionary[object, _metrics.Roster] = weakref.WeakKeyDictionary()
_GLOBAL = get_meter_provider
_registering = threading.Lock()


def instrument(cache: Cache, meter_provider: MeterProvider | None = None) -> None:
    """Has a provider, by default the global one, report the cache's `stats()` while it lives.

    Caches with one name are added up. A second call for the same cache changes nothing.
    """
    _metrics.expect_cache(cache)
    provider = get_meter_provider() if meter_provider is None else meter_provider
    expect("meter_provider", provider, MeterProvider, "an OpenTelemetry MeterProvider")
    with _registering:
        is_global = provider not in _rosters and provider is get_meter_provider()
        owner = _GLOBAL if is_global else provider
        if owner not in _rosters:
            _rosters[owner] = _create_instruments(provider)
    _rosters[owner].add(cache)


def _create_instruments(provider: MeterProvider) -> _metrics.Roster:
    meter, roster = provider.get_meter("unstale", __version__), _metrics.Roster()
    for metric in _metrics.METRICS:
        create: Callable[..., object] = meter.create_observable_gauge
        if metric.is_counter:
            create = meter.create_observable_counter
        create(
            f"unstale.{metric.name}",
            [functools.partial(_observe, roster, metric.name)],
            unit="s" if metric.is_seconds else "",
            description=metric.description,
        )
    return roster


def _observe(roster: _metrics.Roster, metric: str, _: CallbackOptions) -> list[Observation]:
    return [
        Observation(values[metric], {_metrics.LABEL: name})
        for name, values in roster.read().items()
        if metric in values
    ]
