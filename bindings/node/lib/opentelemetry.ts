// `unstale/opentelemetry`: reports caches to OpenTelemetry, through its metrics API.

import { type MeterProvider, metrics } from "@opentelemetry/api";
import type { Cache } from "./cache.js";
import { wrongType } from "./errors.js";
import { checkCache, LABEL, METRICS, Roster } from "./metrics.js";

const rosters = new WeakMap<MeterProvider, Roster>();

/**
 * Has a provider report the cache's `stats()`, for as long as the cache lives. The default is the
 * global provider, which must have been set.
 *
 * Caches with one name are added up. A second call for the same cache changes nothing.
 */
export function instrument<V>(
  cache: Cache<V>,
  meterProvider: MeterProvider = metrics.getMeterProvider(),
): void {
  checkCache(cache);
  if (typeof meterProvider?.getMeter !== "function") {
    throw wrongType("the second argument must be an OpenTelemetry MeterProvider", meterProvider);
  }
  (rosters.get(meterProvider) ?? createInstruments(meterProvider)).add(cache);
}

function createInstruments(provider: MeterProvider): Roster {
  const { version } = require("../../../package.json") as { version: string };
  const meter = provider.getMeter("unstale", version);
  const roster = new Roster();
  for (const metric of METRICS) {
    const create = metric.kind === "counter" ? "createObservableCounter" : "createObservableGauge";
    const options = { description: metric.description, unit: metric.kind === "seconds" ? "s" : "" };
    let reported = new Map<string, number>();
    meter[create](`unstale.${metric.name}`, options).addCallback((result) => {
      const values = new Map(roster.read(metric));
      // The SDK repeats the last value of a series that has ended, so a gauge's last is zero.
      for (const name of metric.kind === "counter" ? [] : reported.keys()) {
        if (!values.has(name)) result.observe(0, { [LABEL]: name });
      }
      for (const [name, value] of values) result.observe(value, { [LABEL]: name });
      reported = values;
    });
  }
  rosters.set(provider, roster);
  return roster;
}
