// The reader of chaos_node.py, in Node: `chaos-node.mjs DATABASE_URL REDIS_URL MAX_LAG`.

import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";
import { Cache, FeedError, RedisFeed, row } from "unstale";

const pg = createRequire(new URL("../../bindings/node/tests/", import.meta.url))("pg");
const [databaseUrl, redisUrl, maxLag] = process.argv.slice(2);
const maxLagMs = Number(maxLag) * 1000;
const pool = new pg.Pool({ connectionString: databaseUrl });
const feed = await RedisFeed.connect(redisUrl, { relay: true, maxLagMs });
const cache = new Cache({ feed, maxEntries: 100 });
const counts = { reads: 0, too_stale: 0, syncs: 0, stale_after_sync: 0 };

const versions = async (sql, ...values) =>
  (await pool.query(sql, values)).rows.map((item) => item.version);
const truth = () => versions("select version from item order by id");
const read = (id) =>
  cache.getOrLoad(
    String(id),
    async () => (await versions("select version from item where id = $1", id))[0],
    { tags: [row("item", id)] },
  );
function readAll() {
  counts.reads += 8;
  return Promise.all([0, 1, 2, 3, 4, 5, 6, 7].map(read));
}
const countBelow = async (floor) =>
  (await readAll()).filter((version, id) => version < floor[id]).length;

async function checkSync(timeoutMs) {
  const floor = await truth();
  await cache.sync({ timeoutMs });
  counts.syncs++;
  counts.stale_after_sync += await countBelow(floor);
}

let requests = 0;
process.stdin.on("data", () => requests++).on("end", () => process.exit());
const seen = [{ floor: [], at: 0 }];
for (let turn = 0; ; turn++) {
  seen.push({ floor: await truth(), at: performance.now() });
  while (seen.length > 1 && seen[1].at < performance.now() - maxLagMs) seen.shift();
  counts.too_stale += await countBelow(seen[0].floor);
  const key = `passing:${turn}`;
  cache.fill(key, key, cache.ticket(), { tags: [key] });
  if (Date.now() % 1000 < 300) {
    await checkSync(50).catch((error) => {
      if (!(error instanceof FeedError)) throw error;
    });
  }
  if (requests > 0) {
    requests--;
    await checkSync(60_000);
    globalThis.gc();
    const { hits, gaps } = cache.stats();
    console.log(JSON.stringify({ ...counts, hits, gaps, versions: await readAll() }));
  }
  await sleep(5);
}
