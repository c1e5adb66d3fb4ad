import assert from "node:assert/strict";
import { once } from "node:events";
import { createRequire } from "node:module";
import { describe, it } from "node:test";
import * as unstale from "../dist/index.mjs";
import { warm } from "./support.js";

const { Cache, LimitError, PostgresFeed, row, table, UnstaleError } = unstale;

it("exports the same things to import and require", () => {
  assert.deepEqual({ ...unstale }, { ...createRequire(import.meta.url)("../dist/index.js") });
});

it("sends each read of a closed cache to its loader", async () => {
  const cache = new Cache();
  cache.put("price", 1);
  assert.equal(warm(cache, "price"), 1);
  cache.close();
  cache.put("price", 2);
  for (const price of [3, 4]) assert.equal(await cache.getOrLoad("price", () => price), price);
  assert.deepEqual([cache.get("price"), cache.size], [undefined, 0]);
});

describe("keys and tags", () => {
  const odd = ["", "__proto__", "constructor", "\ud800", "\udc00", "\ufffd", "\ud800\udc00", "é"];
  odd.push("\0", "\0\0", "\0\0eda080", "a\0b", "a\x010b", "\x01", "\x011", "\0f(1)", "f(1)");

  it("keeps odd keys apart", async () => {
    const cache = new Cache();
    const cached = cache.cached("f", () => "computed");
    for (const [value, key] of odd.entries()) cache.put(key, value);
    assert.equal(await cached(1), "computed");
    const seen = [];
    cache.invalidateWhere((key) => void seen.push(key));
    assert.deepEqual(seen.sort(), [...odd, "f(1)"].sort());
    for (const [value, key] of odd.entries()) {
      assert.equal(warm(cache, key), value);
      cache.invalidate(key);
      assert.equal(cache.get(key), undefined);
    }
    assert.equal(cache.size, 1);
  });

  it("keeps odd tags apart", () => {
    const cache = new Cache();
    for (const [index, tag] of odd.entries()) cache.put(`k${index}`, 1, { tags: [tag] });
    for (const [index, tag] of odd.entries()) {
      assert.ok(cache.has(`k${index}`));
      cache.invalidate({ tags: new Set([tag]) });
      assert.equal(cache.size, odd.length - index - 1);
    }
  });

  const isHit = (dependency, change) => {
    const cache = new Cache();
    cache.put("key", 1, { tags: [dependency] });
    cache.invalidate({ tags: [change] });
    return !cache.has("key");
  };

  it("merges the spellings of a row, and no two rows", () => {
    assert.ok(isHit(row("item", 10003n), row("public.Item", "10003.00")));
    assert.ok(isHit(row("item", 2n ** 70n), row("item", "1180591620717411303424")));
    assert.ok(isHit(row("line", [7, "a"]), row("line", 7, "A")));
    assert.ok(isHit(row("blob", Buffer.of(10, 255)), row("blob", "0aff")));
    assert.ok(!isHit(row("item", 2n ** 53n), row("item", 2n ** 53n + 1n)));
    assert.ok(!isHit(row("line", "a\0Sb"), row("line", "a", "b")));
  });

  it("widens a key that names no row for certain", () => {
    for (const part of [2 ** 53, 1.5, Number.NaN, Infinity, new Date(0), null]) {
      assert.ok(isHit(row("item", part), row("item", 1)), String(part));
    }
  });

  it("shows a tag as its call", () => {
    assert.equal(`${row("line", 7, "a")} ${table("item")}`, 'row("line", 7, "a") table("item")');
  });
});

it("stores undefined and null like any value", async () => {
  const cache = new Cache();
  cache.put("null", null);
  await cache.getOrLoad("undefined", () => undefined);
  assert.equal(warm(cache, "null"), null);
  assert.ok(cache.has("undefined"));
  assert.equal(await cache.getOrLoad("undefined", assert.fail), undefined);
});

it("keeps within its weight", () => {
  const cache = new Cache({ maxWeight: 10, weigher: (_, text) => text.length });
  for (const key of "abcdef") cache.put(key, "xxx");
  cache.put("huge", "x".repeat(11));
  assert.deepEqual([cache.size, cache.has("huge")], [3, false]);
});

describe("predicates", () => {
  const explode = () => {
    throw new SyntaxError("boom");
  };

  it("clears the cache and rethrows", () => {
    const cache = new Cache();
    cache.put("key", 1);
    assert.throws(() => cache.invalidateWhere(explode), SyntaxError);
    assert.equal(cache.size, 0);
    cache.put("key", 2);
    assert.throws(() => cache.invalidateWhere(async () => false), /must not be asynchronous/);
  });

  it("warns, and does not fail a commit", async () => {
    const cache = new Cache();
    cache.put("key", 1);
    const transaction = cache.begin();
    transaction.invalidateWhere(explode);
    transaction.commit();
    assert.equal(cache.size, 0);
    assert.equal((await once(process, "warning"))[0].code, "UNSTALE_PREDICATE");
  });

  it("may use the cache", () => {
    const cache = new Cache();
    for (let id = 0; id < 3000; id++) cache.put(`k${id}`, id);
    cache.invalidateWhere((key, id) => {
      assert.equal(key, `k${id}`);
      cache.invalidate(`k${id ^ 1}`);
      cache.put(`new${id}`, -1);
      return cache.get(key) !== undefined;
    });
    assert.equal(cache.size, 0);
  });
});

describe("bad input", () => {
  const cache = new Cache();
  cache.put("key", 1);
  const cases = [
    [() => cache.get(1), TypeError, /key must be a string, not number/],
    [() => cache.get(row("item", 1)), TypeError, /tags, not keys/],
    [() => cache.put("key", 2, { tags: "sale" }), TypeError, /even for one/],
    [() => cache.put("key", 2, { tags: row("item", 1) }), TypeError, /even for one/],
    [() => cache.put("key", 2, { tags: [1] }), TypeError, /a tag must be/],
    [() => cache.put("key", 2, { ttl: 5 }), TypeError, /no option "ttl".*ttlMs/],
    [() => cache.put("key", 2, 5), TypeError, /options must be an object/],
    [() => cache.put("key", 2, { ttlMs: "5" }), TypeError, /milliseconds/],
    [() => cache.put("key", 2, { ttlMs: Number.NaN }), RangeError, /zero or more/],
    [() => cache.put("k".repeat(70_000), 2), LimitError, /70000 bytes/],
    [() => cache.fill("key", 2, {}), TypeError, /ticket/],
    [() => cache.invalidate(), TypeError, /a key or/],
    [() => cache.invalidate(["key"]), TypeError, /a key or/],
    [() => cache.invalidate(row("item", 1)), TypeError, /tags, not keys/],
    [() => cache.invalidate({ key: "key" }), TypeError, /no option "key"/],
    [() => cache.invalidate({ keys: "key" }), TypeError, /even for one/],
    [() => cache.getOrLoad("key", 1), TypeError, /loader must be a function/],
    [() => cache.getOrLoad("key", () => 1, { signal: {} }), TypeError, /AbortSignal/],
    [() => cache.transaction(() => {}), TypeError, /follows the database/],
    [() => cache.transaction({}, () => {}), TypeError, /needs a pg Pool/],
    [() => cache.transaction(undefined, () => {}), TypeError, /needs a pg Pool/],
    [() => cache.transaction({ transaction() {} }, () => {}), TypeError, /did not call/],
    [() => cache.begin({ readOnly: 1 }), TypeError, /boolean/],
    [() => cache.begin().join({}), TypeError, /takes a Cache/],
    [() => cache.sync(5), TypeError, /timeoutMs/],
    [() => row("item"), TypeError, /needs the primary key/],
    [() => row("item", undefined), TypeError, /not undefined/],
    [() => table(" "), RangeError, /empty/],
    [() => new Cache({ maxEntries: 1.5 }), RangeError, /whole number/],
    [() => new Cache({ maxWeight: 5 }), TypeError, /go together/],
    [() => new Cache({ maxWeight: 5, weigher: () => -1 }).put("a", 1), RangeError, /a weight/],
    [() => new Cache({ feed: Promise.resolve() }), TypeError, /await.*not Promise/],
    [() => new PostgresFeed("postgresql://"), TypeError, /PostgresFeed.connect/],
    [() => PostgresFeed.connect("postgresql://", { tables: "item" }), TypeError, /even for one/],
  ];
  for (const [call, Class, message] of cases) {
    it(String(call).slice(6), async () => {
      const error = await (async () => call())().then(assert.fail, (thrown) => thrown);
      assert.ok(error instanceof Class, error);
      assert.match(error.message, message);
      assert.match(error.code, error instanceof UnstaleError ? /^UNSTALE_/ : /^ERR_/);
      assert.equal(cache.get("key"), 1);
    });
  }
});
