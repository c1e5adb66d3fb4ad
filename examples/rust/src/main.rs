//! A shop caches its prices, and the cache follows each SQLite commit and rollback.

use rusqlite::Connection;
use unstale::{Cache, row};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const ITEM: i64 = 10003;

struct Shop {
    database: Connection,
    prices: Cache<i64>,
}

impl Shop {
    fn open() -> Result<Self> {
        let database = Connection::open_in_memory()?;
        database.execute_batch(
            "create table item (id integer primary key, cents integer not null check (cents > 0));
             insert into item values (10003, 1499);",
        )?;
        Ok(Self { database, prices: Cache::new(10_000) })
    }

    fn price(&self, id: i64) -> Result<i64> {
        self.prices.get_or_load(&format!("price:{id}"), [row("item", id)], || {
            let query = "select cents from item where id = ?";
            Ok(self.database.query_row(query, [id], |item| item.get(0))?)
        })
    }

    /// Sets all the prices or none: an early return drops both transactions, which rolls them back.
    fn set_prices(&mut self, prices: &[(i64, i64)]) -> Result<()> {
        let cached = self.prices.begin();
        let stored = self.database.transaction()?;
        for &(id, cents) in prices {
            if stored.execute("update item set cents = ? where id = ?", [cents, id])? == 0 {
                return Err(format!("there is no item {id}").into());
            }
            cached.invalidate_tags([row("item", id)])?;
            cached.put(&format!("price:{id}"), cents, [row("item", id)])?;
        }
        cached.prepare(None)?;
        // If this fails, dropping the prepared transaction keeps its rows uncached for a while.
        stored.commit()?;
        Ok(cached.commit()?)
    }
}

fn main() -> Result<()> {
    let mut shop = Shop::open()?;
    println!("at first: {}", shop.price(ITEM)?);

    shop.set_prices(&[(ITEM, 2099)])?;
    println!("after a commit: {}", shop.price(ITEM)?);

    if let Err(error) = shop.set_prices(&[(ITEM, 1), (404, 1)]) {
        println!("rolled back: {error}");
    }
    println!("after the rollback: {}", shop.price(ITEM)?);

    let stats = shop.prices.stats();
    println!("loads: {}, hits: {}", stats.loads, stats.hits);
    Ok(())
}
