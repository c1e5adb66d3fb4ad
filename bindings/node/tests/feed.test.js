import assert from "node:assert/strict";
import { on } from "node:events";
import { afterEach, beforeEach, describe, it } from "node:test";
import { Cache, FeedError, PostgresFeed, row, UnknownTableError } from "../dist/index.mjs";
import { permittedHits } from "../dist/testing.js";
import { LIBRARIES } from "./databases.js";
import { runScript, usePostgres, warm } from "./support.js";

/** So long that a loaded machine cannot let the lease lapse. */
const OPTIONS = { tables: ["item"], maxLagMs: 600_000 };
const PATIENT = { timeoutMs: 60_000 };

describe("PostgresFeed", () => {
  const server = usePostgres();
  let cache, feed, shop;
  beforeEach(async () => {
    shop = await LIBRARIES["pg Client"](server);
    feed = await PostgresFeed.connect(server.url, OPTIONS);
    cache = new Cache({ feed });
    await cache.sync(PATIENT);
    for (const id of [1, 2]) {
      cache.put(`price:${id}`, 100, { tags: [row("item", id)] });
      warm(cache, `price:${id}`);
    }
  });
  afterEach(() => Promise.all([feed.close(), shop.close()]));

  it("has applied an outside write once sync resolves, for any number of callers", async () => {
    await server.psql("update item set cents = 200 where id = 1");
    await Promise.all(Array.from({ length: 100 }, () => cache.sync(PATIENT)));
    assert.deepEqual([cache.get("price:1"), cache.get("price:2")], [undefined, 100]);
    assert.ok(feed.healthy && cache.stats().feedLagMs >= 0);
  });

  it("stops a hit while the event loop is busy", () => {
    const spin = (isDone) => {
      for (let reads = 0; reads < 2e9; reads++)
        if (isDone(cache.get("price:1"), reads)) return true;
      return false;
    };
    spin((_, reads) => reads === 1_000_000);
    assert.ok(permittedHits(cache) > 900_000);
    server.psqlNow("update item set cents = 200 where id = 1");
    assert.ok(spin((value) => value === undefined));
    assert.equal(cache.stats().bypassed, 0);
  });

  for (const library of ["pg Pool", "Knex on Postgres", "Drizzle on Postgres"]) {
    it(`spares a put through ${library} from its own echo`, async (test) => {
      const own = await LIBRARIES[library](server, { isReset: false });
      test.after(own.close);
      await cache.transaction(own.database, async (connection) => {
        await own.query(connection, "update item set cents = 200");
        cache.put("price:1", 200, { tags: [row("item", 1)] });
      });
      await cache.sync(PATIENT);
      assert.deepEqual([cache.get("price:1"), cache.get("price:2")], [200, undefined]);
      assert.equal(cache.stats().ownSkips, 1);
    });
  }

  it("stops hits the moment it is closed", async () => {
    feed.close();
    assert.deepEqual([cache.get("price:1"), feed.healthy], [undefined, false]);
    await assert.rejects(cache.sync(), { name: "FeedError", message: /is closed/ });
  });

  it("refuses tags that it would never invalidate", async () => {
    assert.throws(() => cache.put("key", 1, { tags: [row("other", 1)] }), UnknownTableError);
    await assert.rejects(
      cache.getOrLoad("key", () => cache.dependsOn(row("item", 1, 2))),
      UnknownTableError,
    );
  });

  it("rejects what retrying cannot mend, and shows no password", async () => {
    const url = server.url.replace("@", ":hunter2@");
    const error = await PostgresFeed.connect(url, { tables: ["missing"] }).catch((each) => each);
    assert.ok(error instanceof FeedError);
    assert.match(error.message, /missing/);
    assert.doesNotMatch(error.stack, /hunter2/);
    await assert.rejects(PostgresFeed.connect(url, { ...OPTIONS, maxLagMs: 1 }), /maxLagMs/);
  });

  it("keeps no process alive", async () => {
    const { stdout } = await runScript(`
      import { Cache, PostgresFeed } from "unstale";
      globalThis.cache = new Cache({ feed: await PostgresFeed.connect("${server.url}", { tables: ["item"] }) });
      await cache.sync({ timeoutMs: 60_000 });
      console.log("synced");`);
    assert.equal(stdout, "synced\n");
  });

  it("works in workers, which may end at any point", async () => {
    const { stdout } = await runScript(`
      import { once } from "node:events";
      import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
      if (isMainThread) {
        for (const point of ["connect", "sync", "transaction", "predicate", "exit"]) {
          const worker = new Worker(new URL(import.meta.url), { workerData: point });
          await once(worker, point === "exit" ? "exit" : "message");
          await worker.terminate();
        }
        console.log("alive");
      } else {
        const { Cache, PostgresFeed } = await import("unstale");
        const { default: pg } = await import("pg");
        const reach = (point) => {
          if (point !== workerData) return;
          parentPort.postMessage(point);
          for (;;);
        };
        const connecting = PostgresFeed.connect("${server.url}", ${JSON.stringify(OPTIONS)});
        reach("connect");
        const cache = new Cache({ feed: await connecting });
        const synced = cache.sync({ timeoutMs: 60_000 });
        reach("sync");
        await synced;
        cache.put("key", 1);
        cache.invalidateWhere(() => reach("predicate"));
        const prepared = cache.begin();
        prepared.invalidateWhere(() => true);
        prepared.prepare();
        await cache.transaction(new pg.Pool({ connectionString: "${server.url}" }), async (client) => {
          await client.query("update item set cents = 200");
          cache.put("key", 2);
          reach("transaction");
          process.exit();
        });
      }`);
    assert.equal(stdout, "alive\n");
    assert.equal(await shop.committed(), 100);
  });

  it("warns and bypasses while the server is down, then clears", async () => {
    await shop.close();
    const warnings = on(process, "warning");
    const keepAlive = setInterval(() => {}, 1000);
    server.control("stop", "-m", "immediate");
    for await (const [warning] of warnings) if (/bypass/.test(warning.message)) break;
    clearInterval(keepAlive);
    assert.equal(cache.get("price:1"), undefined);
    await assert.rejects(cache.sync({ timeoutMs: 10 }), /did not catch up/);
    server.control("start");
    await cache.sync(PATIENT);
    assert.ok(cache.size === 0 && cache.stats().gaps > 0);
  });
});
