// An orders service. It makes one table in the database, which needs wal_level = logical.
//
//   make -C ../.. dist-node && npm install
//   node server.js postgresql://user@host/database
//
//   curl localhost:8080/items/10003
//   curl localhost:8080/total/10003,10004
//   curl localhost:8080/items/10003 -X PUT -d 2099
//   psql ... -c "update unstale_demo_item set cents = 999"     the feed reports this one
//   curl localhost:8080/stats

import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import pg from "pg";
import { Cache, PostgresFeed } from "unstale";
import { createTable, openShop, TABLE } from "./shop.js";

const url = process.argv[2];
if (!url) {
  console.error("Usage: node server.js postgresql://user@host/database");
  process.exit(2);
}

const pool = new pg.Pool({ connectionString: url });
pool.on("error", (error) => console.error(`An idle connection failed: ${error.message}`));
await createTable(pool);
const cache = new Cache({ feed: await PostgresFeed.connect(url, { tables: [TABLE] }) });
const shop = openShop(pool, cache);

const found = (cents) =>
  cents === undefined ? [404, { error: "no such item" }] : [200, { cents }];

async function answer(request) {
  const route = `${request.method} ${request.url}`;
  const ids = (request.url.match(/\d+/g) ?? []).map(Number);
  if (route === "GET /stats") return [200, cache.stats()];
  if (/^GET \/items\/\d{1,9}$/.test(route)) return found(await shop.price(ids[0]));
  if (/^GET \/total\/\d{1,9}(,\d{1,9})*$/.test(route)) return found(await shop.total(ids));
  if (!/^PUT \/items\/\d{1,9}$/.test(route)) return [404, { error: "no such route" }];
  const cents = await text(request);
  if (!/^\d{1,9}$/.test(cents)) return [400, { error: "the body must be a price in cents" }];
  return found(await shop.setPrice(ids[0], Number(cents)));
}

const server = createServer(async (request, response) => {
  const [status, body] = await answer(request).catch((error) => {
    console.error(error);
    return [500, { error: "the request failed" }];
  });
  response.writeHead(status, { "content-type": "application/json" });
  response.end(`${JSON.stringify(body)}\n`);
});
server.listen(process.env.PORT ?? 8080, "127.0.0.1", () => {
  console.log(`Listening on http://127.0.0.1:${server.address().port}`);
});
