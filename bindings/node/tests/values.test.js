import assert from "node:assert/strict";
import { it } from "node:test";
import { runInNewContext } from "node:vm";
import { Cache } from "../dist/index.mjs";
import { warm } from "./support.js";

function stored(value, options) {
  const cache = new Cache(options);
  cache.put("key", value);
  return () => warm(cache, "key");
}

it("shares a frozen copy of plain data, and leaves the original alone", () => {
  const original = { lines: [{ quantity: 1 }], bare: Object.create(null) };
  const read = stored(original);
  assert.deepEqual(read(), original);
  original.lines[0].quantity = 2;
  assert.equal(read().lines[0].quantity, 1);
  assert.equal(read(), read());
  assert.throws(() => read().lines.push({}), TypeError);
});

it("gives a loader's caller the same frozen copy as later readers", async () => {
  const [cache, original] = [new Cache(), { cents: 1 }];
  assert.equal(await cache.getOrLoad("key", () => original), cache.get("key"));
  assert.ok(!Object.isFrozen(original));
});

class Money {
  cents = [1];
  doubled() {
    return this.cents[0] * 2;
  }
}
class Rows extends Array {
  count = 7;
}

for (const [make, change] of [
  [() => new Date(5), (date) => date.setTime(6)],
  [() => new Map([[{ id: 1 }, [1]]]), (map) => [...map.values()][0].push(2)],
  [() => new Set([[1]]), (set) => [...set][0].push(2)],
  [() => Buffer.from("abc"), (buffer) => buffer.fill(0)],
  [() => Float64Array.of(1, 2, 3).subarray(1), (floats) => floats.fill(0)],
  [() => new DataView(new ArrayBuffer(2)), (view) => view.setUint8(0, 1)],
  [() => new ArrayBuffer(2), (bytes) => new Uint8Array(bytes).fill(1)],
  [() => /a/gu, (pattern) => pattern.exec("a")],
  [() => new URL("https://example.com/a"), (url) => url.searchParams.set("b", "c")],
  [() => new RangeError("far", { cause: [1] }), (error) => error.cause.push(2)],
  [() => new Money(), (money) => money.cents.push(2)],
  [() => Rows.of([1]), (rows) => rows[0].push(2)],
]) {
  it(`copies a ${make().constructor.name} for each reader`, () => {
    const original = { inner: make() };
    const read = stored(original);
    change(original.inner);
    change(read().inner);
    assert.deepEqual(read(), { inner: make() });
  });
}

it("copies values from another realm", () => {
  const read = stored(runInNewContext("({ list: [new Date(5)] })"));
  read().list[0].setTime(6);
  assert.equal(read().list[0].getTime(), 5);
});

it("keeps cycles, holes, symbols and a field named __proto__", () => {
  const original = JSON.parse('{ "__proto__": { "admin": true } }');
  const list = Object.assign(new Array(3), { 1: 1, extra: {} });
  Object.assign(original, { self: original, list, [Symbol.for("s")]: [1] });
  const copy = stored(original)();
  assert.deepEqual(copy, original);
  assert.equal(copy.self, copy);
  assert.equal(copy.admin, undefined);
  assert.ok(Object.isFrozen(copy[Symbol.for("s")]) && Object.isFrozen(copy.list.extra));
});

it("copies to any depth", () => {
  let chain = null;
  for (let depth = 0; depth < 100_000; depth++) chain = { chain };
  let depth = 0;
  for (let link = stored(chain)(); link; link = link.chain) depth++;
  assert.equal(depth, 100_000);
});

it("refuses what it cannot copy, unless told to share", () => {
  class Secret {
    #cents = 1;
    get cents() {
      return this.#cents;
    }
  }
  const hidden = [new Secret(), new (class extends Secret {})(), Promise.resolve(), new WeakMap()];
  for (const value of [...hidden, new Map().keys(), (function* () {})()]) {
    assert.throws(() => stored({ value }), { name: "TypeError", message: /copy: false/ });
    assert.equal(stored(value, { copy: false })(), value);
    assert.ok(!Object.isFrozen(value));
  }
});
