// The formats and the broker's faults are tested in Rust.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, it } from "node:test";
import pg from "pg";
import { Cache, DebeziumFeed, FeedError, KafkaFeed, row } from "../dist/index.mjs";
import { ROOT, runScript, usePostgres, warm } from "./support.js";

const UPDATE = { op: "u", source: { table: "item" }, after: { id: 1 } };
const ROWS = { item1: row("item", 1), item2: row("item", 2), customer1: row("customer", 1) };
const PATIENT = { timeoutMs: 60_000 };

function filled(feed, cache = new Cache({ feed })) {
  for (const [key, tag] of Object.entries(ROWS)) {
    cache.put(key, 1, { tags: [tag] });
    warm(cache, key);
  }
  return cache;
}

const kept = (cache) => Object.keys(ROWS).filter((key) => cache.get(key) === 1);

describe("DebeziumFeed", () => {
  const server = usePostgres();

  it("takes bytes, text and parsed JSON", () => {
    const feed = new DebeziumFeed({ settleMs: 0 });
    const bytes = (part) => new TextEncoder().encode(JSON.stringify(part));
    for (const form of [(part) => part, JSON.stringify, bytes, (part) => bytes(part).buffer]) {
      const cache = filled(feed);
      feed.apply(form(UPDATE), form({ id: 1 }));
      assert.deepEqual(kept(cache), ["item2", "customer1"]);
      feed.apply(null, form({ id: 1 }), "shop.public.customer");
      assert.deepEqual(kept(cache), ["item2"]);
    }
  });

  it("widens a key that parsing has rounded, and keeps a bigint exact", () => {
    const feed = new DebeziumFeed({ keys: { item: ["id"] }, settleMs: 0 });
    const cache = filled(feed);
    cache.put("big", 1, { tags: [row("item", 2n ** 53n + 1n)] });
    feed.apply({ ...UPDATE, after: { id: 2n ** 53n + 1n } });
    assert.deepEqual([cache.get("big"), kept(cache).length], [undefined, 3]);
    feed.apply(UPDATE, JSON.parse('{"id": 9007199254740993}'));
    assert.deepEqual(kept(cache), ["customer1"]);
  });

  it("evicts the row of a key that a decoder has made a Date or a Buffer", () => {
    const feed = new DebeziumFeed({ settleMs: 0 });
    const cache = new Cache({ feed });
    const keys = { "2024-02-29": new Date("2024-02-29"), "01ff": Buffer.of(1, 255) };
    for (const [text, id] of Object.entries(keys)) {
      cache.put(text, 1, { tags: [row("item", text)] });
      feed.apply(UPDATE, { id });
      assert.ok(!cache.has(text), text);
    }
  });

  it("throws after invalidating, and stops hits once closed", () => {
    const feed = new DebeziumFeed({ settleMs: 0 });
    const cache = filled(feed);
    assert.throws(() => feed.apply("{", null, "shop.item"), /"item" was invalidated.*too early/);
    assert.deepEqual(kept(cache), ["customer1"]);
    assert.throws(() => feed.apply(Symbol()), FeedError);
    assert.deepEqual(kept(cache), []);
    filled(feed, cache);
    feed.close();
    assert.deepEqual(kept(cache), []);
    assert.throws(() => new DebeziumFeed({ keys: { item: "id" } }), TypeError);
  });

  it("keeps an own put", async (test) => {
    const feed = new DebeziumFeed();
    const [cache, client] = [new Cache({ feed }), new pg.Client(server.url)];
    await client.connect();
    test.after(() => client.end());
    const txId = await cache.transaction(client, async () => {
      cache.put("item1", 1, { tags: [ROWS.item1] });
      return Number((await client.query("select txid_current() as id")).rows[0].id);
    });
    const source = { connector: "postgresql", table: "item", txId };
    feed.apply({ ...UPDATE, source: { ...source, db: "postgres" } }, { id: 1 });
    assert.deepEqual(kept(cache), ["item1"]);
    feed.apply({ ...UPDATE, source: { ...source, db: "other" } }, { id: 1 });
    assert.deepEqual(kept(cache), []);
  });
});

describe("KafkaFeed", () => {
  const script = join(ROOT, "tests/support/kafka");
  let folder, address;
  before(() => {
    [folder, address] = execFileSync(script, ["start"], { encoding: "utf8" }).split("\n");
  });
  after(() => execFileSync(script, ["stop", folder]));

  it("has applied a published event once sync resolves", async () => {
    const options = { topics: ["shop.*"], keys: { item: ["id"] }, maxLagMs: 600_000, settleMs: 0 };
    const feed = await KafkaFeed.connect([address], options);
    const cache = new Cache({ feed });
    await cache.sync(PATIENT);
    filled(feed, cache);
    const input = `create\tshop.item\t1\nsend\tshop.item\t0\tzstd\t\t${JSON.stringify(UPDATE)}\n`;
    execFileSync(script, ["client", folder], { input });
    await cache.sync(PATIENT);
    assert.deepEqual(kept(cache), ["item2", "customer1"]);
    feed.close();
    await assert.rejects(KafkaFeed.connect(address, { topics: ["a b"] }), FeedError);
  });

  it("runs the sample in docs/debezium.md", async () => {
    const page = readFileSync(join(ROOT, "docs/debezium.md"), "utf8");
    const [, sample] = /```js\n(.*?)```/s.exec(page);
    const check = "await cache.sync({ timeoutMs: 60000 }); console.log(read.healthy);";
    const { stdout } = await runScript(sample + check, { env: { BROKERS: address } });
    assert.equal(stdout, "true\n");
  });
});
