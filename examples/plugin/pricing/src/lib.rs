//! A plugin that prices orders. Its host gives it a catalog and a cache.

#![cfg(target_arch = "wasm32")]
#![allow(missing_docs, reason = "the generated bindings are public")]

use example::shop::catalog;
use unstale::cache::caching::{Cache, CacheOptions, Error, KeyPart, Lookup, Row, Tag};

wit_bindgen::generate!({
    path: ["../../../wit", "../pricing.wit"],
    world: "example:shop/pricing",
    generate_all,
});

struct Pricing;

export!(Pricing);

impl Guest for Pricing {
    fn quote(item: i64, quantity: u32) -> Result<u64, String> {
        let price = match prices()?.get_or_load(&key(item), &[row(item)], None)? {
            Lookup::Hit(bytes) => u64::from_le_bytes(bytes.try_into().map_err(|_| "not a price")?),
            Lookup::Miss(load) => {
                let price = catalog::price(item).ok_or(format!("there is no item {item}"))?;
                load.finish(&price.to_le_bytes())?;
                price
            }
        };
        Ok(price.checked_mul(quantity.into()).ok_or("the order is too large")?)
    }

    fn reprice(item: i64, cents: u64) -> Result<(), String> {
        catalog::set_price(item, cents);
        prices()?.put(&key(item), &cents.to_le_bytes(), &[row(item)], None)?;
        // This comes too late on purpose, so that the example has a trap with work to undo.
        assert!(cents > 0, "nothing is free");
        Ok(())
    }
}

/// The host keeps the cache, so its entries outlive this instance.
fn prices() -> Result<Cache, Error> {
    let options = CacheOptions {
        max_entries: None,
        max_bytes: None,
        ttl: None,
        replica_lag: None,
        grace: None,
    };
    Cache::open("prices", options)
}

fn key(item: i64) -> String {
    format!("price:{item}")
}

fn row(item: i64) -> Tag {
    Tag::Row(Row { table: "item".into(), key: vec![KeyPart::Integer(item)] })
}

impl From<Error> for String {
    fn from(error: Error) -> Self {
        error.message
    }
}
