//! The sample in docs/postgres.md.

use crate::server::{ITEM, LONG, Server, eventually};

#[test]
fn the_sample_follows_a_table() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::start(ITEM);
    let url = &server.url;

    use std::time::Duration;
    use unstale::Cache;
    use unstale_feeds::PostgresFeed;

    let feed = PostgresFeed::new(url, ["item"]).max_lag(Duration::from_millis(500)).connect()?;
    let prices: Cache<u32> = Cache::builder().feed(&feed).build();

    prices.sync(LONG)?;
    eventually("a hit", || {
        prices.put("price", 10, [unstale::row("item", 1)]).unwrap();
        prices.get("price") == Some(10)
    });
    server.sql("update item set price = 11 where id = 1");
    prices.sync(LONG)?;
    assert!(prices.is_empty());
    Ok(())
}
