// Concurrent requests on a real server, with psql writing too.
//
// A committed price is even and only rises; a transaction that will roll back writes an odd one.

import assert from "node:assert/strict";
import { describe, it } from "node:test";
import pg from "pg";
import { Cache, PostgresFeed, row } from "../dist/index.mjs";
import { permittedHits } from "../dist/testing.js";
import { random, turn, usePostgres } from "./support.js";

const ITEMS = 8;
const UNDO = new Error("undo");

describe("under load", () => {
  const server = usePostgres();

  it("serves no stale and no dirty read", async (test) => {
    await server.psql(`create table item as select generate_series(0, ${ITEMS - 1}) id, 0 cents;
      alter table item add primary key (id)`);
    const pool = new pg.Pool({ connectionString: server.url, max: 20 });
    const feed = await PostgresFeed.connect(server.url, { tables: ["item"], maxLagMs: 60_000 });
    test.after(() => Promise.all([pool.end(), feed.close()]));
    const cache = new Cache({ feed });
    const tags = (id) => [row("item", id)];
    const select = async (id, client = pool) =>
      (await client.query("select cents from item where id = $1", [id])).rows[0].cents;
    const price = (id, client) =>
      cache.getOrLoad(`price:${id}`, () => select(id, client), { tags: tags(id) });
    const doubled = cache.cached("doubled", async (id) => 2 * (await price(id)));

    const known = Array(ITEMS).fill(0);
    const learn = (id, cents) => {
      known[id] = Math.max(known[id], cents);
    };
    const counts = { reads: 0, stale: 0, dirty: 0 };
    const raise = (id, by) =>
      `update item set cents = cents + ${by} where id = ${id} returning cents`;

    async function read(below) {
      const id = below(ITEMS);
      const floor = known[id];
      const inTransaction = () => cache.transaction(pool, (client) => price(id, client));
      const ways = [inTransaction, async () => (await doubled(id)) / 2];
      const cents = await (ways[below(12)] ?? (() => price(id)))();
      counts.reads++;
      counts.stale += cents < floor;
      counts.dirty += cents % 2;
      await turn();
    }

    async function write(below) {
      const [id, isUndone] = [below(ITEMS), below(3) === 0];
      const body = async (client) => {
        const { cents } = (await client.query(raise(id, isUndone ? 1 : 2))).rows[0];
        if (below(2)) cache.put(`price:${id}`, cents, { tags: tags(id) });
        else cache.invalidate({ tags: tags(id) });
        assert.equal(await price(id, client), cents);
        if (isUndone) throw UNDO;
        return cents;
      };
      learn(
        id,
        await cache
          .transaction(pool, body)
          .catch((error) => (error === UNDO ? 0 : Promise.reject(error))),
      );
    }

    async function writeOutside(below) {
      const id = below(ITEMS);
      const cents = Number(await server.psql(raise(id, 2)));
      await cache.sync({ timeoutMs: 60_000 });
      learn(id, cents);
    }

    let isWriting = true;
    const repeat = async (seed, goesOn, action) => {
      const below = random(seed);
      for (let round = 0; goesOn(round); round++) await action(below);
    };
    const readers = Array.from({ length: 12 }, (_, seed) => repeat(seed, () => isWriting, read));
    const writers = [20, 21, 22].map((seed) => repeat(seed, (round) => round < 200, write));
    await Promise.all([...writers, repeat(30, (round) => round < 40, writeOutside)]).finally(() => {
      isWriting = false;
    });
    await Promise.all(readers);

    test.diagnostic(JSON.stringify({ ...counts, ...cache.stats() }));
    assert.deepEqual([counts.stale, counts.dirty], [0, 0]);
    assert.ok(permittedHits(cache) > 100 && cache.stats().ownSkips > 0);
    await cache.sync({ timeoutMs: 60_000 });
    for (const id of known.keys()) assert.equal(await price(id), await select(id));
  });
});
