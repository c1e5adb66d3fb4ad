//! Runs `unstale.wasm`, from the current folder, through a commit and a rollback.

use unstale_wasmtime::{
    Cache, CacheComponent, CacheOptions, Host, HostOptions, Lookup, Tag, TransactionOptions,
};

type Result = std::result::Result<(), Box<dyn std::error::Error>>;

fn show_price(prices: &Cache, tags: &[Tag]) -> Result {
    match prices.get_or_load("price", tags, None)? {
        Lookup::Hit(price) => println!("hit={}", String::from_utf8(price)?),
        Lookup::Miss(load) => {
            load.finish(b"1499")?;
            println!("loaded=1499");
        }
    }
    Ok(())
}

fn main() -> Result {
    let host = Host::new(&CacheComponent::from_file("unstale.wasm")?, HostOptions::default())?;
    let (prices, tags) = (host.open("prices", CacheOptions::default()), [Tag::row("item", [7])]);
    show_price(&prices, &tags)?;
    show_price(&prices, &tags)?;
    for (price, commits) in [("2099", true), ("1", false)] {
        let transaction = prices.begin(TransactionOptions::default())?;
        transaction.join(&prices).put("price", price.as_bytes(), &tags, None)?;
        if commits { transaction.commit() } else { transaction.rollback() }?;
        show_price(&prices, &tags)?;
    }
    Ok(())
}
