// What the npm package is for, with nothing else installed. It is run from a fresh project.

import assert from "node:assert/strict";
import { Cache, row } from "unstale";

const cents = { 7: 1499 };
const cache = new Cache();
const price = cache.cached("price", async (id) => cents[id], { tags: (id) => [row("item", id)] });
assert.deepEqual([await price(7), await price(7)], [1499, 1499]);

await cache.transaction(null, () => {
  cache.invalidate({ tags: [row("item", "7")] });
  cents[7] = 2099;
});
const undone = cache.transaction(null, async () => {
  price.invalidate(7);
  cents[7] = 1;
  assert.equal(await price(7), 1);
  cents[7] = 2099;
  throw new Error("rolled back");
});
await assert.rejects(undone, /rolled back/);
assert.deepEqual([await price(7), await price(7), cache.stats().hits], [2099, 2099, 2]);

await assert.rejects(import("unstale/prometheus"), /Cannot find module 'prom-client'/);
await assert.rejects(import("unstale/opentelemetry"), /Cannot find module '@opentelemetry\/api'/);
