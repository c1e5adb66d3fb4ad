// `unstale/prometheus`: reports caches to Prometheus, through prom-client.

import { Counter, Gauge, type Registry, type RegistryContentType, register } from "prom-client";
import type { Cache } from "./cache.js";
import { wrongType } from "./errors.js";
import { checkCache, LABEL, METRICS, Roster } from "./metrics.js";

const SUFFIXES = { counter: "_total", gauge: "", seconds: "_seconds" };
/** Rosters are found by this metric and not by registry, since a registry can be cleared. */
const ANCHOR = "unstale_entries";
const rosters = new WeakMap<object, Roster>();

/**
 * Has `registry` report the cache's `stats()` at each scrape, for as long as the cache lives.
 *
 * Caches with one name are added up. A second call for the same cache changes nothing.
 */
export function instrument<V>(
  cache: Cache<V>,
  registry: Registry<RegistryContentType> = register,
): void {
  checkCache(cache);
  if (typeof registry?.getSingleMetric !== "function") {
    throw wrongType("the second argument must be a Registry of prom-client", registry);
  }
  const anchor = registry.getSingleMetric(ANCHOR);
  ((anchor && rosters.get(anchor)) ?? createMetrics(registry)).add(cache);
}

function createMetrics(registry: Registry<RegistryContentType>): Roster {
  const roster = new Roster();
  for (const metric of METRICS) {
    const created: Counter | Gauge = new (metric.kind === "counter" ? Counter : Gauge)({
      name: `unstale_${metric.name}${SUFFIXES[metric.kind]}`,
      help: metric.description,
      labelNames: [LABEL],
      registers: [registry as Registry],
      // How the workers of a cluster are combined.
      aggregator: metric.kind === "seconds" ? "max" : "sum",
      collect() {
        created.reset();
        for (const [name, value] of roster.read(metric)) created.inc({ [LABEL]: name }, value);
      },
    });
    rosters.set(created, roster);
  }
  return roster;
}
