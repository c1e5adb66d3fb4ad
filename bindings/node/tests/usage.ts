// Compiled by samples.test.js, and never run.

import type Sqlite from "better-sqlite3";
import type { NodePgDatabase } from "drizzle-orm/node-postgres";
import type { Knex } from "knex";
import type { Client, Pool, PoolClient } from "pg";
import { Registry } from "prom-client";
import { Cache, PostgresFeed, row, type Tag } from "unstale";
import * as opentelemetry from "unstale/opentelemetry";
import * as prometheus from "unstale/prometheus";

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<A>(value: A): {
  is<B>(...proof: Same<A, B> extends true ? [] : [never]): void;
};

export async function values(url: string) {
  const cache = new Cache({ feed: await PostgresFeed.connect(url, { tables: ["item"] }) });
  typeOf(cache.get("key")).is<unknown>();
  typeOf(cache.getOrLoad("key", async () => ({ cents: 1 }))).is<Promise<{ cents: number }>>();

  const price = cache.cached("price", async (id: number, _currency?: string) => id * 2, {
    tags: (id) => [row("item", id), "sale"],
  });
  typeOf(price(1)).is<Promise<number>>();
  cache.cached("name", (id: bigint) => `${id}`, { tags: (id: bigint): Tag[] => [row("item", id)] });
  // @ts-expect-error
  price("1");
  // @ts-expect-error
  price.invalidate();

  const prices = new Cache<number>({ maxWeight: 5, weigher: (_, cents) => cents });
  typeOf(prices.get("key")).is<number | undefined>();
  typeOf(cache.begin().join(prices).get("key")).is<number | undefined>();
  // @ts-expect-error
  prices.put("key", "1");
  // @ts-expect-error
  prices.getOrLoad("key", () => "1");
  // @ts-expect-error
  prices.put("key", 1, { tags: "sale" });
  // @ts-expect-error
  prices.get(row("item", 1));
  // @ts-expect-error
  row("item");
}

export function connections(
  cache: Cache,
  pool: Pool,
  client: Client,
  sqlite: Sqlite.Database,
  knex: Knex,
  drizzle: NodePgDatabase,
) {
  typeOf(cache.transaction(pool, async () => "done")).is<Promise<string>>();
  cache.transaction(pool, (pooled) => {
    typeOf(pooled).is<PoolClient>();
    return cache.transaction(pooled, (nested) => typeOf(nested).is<PoolClient>());
  });
  cache.transaction(client, (given) => typeOf(given).is<Client>());
  cache.transaction(sqlite, (given) => typeOf(given).is<Sqlite.Database>());
  cache.transaction(knex, (given) => typeOf(given).is<Knex.Transaction>());
  cache.transaction(drizzle, (given) => typeOf(given.rollback).is<() => never>());
  cache.transaction(null, (given) => typeOf(given).is<null>());
  const wrapper = { transaction: (work: (given: Date) => Promise<unknown>) => work(new Date()) };
  cache.transaction(wrapper, (given) => typeOf(given).is<Date>());
  // @ts-expect-error
  cache.transaction({}, () => {});
  // @ts-expect-error
  cache.transaction(pool, (_, transaction) => transaction.commit());
}

export function monitoring() {
  const prices = new Cache<number>({ verify: 0.01 });
  typeOf(prices.explain("key")?.origin).is<"load" | "put" | "commit" | undefined>();
  prometheus.instrument(prices, new Registry());
  opentelemetry.instrument(prices);
  // @ts-expect-error
  opentelemetry.instrument(prices, new Registry());
}
