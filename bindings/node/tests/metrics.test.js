// The Prometheus and OpenTelemetry exporters, read in memory.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { DataPointType, MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { Registry } from "prom-client";
import { Cache } from "../dist/index.mjs";
import * as opentelemetry from "../dist/opentelemetry.js";
import * as prometheus from "../dist/prometheus.js";
import { ManualClock } from "../dist/testing.js";
import { ROOT, runScript, turn } from "./support.js";

// The Python tests read the same table.
const MANUAL = readFileSync(join(ROOT, "docs/monitoring.md"), "utf8");
const DOCUMENTED = [...MANUAL.matchAll(/^\| `\w+` \| `(unstale_\w+)` \| (.*) \|$/gm)];

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

class Exporter {
  async read(metric) {
    const found = (await this.samples()).filter(([name]) => name === metric);
    const values = new Map(found.map(([, , cache, value]) => [cache, value]));
    assert.equal(values.size, found.length);
    return Object.fromEntries(values);
  }

  withHits(hits, name) {
    const cache = new Cache({ name });
    this.instrument(cache);
    cache.put("key", 1);
    for (let hit = 0; hit < hits; hit++) cache.get("key");
    return cache;
  }

  lagging(ageMs) {
    const clock = new ManualClock();
    const { cache, feeds } = clock.open({ maxEntries: 2 }, [60_000]);
    this.instrument(cache);
    feeds[0].renew();
    clock.advance(ageMs);
    return cache;
  }
}

class Prometheus extends Exporter {
  registry = new Registry();
  endedGauge = {};

  instrument(cache) {
    prometheus.instrument(cache, this.registry);
  }

  async samples() {
    const text = await this.registry.metrics();
    return [...text.matchAll(/^(\w+)\{cache=(".*")\} (.*)$/gm)].map(([, name, cache, value]) => {
      const [, help] = new RegExp(`# HELP ${name} (.*)`).exec(text);
      return [name, help, JSON.parse(cache), Number(value)];
    });
  }
}

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

class OpenTelemetry extends Exporter {
  /** This SDK never drops a series. */
  endedGauge = { default: 0 };
  #reader = new Reader();
  #provider = new MeterProvider({ readers: [this.#reader] });

  instrument(cache) {
    opentelemetry.instrument(cache, this.#provider);
  }

  /** Under the names that Prometheus would give them. */
  async samples() {
    const { resourceMetrics, errors } = await this.#reader.collect();
    assert.deepEqual(errors, []);
    const metrics = resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    return metrics.flatMap(({ descriptor, dataPointType, dataPoints }) => {
      const unit = descriptor.unit === "s" ? "_seconds" : "";
      const suffix = dataPointType === DataPointType.SUM ? "_total" : unit;
      const name = descriptor.name.replace("unstale.", "unstale_") + suffix;
      return dataPoints.map((at) => [name, descriptor.description, at.attributes.cache, at.value]);
    });
  }
}

for (const Kind of [Prometheus, OpenTelemetry]) {
  describe(Kind.name, () => {
    it("reports every count as documented", async () => {
      const exporter = new Kind();
      const cache = exporter.lagging(1500);
      for (const key of "aaaaabbc") await cache.getOrLoad(key, Number);
      const values = Object.values({ ...cache.stats(), feedLagMs: 1.5 });
      assert.equal(DOCUMENTED.length, values.length);
      assert.deepEqual(
        await exporter.samples(),
        DOCUMENTED.map(([, name, meaning], place) => [name, meaning, "default", values[place]]),
      );
    });

    it("keeps names as text", async () => {
      const exporter = new Kind();
      const names = ['a"} 1\nunstale_hits_total{cache="b', "back\\n", "prix €", "", "__proto__"];
      const caches = names.map((name, hits) => exporter.withHits(hits, name));
      assert.deepEqual(
        await exporter.read("unstale_hits_total"),
        Object.fromEntries(caches.map((cache, hits) => [cache.name, hits])),
      );
    });

    it("adds up namesakes, and counts each once", async () => {
      const exporter = new Kind();
      const caches = [exporter.withHits(2), exporter.withHits(3)];
      exporter.instrument(caches[0]);
      assert.deepEqual(await exporter.read("unstale_hits_total"), { default: 5 });
      assert.deepEqual(await exporter.read("unstale_feed_lag_seconds"), {});
      caches.push(exporter.lagging(4000), exporter.lagging(1000));
      assert.deepEqual(await exporter.read("unstale_feed_lag_seconds"), { default: 4 });
    });

    it("gives a closed cache misses and no lag", async () => {
      const exporter = new Kind();
      const cache = exporter.lagging(1000);
      cache.put("key", 1);
      assert.deepEqual(await exporter.read("unstale_feed_lag_seconds"), { default: 1 });
      cache.close();
      cache.get("key");
      assert.deepEqual(await exporter.read("unstale_feed_lag_seconds"), exporter.endedGauge);
      assert.deepEqual(await exporter.read("unstale_entries"), { default: 0 });
      assert.deepEqual(await exporter.read("unstale_misses_total"), { default: 1 });
    });

    it("lowers no counter for a collected cache, and ends the series with the last", async () => {
      const exporter = new Kind();
      const holders = [exporter.withHits(2).cached("only its function", Number)];
      holders.push(exporter.withHits(3));
      assert.deepEqual(await exporter.read("unstale_entries"), { default: 2 });
      const dropOne = async () => {
        holders.pop();
        await turn();
        collectGarbage();
      };
      await dropOne();
      assert.deepEqual(await exporter.read("unstale_hits_total"), { default: 5 });
      assert.deepEqual(await exporter.read("unstale_entries"), { default: 1 });
      await dropOne();
      assert.deepEqual(await exporter.read("unstale_entries"), exporter.endedGauge);
    });
  });
}

it("registers again in a registry that was cleared", async () => {
  const exporter = new Prometheus();
  const cache = exporter.withHits(1);
  exporter.registry.clear();
  exporter.instrument(cache);
  assert.deepEqual(await exporter.read("unstale_hits_total"), { default: 1 });
});

it("refuses wrong arguments", () => {
  for (const { instrument } of [prometheus, opentelemetry]) {
    assert.throws(() => instrument("prices"), /must be a Cache, not string/);
    assert.throws(() => instrument(new Cache(), 9090), /(prom-client|MeterProvider), not number/);
  }
});

it("loads neither library until its exporter is imported", async () => {
  const { stdout } = await runScript(`
    import { createRequire } from "node:module";
    import "unstale";
    const has = (name) => Object.keys(createRequire(import.meta.url).cache).join().includes(name);
    console.log(has("prom-client"), has("@opentelemetry"));
    await import("unstale/opentelemetry");
    console.log(has("prom-client"), has("@opentelemetry"));`);
  assert.equal(stdout, "false false\nfalse true\n");
});
