// Hits that are served in JavaScript must be the ones that the core would serve.

import assert from "node:assert/strict";
import { it } from "node:test";
import { Cache, row, table } from "../dist/index.mjs";
import { ManualClock, permittedHits } from "../dist/testing.js";
import { random, runScript, warm } from "./support.js";

it("agrees with the core after any sequence of changes", () => {
  let permitted = 0;
  for (let seed = 1; seed <= 40; seed++) {
    const below = random(seed);
    const clock = new ManualClock();
    const { cache, feeds } = clock.open({ maxEntries: 6 }, [100]);
    const key = () => `k${below(8)}`;
    const tags = () => [[row("item", below(4)), table("item"), "sale", row("shop", 1)][below(4)]];
    const latest = new Map();
    const open = [];
    const put = (name, value) => {
      latest.set(name, value);
      cache.put(name, value, { tags: tags(), ttlMs: [undefined, 30][below(2)] });
    };
    const prepare = () => {
      const transaction = cache.begin();
      transaction.invalidate(below(2) ? key() : { tags: tags() });
      transaction.prepare();
      open.push(transaction);
    };
    const actions = [
      ...Array(8).fill((step) => put(key(), step)),
      ...Array(3).fill(() => feeds[0].renew(below(50))),
      ...Array(2).fill(() => open.shift()?.[below(2) ? "commit" : "rollback"]()),
      prepare,
      () => cache.invalidate(key()),
      () => feeds[0].apply(tags()),
      () => clock.advance(below(40)),
      () => cache.invalidateWhere((_, value) => value % 3 === 0),
      () => [feeds[0].suspend, feeds[0].gap, () => cache.clear()][below(12)]?.(),
    ];
    for (let step = 0; step < 400; step++) {
      actions[below(actions.length)](step);
      for (const [name, value] of latest) {
        // `get` is first, since a call to the core also tidies away dead entries.
        const got = below(3) ? cache.get(name) : null;
        if (got !== null) assert.equal(got, cache.has(name) ? value : undefined, `${seed}/${step}`);
      }
    }
    permitted += permittedHits(cache);
  }
  assert.ok(permitted > 5000, `only ${permitted} hits were served on permits`);
});

function hotCache() {
  const cache = new Cache();
  const keys = Array.from({ length: 500 }, (_, id) => `price:${id}`);
  for (const [id, key] of keys.entries()) {
    cache.put(key, id, { tags: [row("item", id)] });
    cache.get(key);
  }
  return { cache, keys };
}

it("keeps hits in JavaScript under a stream of unrelated changes", () => {
  const { cache, keys } = hotCache();
  for (let step = 0; step < 10_000; step++) {
    cache.invalidate({ tags: [row("item", 1000 + step)] });
    assert.equal(cache.get(keys[step % 500]), step % 500);
  }
  // The hash seed is random, and one unlucky change ends all 500 permits.
  assert.ok(permittedHits(cache) > 5000, `${permittedHits(cache)}`);
  assert.equal(cache.stats().hits, 10_500);
});

it("keeps hits in JavaScript beside many prepared transactions", () => {
  const { cache, keys } = hotCache();
  const prepared = Array.from({ length: 5000 }, (_, id) => {
    const transaction = cache.begin();
    transaction.invalidate({ tags: [row("item", 1000 + id)] });
    transaction.prepare();
    return transaction;
  });
  for (const key of keys) cache.get(key);
  const before = permittedHits(cache);
  for (const key of keys) cache.get(key);
  assert.equal(permittedHits(cache) - before, 500);
  for (const transaction of prepared) transaction.rollback();
});

it("ends a permit at the very end of the lifespan or the lease", () => {
  const clock = new ManualClock();
  const { cache, feeds } = clock.open({}, [100]);
  feeds[0].renew();
  cache.put("brief", 1, { ttlMs: 50 });
  cache.put("lasting", 2);
  clock.advance(49);
  assert.equal(warm(cache, "brief"), 1);
  clock.advance(1);
  assert.equal(cache.get("brief"), undefined);
  clock.advance(50);
  assert.equal(warm(cache, "lasting"), 2);
  clock.advance(1);
  assert.equal(cache.get("lasting"), undefined);
});

it("tells the eviction policy of hits that it did not see", () => {
  const cache = new Cache({ maxEntries: 10 });
  cache.put("hot", 1);
  for (let round = 0; round < 200; round++) {
    assert.equal(cache.get("hot"), 1);
    cache.put(`cold${round}`, round);
    cache.get(`cold${round}`);
  }
  assert.ok(permittedHits(cache) > 100);
});

// To JavaScript, a suspend looks like a steady clock that has stopped.
for (const [what, setUp] of Object.entries({
  "the steady clock stops": "performance.now = () => 1;",
  "fake timers have frozen Date": "Date.now = () => 1;",
  "both have": "performance.now = Date.now = () => 1;",
})) {
  it(`expires an entry when ${what}`, async () => {
    const { stdout } = await runScript(`
      ${setUp}
      const { Cache } = await import("unstale");
      const cache = new Cache();
      cache.put("key", 1, { ttlMs: 300 });
      const end = process.hrtime.bigint() + 300_000_000n;
      while (process.hrtime.bigint() < end) cache.get("key");
      console.log(cache.get("key"));`);
    assert.equal(stdout, "undefined\n");
  });
}
