//! The sample in docs/debezium.md.

use crate::server::LONG;

pub fn the_sample_evicts_a_row(brokers: &str) -> Result<(), Box<dyn std::error::Error>> {
    use unstale::Cache;
    use unstale_feeds::{DebeziumFeed, KafkaFeed};

    let read = KafkaFeed::new(brokers, ["shop.public.*"]).connect()?;
    let pushed = DebeziumFeed::builder().key("item", ["id"]).start()?;
    let prices: Cache<u32> = Cache::builder().feed(&read).feed(&pushed).build();

    prices.sync(LONG)?;
    for id in [7, 8] {
        prices.put(&format!("price:{id}"), 1499, [unstale::row("item", id)])?;
    }
    pushed.apply(None, Some(br#"{"id": 7}"#), Some("shop.public.item"))?;
    assert_eq!((prices.get("price:7"), prices.len()), (None, 1));
    Ok(())
}
