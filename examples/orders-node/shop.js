// The part that uses the cache.

import { row } from "unstale";

export const TABLE = "unstale_demo_item";

export async function createTable(pool) {
  await pool.query(`
    create table if not exists ${TABLE} (id int primary key, cents int not null);
    insert into ${TABLE} select generate_series(10001, 10020), 1499 on conflict do nothing`);
}

export function openShop(pool, cache) {
  const tags = (id) => [row(TABLE, id)];

  // An item that does not exist is cached too, until it is inserted.
  async function loadPrice(id) {
    const { rows } = await pool.query(`select cents from ${TABLE} where id = $1`, [id]);
    return rows[0]?.cents;
  }
  const price = cache.cached("price", loadPrice, { tags });

  // It needs no tags: it inherits those of each price that it reads.
  const total = cache.cached("total", async (ids) => {
    const prices = await Promise.all(ids.map((id) => price(id)));
    return prices.includes(undefined) ? undefined : prices.reduce((sum, cents) => sum + cents, 0);
  });

  const setPrice = (id, cents) =>
    cache.transaction(pool, async (client) => {
      const result = await client.query(`update ${TABLE} set cents = $1 where id = $2`, [
        cents,
        id,
      ]);
      cache.invalidate({ tags: tags(id) });
      return result.rowCount > 0 ? cents : undefined;
    });

  return { price, total, setPrice };
}
