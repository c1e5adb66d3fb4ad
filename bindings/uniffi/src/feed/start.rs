//! Starting each kind of feed.

use unstale::Feed;
use unstale_feeds::{DebeziumFeed, KafkaFeed, PostgresFeed, RedisFeed};

use super::{Inlet, RawFeedSettings};
use crate::convert::duration;
use crate::error::Result;
use crate::logs;

pub(super) fn start(settings: RawFeedSettings) -> Result<(Feed, Option<Box<dyn Inlet>>)> {
    unstale_feeds::forward_logs(|level, message| logs::post(level.as_str(), message));
    let feed = match settings {
        RawFeedSettings::Postgres { dsn, tables, max_lag_nanos, publication, skip_own } => {
            PostgresFeed::new(dsn, tables)
                .max_lag(duration("maxLag", max_lag_nanos)?)
                .publication(publication)
                .skip_own(skip_own)
                .connect()?
        }
        RawFeedSettings::Redis { url, stream, max_lag_nanos, relay, skip_own } => {
            let max_lag = duration("maxLag", max_lag_nanos)?;
            RedisFeed::new(url)
                .stream(stream)
                .max_lag(max_lag)
                .relay(relay)
                .skip_own(skip_own)
                .connect()?
        }
        RawFeedSettings::Kafka {
            brokers,
            topics,
            keys,
            max_lag_nanos,
            settle_nanos,
            heartbeat_topic,
            skip_own,
        } => {
            let kafka = KafkaFeed::new(brokers, topics)
                .max_lag(duration("maxLag", max_lag_nanos)?)
                .settle(duration("settle", settle_nanos)?)
                .skip_own(skip_own);
            let kafka = keys.into_iter().fold(kafka, |kafka, (table, key)| kafka.key(table, key));
            heartbeat_topic.into_iter().fold(kafka, KafkaFeed::heartbeat_topic).connect()?
        }
        RawFeedSettings::Debezium { keys, settle_nanos, skip_own } => {
            let settle = duration("settle", settle_nanos)?;
            let builder = DebeziumFeed::builder().settle(settle).skip_own(skip_own);
            let builder = keys.into_iter().fold(builder, |it, (table, key)| it.key(table, key));
            let debezium = builder.start()?;
            return Ok((Feed::clone(&debezium), Some(Box::new(debezium))));
        }
    };
    Ok((feed, None))
}

impl Inlet for DebeziumFeed {
    fn apply(&self, value: Option<&[u8]>, key: Option<&[u8]>, topic: Option<&str>) -> Result<()> {
        Ok(Self::apply(self, value, key, topic)?)
    }

    fn gap(&self) {
        Self::gap(self);
    }
}
