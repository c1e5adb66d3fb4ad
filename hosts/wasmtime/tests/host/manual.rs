//! The host's sample in docs/wasm.md.

use unstale_wasmtime::{CacheComponent, CacheOptions, Host, HostOptions, Tag, TransactionOptions};

use crate::support::built;

#[test]
fn the_sample_publishes_its_put() -> Result<(), unstale_wasmtime::Error> {
    let path = built("unstale_component");

    let host = Host::new(&CacheComponent::from_file(path)?, HostOptions::default())?;
    let prices = host.open("prices", CacheOptions::default());
    let lamp = [Tag::row("item", [10003])];

    let transaction = host.begin(TransactionOptions::empty());
    // The database's BEGIN and UPDATE go here.
    transaction.invalidate_everywhere(&lamp)?; // in the plugins' caches too
    transaction.join(&prices).put("price:10003", b"20.99", &lamp, None)?;
    transaction.prepare(None)?;
    // The database's COMMIT goes here.
    transaction.commit()?;

    assert_eq!(prices.get("price:10003")?, Some(b"20.99".into()));
    Ok(())
}
