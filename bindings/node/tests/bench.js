// The Node package beside lru-cache and BentoCache. It needs --expose-gc.
//
// The contenders take turns within each round, so that a noisy moment hits them all.

import assert from "node:assert/strict";
import { once } from "node:events";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { BentoCache, bentostore } from "bentocache";
import { memoryDriver } from "bentocache/drivers/memory";
import { LRUCache } from "lru-cache";
import pg from "pg";
import { Cache, PostgresFeed, row } from "../dist/index.mjs";
import { permittedHits } from "../dist/testing.js";
import { gate, startPostgres, turn } from "./support.js";

const CAPACITY = 10_000;
const KEYS = Array.from({ length: 1000 }, (_, id) => `item:${id}`);
const ROUNDS = 15;
const AsyncFunction = (async () => {}).constructor;
let loops = 0;

/** Compiles a loop for one contender, since V8 adapts a call site to what it calls. */
function loop(expression, subject, passes) {
  const Compiler = expression.includes("await") ? AsyncFunction : Function;
  const run = new Compiler(
    "{ subject, keys, row, load, state }",
    `let sum = 0; // Loop ${loops++}, so that V8 shares no code between equal texts.
    for (let pass = 0; pass < ${passes}; pass++) {
      for (let id = 0; id < keys.length; id++) { const key = keys[id]; sum += ${expression}; }
    }
    return sum;`,
  );
  const scope = { subject, keys: KEYS, row, load: async () => 1, state: { next: 0 } };
  // Every operation gives 1, so a miss where a hit is claimed shows here.
  return async () => {
    assert.equal(await run(scope), passes * KEYS.length, expression);
    return passes * KEYS.length;
  };
}

async function compare(title, contenders) {
  const best = new Map(Object.keys(contenders).map((name) => [name, Infinity]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, run] of Object.entries(contenders)) {
      await turn();
      const start = performance.now();
      const operations = await run();
      best.set(name, Math.min(best.get(name), ((performance.now() - start) * 1e6) / operations));
    }
  }
  console.log(`\nNode: ${title}, best of ${ROUNDS}`);
  const [first] = best.values();
  for (const [name, nanos] of best) {
    const figures = `${nanos.toFixed(1).padStart(9)} ns${(nanos / first).toFixed(2).padStart(8)}x`;
    console.log(`  ${name.padEnd(48)}${figures}`);
  }
}

function filled(options) {
  const cache = new Cache({ maxEntries: CAPACITY, ...options });
  for (const [id, key] of KEYS.entries()) cache.put(key, 1, { tags: [row("item", id)] });
  return cache;
}

function filledPeer(options) {
  const peer = new LRUCache({ max: CAPACITY, fetchMethod: async () => 1, ...options });
  for (const key of KEYS) peer.set(key, 1);
  return peer;
}

const gets = (subject) => loop("subject.get(key)", subject, 1000);

async function hits(url) {
  const feed = await PostgresFeed.connect(url, { tables: ["item"], maxLagMs: 5000 });
  const fenced = filled();
  const prepared = KEYS.map((_, id) => {
    const transaction = fenced.begin();
    transaction.invalidate({ tags: [row("item", -1 - id)] });
    transaction.prepare();
    return transaction;
  });
  await compare("get", {
    "lru-cache": gets(filledPeer()),
    unstale: gets(filled()),
    "unstale, 1,000 unrelated prepared transactions": gets(fenced),
    "unstale, with a lifespan": gets(filled({ ttlMs: 3.6e6 })),
    "unstale, with a feed": gets(filled({ feed })),
  });
  const dated = new Cache();
  for (const [id, key] of KEYS.entries()) dated.put(key, { id, cents: 1, changed: new Date() });
  await compare("get of a row with a Date, which is copied for each reader", {
    structuredClone: loop("structuredClone(subject).cents", dated.get(KEYS[0]), 10),
    unstale: loop("subject.get(key).cents", dated, 10),
  });
  for (const transaction of prepared) transaction.rollback();

  const writer = new Worker(new URL(import.meta.url), { workerData: url });
  await once(writer, "message");
  const [cache, start] = [filled({ feed }), performance.now()];
  await compare("get while the feed applies unrelated commits", {
    "lru-cache": gets(filledPeer()),
    unstale: gets(cache),
  });
  writer.postMessage("stop");
  const [commits] = await once(writer, "message");
  const rate = Math.round((commits * 1000) / (performance.now() - start));
  const share = (100 * permittedHits(cache)) / cache.stats().hits;
  console.log(
    `  ${rate} commits of 10 rows a second; ${share.toFixed(2)}% of hits stayed in JavaScript`,
  );
  feed.close();
}

async function writeUnrelatedRows(url) {
  const client = new pg.Client(url);
  await client.connect();
  let commits = 0;
  let isStopped = false;
  parentPort.once("message", () => {
    isStopped = true;
  });
  parentPort.postMessage("ready");
  while (!isStopped) {
    await client.query("insert into item select $1::int * 10 + generate_series(1000, 1009)", [
      commits++,
    ]);
  }
  parentPort.postMessage(commits);
  await client.end();
}

async function awaitedHits() {
  const store = bentostore().useL1Layer(memoryDriver({ maxItems: CAPACITY }));
  const bento = new BentoCache({ default: "memory", stores: { memory: store } });
  await compare("an awaited hit", {
    "lru-cache fetch": loop("await subject.fetch(key)", filledPeer(), 100),
    "unstale getOrLoad": loop("await subject.getOrLoad(key, load)", filled(), 100),
    "unstale getOrLoad, making a row tag each time": loop(
      'await subject.getOrLoad(key, load, { tags: [row("item", id)] })',
      filled(),
      100,
    ),
    "unstale cached function": loop(
      "await subject(id)",
      new Cache().cached("one", () => 1),
      100,
    ),
    "BentoCache getOrSet": loop(
      'await subject.getOrSet({ key, factory: load, ttl: "1h" })',
      bento,
      5,
    ),
  });
}

/** As in a busy server, where every call has to ask AsyncLocalStorage where it is. */
async function hitsBesideALoad() {
  const [cache, finished] = [filled(), gate()];
  const load = cache.getOrLoad("slow", () => finished);
  await compare("get while another task's load is under way", {
    "lru-cache": gets(filledPeer()),
    unstale: gets(cache),
  });
  await compare("an awaited hit while another task's load is under way", {
    "lru-cache fetch": loop("await subject.fetch(key)", filledPeer(), 100),
    "unstale getOrLoad": loop("await subject.getOrLoad(key, load)", cache, 100),
  });
  finished.open();
  await load;
}

async function writes() {
  const fresh = '"new:" + state.next++';
  const tagged = '{ tags: [row("item", state.next)] }';
  await compare("a put that evicts", {
    "lru-cache set": loop(`(subject.set(${fresh}, 1), 1)`, filledPeer(), 20),
    unstale: loop(`(subject.put(${fresh}, 1), 1)`, filled(), 20),
    "unstale, with a row tag": loop(`(subject.put(${fresh}, 1, ${tagged}), 1)`, filled(), 20),
    "unstale, an object of three fields": loop(
      `(subject.put(${fresh}, { id, key, cents: 1 }), 1)`,
      filled(),
      20,
    ),
  });
  await compare("a get that misses", {
    "lru-cache": loop("subject.get(key) ?? 1", new LRUCache({ max: CAPACITY }), 100),
    unstale: loop("subject.get(key) ?? 1", new Cache(), 100),
  });
  await compare("an awaited miss that loads and evicts", {
    "lru-cache fetch": loop(`await subject.fetch(${fresh})`, filledPeer(), 20),
    "unstale getOrLoad": loop(`await subject.getOrLoad(${fresh}, load, ${tagged})`, filled(), 20),
  });
}

function heap() {
  console.log("\nNode: memory over ten million tagged puts, in one turn of the event loop");
  const cache = filled();
  for (let id = 1; id <= 10_000_000; id++) {
    cache.put(`new:${id}`, id, { tags: [row("item", id)] });
    if (id !== 1_000_000 && id % 5_000_000 !== 0) continue;
    globalThis.gc();
    const [used, resident] = ["heapUsed", "rss"].map((name) =>
      (process.memoryUsage()[name] / 2 ** 20).toFixed(1),
    );
    console.log(`  after ${id / 1e6} million: ${used} MiB of heap, ${resident} MiB resident`);
  }
}

if (isMainThread) {
  const server = startPostgres();
  try {
    await server.psql("create table item (id int primary key)");
    await hits(server.url);
  } finally {
    server.stop();
  }
  await awaitedHits();
  await hitsBesideALoad();
  await writes();
  heap();
} else {
  await writeUnrelatedRows(workerData);
}
