// Commits in each of Node's ways, for test_node.py: `node-writer.mjs REDIS_URL DATABASE_URL`.

import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { Cache, FeedError, RedisFeed, row } from "unstale";

const require = createRequire(new URL("../../bindings/node/tests/", import.meta.url));
const [redisUrl, connectionString] = process.argv.slice(2);
await assert.rejects(RedisFeed.connect(`${redisUrl}/99`), FeedError);
await assert.rejects(RedisFeed.connect(redisUrl, { maxLagMs: 1 }), RangeError);
const cache = new Cache({ feed: await RedisFeed.connect(redisUrl) });

const pool = new (require("pg").Pool)({ connectionString, allowExitOnIdle: true });
await cache.transaction(pool, async () => cache.put("pg", 1));

const database = new (require("better-sqlite3"))(":memory:");
const committed = cache.transaction(database, () => cache.invalidate("sqlite"));
assert.equal(database.inTransaction, false, "a synchronous block ends before any other task runs");
await committed;

cache.invalidate({ tags: [row("Item", 7n)] });

const transaction = cache.begin();
transaction.invalidate("prepared");
await transaction.prepare();
process.kill(process.pid, "SIGKILL");
