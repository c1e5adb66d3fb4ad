// Memory, the garbage collector and worker threads.

import assert from "node:assert/strict";
import { it } from "node:test";
import { runScript } from "./support.js";

async function withCollector(source) {
  const prelude = `
    import assert from "node:assert/strict";
    import { Cache, row } from "unstale";
    async function collectUntil(isDone) {
      for (let round = 0; round < 200 && !isDone(); round++) {
        await new Promise(setImmediate);
        gc();
        await new Promise(setImmediate);
      }
      return isDone();
    }`;
  return (await runScript(prelude + source, { flags: ["--expose-gc"] })).stdout.trim();
}

it("keeps the heap flat over many puts", async () => {
  const growth = await withCollector(`
    const cache = new Cache({ maxEntries: 1000 });
    const heapAfter = (from, to) => {
      for (let id = from; id < to; id++) {
        cache.put("k" + id, { id }, { tags: [row("item", id)] });
        cache.get("k" + id);
      }
      gc();
      return process.memoryUsage().heapUsed;
    };
    const early = heapAfter(0, 10_000);
    console.log(heapAfter(10_000, 100_000) - early);`);
  assert.ok(Number(growth) < 500_000, `it grew by ${growth} bytes`);
});

it("lets go of cleared, rolled-back and refused values", async () => {
  const result = await withCollector(`
    const cache = new Cache({ copy: false });
    const references = [];
    const tracked = () => { const value = {}; references.push(new WeakRef(value)); return value; };
    for (let id = 0; id < 5000; id++) cache.put("k" + id, tracked()), cache.get("k" + id);
    const transaction = cache.begin();
    transaction.put("staged", tracked());
    transaction.rollback();
    assert.throws(() => cache.put("k".repeat(70_000), tracked()));
    cache.clear();
    console.log(await collectUntil(() => references.every((each) => !each.deref())), cache.size);`);
  assert.equal(result, "true 0");
});

it("collects a cache that its own value refers to", async () => {
  const result = await withCollector(`
    const reference = (() => {
      const cache = new Cache({ copy: false });
      const value = { cache };
      cache.put("self", value);
      return new WeakRef(value);
    })();
    console.log(await collectUntil(() => !reference.deref()));`);
  assert.equal(result, "true");
});

it("abandons a prepared transaction that is dropped", async () => {
  const result = await withCollector(`
    const cache = new Cache();
    cache.put("price", 1);
    (() => {
      const transaction = cache.begin();
      transaction.invalidateWhere(() => false);
      transaction.prepare();
    })();
    console.log(await collectUntil(() => cache.size === 0), cache.fill("price", 2, cache.ticket()));`);
  assert.equal(result, "true false");
});

it("loads no adapter until it is used", async () => {
  const { stdout } = await runScript(`
    import { createRequire } from "node:module";
    import "unstale";
    const files = Object.keys(createRequire(import.meta.url).cache);
    console.log(files.flatMap((file) => /adapters.(.*)/.exec(file)?.[1] ?? []).join());`);
  assert.equal(stdout, "index.js\n");
});
