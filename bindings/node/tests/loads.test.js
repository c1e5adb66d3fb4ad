import assert from "node:assert/strict";
import { getEventListeners, once } from "node:events";
import { describe, it } from "node:test";
import { Cache, dependsOn, row } from "../dist/index.mjs";
import { permittedHits } from "../dist/testing.js";
import { gate, turn } from "./support.js";

describe("getOrLoad", () => {
  it("shares one load among thousands, each with a value of its own", async () => {
    const [cache, result] = [new Cache(), gate()];
    const calls = Array.from({ length: 3000 }, () => cache.getOrLoad("key", () => result));
    result.open(new Date(5));
    assert.equal(new Set(await Promise.all(calls)).size, 3000);
    assert.equal(cache.stats().loads, 1);
  });

  it("lets a waiter leave without disturbing the load", async () => {
    const [cache, result, controller] = [new Cache(), gate(), new AbortController()];
    const leader = cache.getOrLoad("key", () => result);
    const waiter = cache.getOrLoad("key", assert.fail, { signal: controller.signal });
    controller.abort();
    await assert.rejects(waiter, { name: "AbortError" });
    result.open(1);
    assert.deepEqual([await leader, cache.get("key")], [1, 1]);
  });

  it("ignores whatever an aborted loader does later", async () => {
    for (const end of ["open", "fail"]) {
      const [cache, result, controller] = [new Cache(), gate(), new AbortController()];
      const call = cache.getOrLoad("key", () => result, { signal: controller.signal });
      controller.abort();
      await assert.rejects(call, { name: "AbortError" });
      result[end](new Error("late"));
      await turn();
      assert.ok(!cache.has("key"));
    }
  });

  it("refuses an aborted signal even on a hit, and leaves no listener on a live one", async () => {
    const [cache, { signal }] = [new Cache(), new AbortController()];
    await Promise.all([1, 2].map(() => cache.getOrLoad("key", turn, { signal })));
    assert.deepEqual(getEventListeners(signal, "abort"), []);
    const call = cache.getOrLoad("key", assert.fail, { signal: AbortSignal.abort() });
    await assert.rejects(call, { name: "AbortError" });
  });

  it("loads alone once it has waited ten seconds", async (test) => {
    test.mock.timers.enable({ apis: ["setTimeout"] });
    const [cache, stuck] = [new Cache(), gate()];
    const leader = cache.getOrLoad("key", () => stuck);
    const waiter = cache.getOrLoad("key", () => "alone");
    test.mock.timers.tick(10_000);
    assert.equal(await waiter, "alone");
    stuck.open();
    await leader;
  });

  it("does not hang when two loaders need each other", async () => {
    const [cache, both] = [new Cache(), gate()];
    const load = (key, other) => cache.getOrLoad(key, () => both.then(() => load(other, key)));
    const calls = Promise.allSettled([load("a", "b"), load("b", "a")]);
    both.open();
    const codes = (await calls).map(({ reason }) => reason.code);
    assert.deepEqual(codes, ["UNSTALE_CYCLE", "UNSTALE_CYCLE"]);
  });

  it("passes up the tags of an entry that has a permit, also after a run of hits", async () => {
    const cache = new Cache();
    const price = () => cache.getOrLoad("price", () => 1, { tags: [row("item", 1)] });
    for (let hit = 0; hit < 200; hit++) await price();
    await cache.getOrLoad("total", () => turn().then(price));
    assert.ok(cache.has("total"));
    cache.invalidate({ tags: [row("item", 1)] });
    assert.ok(!cache.has("total"));
  });

  it("keeps the tags of concurrent loaders apart", async () => {
    const cache = new Cache();
    const load = (key) => cache.getOrLoad(key, () => turn().then(() => dependsOn(key)));
    await Promise.all([load("a"), load("b")]);
    cache.invalidate({ tags: ["a"] });
    assert.deepEqual([cache.has("a"), cache.has("b")], [false, true]);
  });

  it("warns of a loader that reads another cache", async () => {
    const [one, other] = [new Cache(), new Cache()];
    const warned = once(process, "warning");
    await one.getOrLoad("key", () => other.get("key"));
    assert.equal((await warned)[0].code, "UNSTALE_OTHER_CACHE");
    assert.ok(!one.has("key"));
  });
});

describe("cached", () => {
  function counting(options) {
    const cache = new Cache();
    let calls = 0;
    return { cache, call: cache.cached("call", async () => ++calls, options) };
  }

  it("gives different arguments different entries", async () => {
    const { cache, call } = counting();
    const lists = [[], [1], ["1"], [1n], [true], [null], [[1]], [1, 2], ["1,2"], [[1, 2]], [{}]];
    lists.push([{ a: 1 }], [{ a: "1" }], [new Date(1)], [Buffer.of(1)], ["\ud800"], ["\udc00"]);
    lists.push([undefined, 1], [[]], [[undefined]], [Number.NaN], ["null"]);
    for (let round = 0; round < 3; round++) {
      for (const [index, args] of lists.entries()) assert.equal(await call(...args), index + 1);
    }
    assert.equal(permittedHits(cache), lists.length);
  });

  it("gives equal arguments one entry, which invalidate finds", async () => {
    const { call } = counting();
    assert.equal(await call({ a: 1, b: 2 }), await call({ b: 2, a: 1 }, undefined));
    for (const [one, other] of [
      [[7], [7, undefined]],
      [[8, undefined], [8]],
    ]) {
      const [first] = [await call(...one), await call(...one), await call(...other)];
      call.invalidate(...other);
      assert.equal(await call(...one), first + 1);
    }
  });

  it("takes tags and a key from the arguments", async () => {
    const { cache, call } = counting({ key: (_, id) => id, tags: (_, id) => [row("item", id)] });
    assert.equal(await call(new WeakMap(), 1), await call(Symbol(), 1));
    cache.invalidate({ tags: [row("item", 1)] });
    assert.equal(await call(null, 1), 2);
  });

  it("refuses arguments that have no certain key", async () => {
    const { call } = counting();
    const circular = [];
    circular.push(circular);
    for (const argument of [() => {}, new Map(), Symbol(), { [Symbol()]: 1 }, circular]) {
      await assert.rejects(call(argument), { name: "TypeError", message: /key option/ });
    }
  });

  it("refuses a second function under one name", () => {
    const { cache } = counting();
    assert.throws(() => cache.cached("call", () => 0), /already cached as "call"/);
  });
});
