// Each supported library, behind one shape, on a table `item` with rows 1 and 2 at 100 cents.

import { join } from "node:path";
import Database from "better-sqlite3";
import { sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import knex from "knex";
import pg from "pg";
import { temporaryFolder } from "./support.js";

const SCHEMA = `drop table if exists item; create table item (id int primary key, cents int not null);
  insert into item values (1, 100), (2, 100)`;

async function onPostgres(server, { isReset = true } = {}, connect) {
  const outside = new pg.Client(server.url);
  await outside.connect();
  if (isReset) await outside.query(SCHEMA);
  const { database, query, close } = await connect(server.url);
  return {
    database,
    query: async (connection, text) => (await query(connection, text)).rows,
    committed: async () =>
      (await outside.query("select cents from item where id = 1")).rows[0].cents,
    close: () => Promise.all([outside.end(), close()]),
  };
}

function onSqlite(connect) {
  const filename = join(temporaryFolder(), "shop.db");
  const outside = new Database(filename);
  outside.exec(`pragma journal_mode = wal; ${SCHEMA}`);
  const committed = async () => outside.prepare("select cents from item where id = 1").get().cents;
  return { ...connect(filename), outside, committed };
}

const pgQuery = (client, text) => client.query(text);
const knexQuery = (transaction, text) => transaction.raw(text);

export const LIBRARIES = {
  "pg Pool": (server, options) =>
    onPostgres(server, options, (connectionString) => {
      const database = new pg.Pool({ connectionString });
      return { database, query: pgQuery, close: () => database.end() };
    }),
  "pg Client": (server, options) =>
    onPostgres(server, options, async (url) => {
      const database = new pg.Client(url);
      await database.connect();
      return { database, query: pgQuery, close: () => database.end() };
    }),
  "Knex on Postgres": (server, options) =>
    onPostgres(server, options, (connection) => {
      const database = knex({ client: "pg", connection });
      return { database, query: knexQuery, close: () => database.destroy() };
    }),
  "Drizzle on Postgres": (server, options) =>
    onPostgres(server, options, (url) => {
      const database = drizzle(url);
      const query = (transaction, text) => transaction.execute(sql.raw(text));
      return { database, query, close: () => database.$client.end() };
    }),
  "better-sqlite3": () =>
    onSqlite((filename) => {
      const database = new Database(filename);
      const query = async (connection, text) => {
        const statement = connection.prepare(text);
        return statement.reader ? statement.all() : statement.run();
      };
      return { database, query, close: () => database.close() };
    }),
  "Knex on SQLite": () =>
    onSqlite((filename) => {
      const database = knex({
        client: "better-sqlite3",
        connection: { filename },
        useNullAsDefault: true,
      });
      return { database, query: knexQuery, close: () => database.destroy() };
    }),
};
