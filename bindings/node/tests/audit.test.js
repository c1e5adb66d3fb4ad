// `verify` finds what is wrong and nothing else, and `explain` describes entries.

import assert from "node:assert/strict";
import { describe, it } from "node:test";
import Sqlite from "better-sqlite3";
import pg from "pg";
import { Cache, dependsOn, PostgresFeed, row, table } from "../dist/index.mjs";
import { ManualClock, permittedHits } from "../dist/testing.js";
import { gate, turn, usePostgres } from "./support.js";

function openShop(test) {
  const db = new Sqlite(":memory:");
  db.exec("create table item (id primary key, cents); insert into item values (1, 1499)");
  const warnings = test.mock.method(process, "emitWarning", () => {});
  return {
    db,
    select: () => db.prepare("select cents from item").pluck().get(),
    warnings: () => warnings.mock.calls.map((call) => call.arguments),
  };
}

async function mismatchesBetween(cached, fresh, options) {
  const cache = new Cache({ verify: 1, ...options });
  cache.put("key", cached);
  await cache.getOrLoad("key", () => fresh);
  return cache.stats().mismatches;
}

describe("explain", () => {
  it("gives tags, age and origin", async () => {
    const clock = new ManualClock();
    const { cache } = clock.open();
    await cache.transaction(null, () => {
      cache.put("price", 1, { tags: [row("Shop.Item", 1, "a")], ttlMs: 60 });
    });
    const total = cache.cached("total", () => {
      dependsOn("orders", table("order"));
      return cache.get("price");
    });
    await total(7);
    clock.advance(15);
    const { tags, ...rest } = total.explain(7);
    assert.deepEqual(tags.map(String).sort(), [
      "orders",
      'row("item", "1", "a")',
      'table("order")',
    ]);
    assert.deepEqual(rest, {
      key: "total(7)",
      reads: ["price"],
      ageMs: 15,
      expiresInMs: 45,
      origin: "load",
    });
    assert.equal(cache.explain("price").origin, "commit");
    cache.invalidate({ tags: cache.explain("price").tags });
    assert.deepEqual([cache.explain("price"), total.explain(7)], [undefined, undefined]);
  });

  it("gives back any text as it came", () => {
    const cache = new Cache();
    for (const text of ["\0", "\0\0é", "a\ud800", "\udfff\ud7ff😀%"]) {
      cache.put(text, 1, { tags: [text] });
      const { key, tags, expiresInMs, origin } = cache.explain(text);
      assert.deepEqual([key, tags, expiresInMs, origin], [text, [text], null, "put"]);
    }
  });
});

describe("verify", () => {
  const server = usePostgres();

  it("finds a dependency left out, and shows no value", async (test) => {
    const { db, select, warnings } = openShop(test);
    const cache = new Cache({ verify: 1, name: "shop" });
    const tagged = () => cache.getOrLoad("tagged", select, { tags: [row("item", 1)] });
    const mistagged = cache.cached("mistagged", select, { tags: [row("part", 1), "sale"] });
    const read = async () => [await tagged(), await mistagged(1)];

    assert.deepEqual([await read(), await read()].flat(), Array(4).fill(1499));
    await cache.transaction(db, () => {
      db.exec("update item set cents = 2099");
      cache.invalidate({ tags: [row("item", 1)] });
    });
    assert.deepEqual([await read(), await read()].flat(), [2099, 1499, 2099, 2099]);
    assert.equal(cache.stats().mismatches, 1);
    const [[message, { code }], ...others] = warnings();
    assert.deepEqual([code, others], ["UNSTALE_MISMATCH", []]);
    assert.match(message, /"shop".*"mistagged\(1\)".*\["sale", row\("part", "1"\)\]/);
    assert.doesNotMatch(message, /1499|2099/);
  });

  it("accepts a commit that races the loader", async () => {
    const cache = new Cache({ verify: 1 });
    for (const isOver of [false, true]) {
      cache.put("key", 1, { tags: ["sale"] });
      const loaded = gate();
      const read = cache.getOrLoad("key", () => loaded);
      const transaction = cache.begin();
      transaction.invalidate({ tags: ["sale"] });
      transaction.prepare();
      if (isOver) transaction.commit();
      loaded.open(2);
      assert.deepEqual([await read, cache.stats().mismatches], [1, 0]);
      if (!isOver) transaction.commit();
    }
  });

  for (const isExplained of [true, false]) {
    it(`waits for a feed that ${isExplained ? "explains" : "does not explain"} it`, async (test) => {
      test.mock.method(process, "emitWarning", () => {});
      const clock = new ManualClock();
      const { cache, feeds } = clock.open({ verify: 1 }, [5000]);
      feeds[0].renew();
      cache.put("key", 1, { tags: [row("item", 1)] });
      await cache.getOrLoad("key", () => 2);
      clock.advance(4999);
      feeds[0].renew();
      assert.deepEqual([cache.stats().mismatches, cache.has("key")], [0, true]);
      if (isExplained) feeds[0].apply([row("item", 1)]);
      clock.advance(1);
      feeds[0].renew();
      assert.deepEqual([cache.stats().mismatches, cache.has("key")], [isExplained ? 0 : 1, false]);
    });
  }

  it("does not believe another task's uncommitted rows on a shared connection", async (test) => {
    const { db, select, warnings } = openShop(test);
    const cache = new Cache({ verify: 1 });
    await cache.getOrLoad("price", select);
    const held = gate();
    const undone = cache.transaction(db, async () => {
      db.exec("update item set cents = 1");
      assert.equal(await cache.getOrLoad("price", select), 1499);
      await held;
    });
    await turn();
    assert.deepEqual([select(), await cache.getOrLoad("price", select)], [1, 1499]);
    held.fail(new Error("undo"));
    await assert.rejects(undone, /undo/);
    assert.deepEqual(warnings(), []);
  });

  it("raises no false alarm under concurrent writes", async (test) => {
    const warnings = test.mock.method(process, "emitWarning", () => {});
    await server.psql(`create table item (id int primary key, cents int);
      insert into item values (0, 0), (1, 0), (2, 0)`);
    const pool = new pg.Pool({ connectionString: server.url });
    const feed = await PostgresFeed.connect(server.url, { tables: ["item"], maxLagMs: 600_000 });
    test.after(() => Promise.all([pool.end(), feed.close()]));
    const cache = new Cache({ feed, verify: 1 });
    const sync = () => cache.sync({ timeoutMs: 60_000 });
    let differences = 0;

    async function read(id, tags) {
      let loaded;
      const load = async () => {
        loaded = (await pool.query("select cents from item where id = $1", [id])).rows[0].cents;
        return loaded;
      };
      const served = await cache.getOrLoad(`${id} ${tags}`, load, { tags });
      differences += loaded !== undefined && loaded !== served;
      await turn();
    }
    const raise = (db, id) => db.query("update item set cents = cents + 1 where id = $1", [id]);
    // This one reaches the cache through the feed, after the readers can see it.
    const undeclared = (id) => raise(pool, id);
    const declared = (id) =>
      cache.transaction(pool, async (client) => {
        await raise(client, id);
        cache.invalidate({ tags: [row("item", id)] });
      });

    let isWriting = true;
    const readers = [0, 1, 2, 0].map(async (id) => {
      while (isWriting) await read(id, [row("item", id)]);
    });
    const writers = [declared, undeclared].map(async (write) => {
      for (let round = 0; round < 200 || differences < 20; round++) {
        assert.ok(round < 20_000, "the writes never raced an audit");
        await write(round % 3);
        await sync();
      }
    });
    await Promise.all(writers).finally(() => {
      isWriting = false;
    });
    await Promise.all([...readers, sync()]);
    test.diagnostic(`${differences} differences, all explained`);
    assert.deepEqual([cache.stats().mismatches, warnings.mock.callCount()], [0, 0]);

    await read(0, []);
    await undeclared(0);
    await read(0, []);
    await sync();
    assert.equal(cache.stats().mismatches, 1);
  });

  it("compares by content", async (test) => {
    test.mock.method(process, "emitWarning", () => {});
    class Money {
      constructor(cents) {
        this.cents = cents;
      }
    }
    const makers = [
      (n) => ({ list: [Number.NaN, n], when: new Date(Number.NaN), show: () => n }),
      (n) => new Map([[new Money(n), new Set([n])]]),
      (n) => Buffer.concat([Buffer.alloc(500), Buffer.of(n)]),
      (n) => new Date(n),
      (n) => [undefined, null][n],
    ];
    for (const copy of [true, false]) {
      for (const make of makers) {
        assert.equal(await mismatchesBetween(make(0), make(0), { copy }), 0);
        assert.equal(await mismatchesBetween(make(0), make(1), { copy }), 1);
      }
    }
  });

  it("serves the hit when the loader fails, and ends when its caller aborts", async () => {
    const cache = new Cache({ verify: 1 });
    cache.put("key", 1);
    assert.equal(await cache.getOrLoad("key", () => assert.fail("down")), 1);
    const controller = new AbortController();
    const read = cache.getOrLoad("key", gate, { signal: controller.signal });
    controller.abort(new Error("gone"));
    await assert.rejects(read, /gone/);
    assert.equal(cache.stats().mismatches, 0);
  });

  it("does not audit the hits of an audited loader", async () => {
    const calls = [];
    const total = new Cache({ verify: 1 }).cached("total", async (n) => {
      calls.push(n);
      return n && (await total(n - 1)) + n;
    });
    assert.deepEqual([await total(3), await total(3), calls], [6, 6, [3, 2, 1, 0, 3]]);
  });

  it("samples the given share, and leaves the other hits in JavaScript", async () => {
    // Nine standard deviations either way.
    for (const [verify, least, most] of [
      [0, 0, 0],
      [0.1, 1600, 2400],
    ]) {
      const cache = new Cache({ verify });
      cache.put("key", 1);
      cache.get("key");
      let audits = 0;
      const load = () => Math.sign(++audits);
      for (let hit = 0; hit < 20_000; hit++) await cache.getOrLoad("key", load);
      assert.ok(least <= audits && audits <= most, `${audits} audits`);
      assert.equal(permittedHits(cache), 20_000 - audits);
    }
  });

  it("must be a share", () => {
    assert.throws(() => new Cache({ verify: true }), /verify must be a number from 0 to 1/);
    for (const verify of [-1, 2, Number.NaN])
      assert.throws(() => new Cache({ verify }), RangeError);
  });
});
