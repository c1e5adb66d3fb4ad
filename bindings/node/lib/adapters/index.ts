// Recognizes each library by its shape. None is imported, and an adapter loads when first used.

import { wrongType } from "../errors.js";
import type { Adapter } from "./adapter.js";

function hasMethods(value: unknown, ...names: string[]): boolean {
  const methods = value as Record<string, unknown> | undefined;
  return names.every((name) => typeof methods?.[name] === "function");
}

export function isPgClient(value: unknown): value is import("./pg-probe.js").Client {
  return hasMethods(value, "query", "connect", "getTypeParser");
}

export function isSqlite(value: unknown): value is import("./sqlite.js").Database {
  return hasMethods(value, "prepare", "exec", "pragma") && "inTransaction" in (value as object);
}

function isPgPool(value: unknown): value is import("./pg.js").Pool {
  return hasMethods(value, "query", "connect") && "totalCount" in (value as object);
}

export const load = {
  pg: () => require("./pg.js") as typeof import("./pg.js"),
  pgProbe: () => require("./pg-probe.js") as typeof import("./pg-probe.js"),
  sqlite: () => require("./sqlite.js") as typeof import("./sqlite.js"),
  library: () => require("./library.js") as typeof import("./library.js"),
};

export function adapterFor(database: unknown): Adapter {
  if (isPgPool(database)) return new (load.pg().PoolAdapter)(database);
  if (isPgClient(database)) return new (load.pg().ClientAdapter)(database);
  if (isSqlite(database)) return new (load.sqlite().SqliteAdapter)(database);
  if (hasMethods(database, "transaction")) {
    return new (load.library().LibraryAdapter)(database as import("./library.js").Library);
  }
  throw wrongType(
    "transaction() needs a pg Pool or Client, a better-sqlite3 Database, null, or an object " +
      "with a transaction(callback) method, as Knex and Drizzle have",
    database,
  );
}
