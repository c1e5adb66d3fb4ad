"""Reports caches to Prometheus, through `prometheus_client`."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator

from . import _metrics
from ._arguments import expect
from ._cache import Cache

try:
    from prometheus_client import REGISTRY, CollectorRegistry, Metric
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
    from prometheus_client.registry import Collector
except ImportError as error:
    raise _metrics.missing_library("prometheus-client", "prometheus") from error

__all__ = ["instrument"]

_collectors: weakref.WeakKeyDictionary[CollectorRegistry, _Collector] = weakref.WeakKeyDictionary()
_registering = threading.Lock()


def instrument(cache: Cache, registry: CollectorRegistry = REGISTRY) -> None:
    """Has `registry` report the cache's `stats()` at each scrape, for as long as the cache lives.

    Caches with one name are added up. A second call for the same cache changes nothing.
    """
    _metrics.expect_cache(cache)
    expect("registry", registry, CollectorRegistry, "a prometheus_client.CollectorRegistry")
    with _registering:
        if registry not in _collectors:
            collector = _Collector()
            registry.register(collector)
            _collectors[registry] = collector
    _collectors[registry].roster.add(cache)


class _Collector(Collector):
    def __init__(self) -> None:
        self.roster = _metrics.Roster()

    def collect(self) -> Iterator[Metric]:
        readings = self.roster.read()
        for metric in _metrics.METRICS:
            kind = CounterMetricFamily if metric.is_counter else GaugeMetricFamily
            unit = "seconds" if metric.is_seconds else ""
            family = kind(
                f"unstale_{metric.name}", metric.description, labels=[_metrics.LABEL], unit=unit
            )
            for name, values in readings.items():
                if metric.name in values:
                    family.add_metric([name], values[metric.name])
            yield family

    # The registry checks these names against those that it has.
    describe = collect
