//! The native parts of `DebeziumFeed` and `KafkaFeed`.

use napi::Result;
use napi::bindgen_prelude::External;
use napi_derive::napi;
use unstale::Feed;
use unstale_feeds::{DebeziumFeed, KafkaFeed};

use crate::errors::coded;
use crate::feed::{Connecting, connect};
use crate::store::duration;

#[napi(object, object_to_js = false)]
pub struct EventOptions {
    /// Tables, each with its key columns.
    pub keys: Vec<(String, Vec<String>)>,
    pub settle_ms: f64,
    pub skip_own: bool,
}

#[napi(catch_unwind)]
pub fn start_debezium(options: EventOptions) -> Result<External<DebeziumFeed>> {
    let settings = DebeziumFeed::builder().settle(duration(options.settle_ms));
    let settings = options.keys.into_iter().fold(settings, |it, (table, key)| it.key(table, key));
    let started = settings.skip_own(options.skip_own).start();
    started.map(External::new).map_err(|error| coded("FEED", error))
}

#[napi(catch_unwind)]
pub fn debezium_feed(input: &External<DebeziumFeed>) -> External<Feed> {
    External::new(Feed::clone(input))
}

#[napi(catch_unwind)]
pub fn debezium_apply(
    input: &External<DebeziumFeed>,
    value: Option<&[u8]>,
    key: Option<&[u8]>,
    topic: Option<String>,
) -> Result<()> {
    input.apply(value, key, topic.as_deref()).map_err(|error| coded("FEED", error))
}

#[napi(catch_unwind)]
pub fn debezium_gap(input: &External<DebeziumFeed>) {
    input.gap();
}

#[napi(catch_unwind)]
pub fn connect_kafka(
    brokers: String,
    topics: Vec<String>,
    max_lag_ms: f64,
    heartbeat_topic: Option<String>,
    options: EventOptions,
) -> Result<External<Connecting>> {
    let settings = KafkaFeed::new(brokers, topics)
        .max_lag(duration(max_lag_ms))
        .settle(duration(options.settle_ms))
        .skip_own(options.skip_own);
    let settings = options.keys.into_iter().fold(settings, |it, (table, key)| it.key(table, key));
    let settings = heartbeat_topic.into_iter().fold(settings, KafkaFeed::heartbeat_topic);
    connect(move || settings.connect())
}
