"""The Prometheus and OpenTelemetry exporters, read in memory."""

import gc
import re
import subprocess
import sys
import textwrap
import weakref
from pathlib import Path

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader, Sum
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from unstale import Cache, opentelemetry, prometheus
from unstale._testing import ManualCache

MANUAL = (Path(__file__).parents[3] / "docs/monitoring.md").read_text()
# The Node tests read the same table.
DOCUMENTED = re.findall(r"^\| `(\w+)` \| `(unstale_\w+)` \| (.*) \|$", MANUAL, re.MULTILINE)


class Prometheus:
    def __init__(self):
        self.target = CollectorRegistry()

    def instrument(self, cache):
        prometheus.instrument(cache, self.target)

    def samples(self):
        for family in text_string_to_metric_families(generate_latest(self.target).decode()):
            for sample in family.samples:
                yield sample.name, family.documentation, sample.labels["cache"], sample.value


class OpenTelemetry:
    def __init__(self):
        self.reader = InMemoryMetricReader()
        self.target = MeterProvider([self.reader], shutdown_on_exit=False)

    def instrument(self, cache):
        opentelemetry.instrument(cache, self.target)

    def samples(self):
        """Under the names that Prometheus would give them."""
        data = self.reader.get_metrics_data()
        for metric in data.resource_metrics[0].scope_metrics[0].metrics if data else []:
            suffix = (
                "_total" if isinstance(metric.data, Sum) else {"s": "_seconds"}.get(metric.unit)
            )
            name = metric.name.replace("unstale.", "unstale_") + (suffix or "")
            for point in metric.data.data_points:
                yield name, metric.description, point.attributes["cache"], point.value


@pytest.fixture(params=[Prometheus, OpenTelemetry])
def exporter(request):
    return request.param()


def read(exporter, metric):
    found = [(cache, value) for name, _, cache, value in exporter.samples() if name == metric]
    assert len(dict(found)) == len(found)
    return dict(found)


def with_hits(exporter, hits, name="default"):
    cache = Cache(name=name)
    exporter.instrument(cache)
    cache.put("key", 1)
    for _ in range(hits):
        cache.get("key")
    return cache


def lagging(exporter, clock, age):
    cache = ManualCache(clock, [(60, True)], max_entries=2)
    exporter.instrument(cache)
    cache.ports[0].renew(age)
    return cache


def test_reports_every_count_as_documented(exporter, clock):
    clock.advance(10)
    cache = lagging(exporter, clock, 1.5)
    for key in "aaaaabbc":
        cache.get_or_load(key, int)
    stats = cache.stats()
    assert [field for field, *_ in DOCUMENTED] == list(stats)
    assert sorted(exporter.samples()) == sorted(
        (name, meaning, "default", stats[field]) for field, name, meaning in DOCUMENTED
    )


def test_keeps_names_as_text(exporter):
    names = ['a"} 1\nunstale_hits_total{cache="b', "back\\slash\\n", "prix €", ""]
    caches = [with_hits(exporter, hits, name) for hits, name in enumerate(names)]
    assert read(exporter, "unstale_hits_total") == {c.name: n for n, c in enumerate(caches)}


def test_adds_up_namesakes_and_counts_each_once(exporter, clock):
    caches = [with_hits(exporter, 2), with_hits(exporter, 3)]
    exporter.instrument(caches[0])
    assert read(exporter, "unstale_hits_total") == {"default": 5}
    assert read(exporter, "unstale_feed_lag_seconds") == {}
    clock.advance(10)
    caches += [lagging(exporter, clock, 4), lagging(exporter, clock, 1)]
    assert read(exporter, "unstale_feed_lag_seconds") == {"default": 4}


def test_a_closed_cache_has_misses_and_no_lag(exporter, clock):
    cache = lagging(exporter, clock, 0)
    cache.put("key", 1)
    assert read(exporter, "unstale_feed_lag_seconds") == {"default": 0}
    cache.close()
    cache.get("key")
    assert read(exporter, "unstale_feed_lag_seconds") == {}
    assert read(exporter, "unstale_entries") == {"default": 0}
    assert read(exporter, "unstale_misses_total") == {"default": 1}


def test_a_collected_cache_lowers_no_counter_and_the_last_ends_the_series(exporter):
    caches = [with_hits(exporter, 2), with_hits(exporter, 3)]
    assert read(exporter, "unstale_entries") == {"default": 2}
    reference = weakref.ref(caches.pop())
    gc.collect()
    assert reference() is None
    assert read(exporter, "unstale_hits_total") == {"default": 5}
    assert read(exporter, "unstale_entries") == {"default": 1}
    caches.clear()
    gc.collect()
    assert list(exporter.samples()) == []


@pytest.mark.parametrize("module", [prometheus, opentelemetry])
def test_refuses_wrong_arguments(module):
    with pytest.raises(TypeError, match=r"cache must be an unstale\.Cache, not str"):
        module.instrument("prices")
    with pytest.raises(TypeError, match=r"(CollectorRegistry|MeterProvider), not int"):
        module.instrument(Cache(), 9090)


def run(script):
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)


def test_the_global_provider_can_be_set_between_two_caches():
    run("""
        from opentelemetry.metrics import set_meter_provider
        from opentelemetry.sdk.metrics import MeterProvider
        from opentelemetry.sdk.metrics.export import InMemoryMetricReader
        from unstale import Cache
        from unstale.opentelemetry import instrument

        caches, reader = [Cache(name=name) for name in "abc"], InMemoryMetricReader()
        instrument(caches[0])
        set_meter_provider(provider := MeterProvider([reader]))
        instrument(caches[1])
        instrument(caches[2], provider)
        hits = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics[0]
        assert [point.attributes["cache"] for point in hits.data.data_points] == list("abc")
    """)


@pytest.mark.parametrize(
    ("extra", "library"), [("prometheus", "prometheus_client"), ("opentelemetry", "opentelemetry")]
)
def test_a_library_is_needed_only_by_its_exporter(extra, library):
    run(f"""
        import sys, pytest
        sys.modules[{library!r}] = None
        import unstale
        with pytest.raises(ImportError, match=r"extra \\[{extra}\\]"):
            import unstale.{extra}
    """)
