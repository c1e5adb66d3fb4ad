//! Kafka as the source of `tail` and `relay`.

use std::time::Duration;

use clap::Args;
use unstale::{Feed, FeedError};
use unstale_feeds::KafkaFeed;

#[derive(Args)]
#[group(id = "debezium")]
#[command(next_help_heading = "Debezium events from Kafka")]
pub(crate) struct Settings {
    /// Topics to read; * stands for any text
    #[arg(long = "topic", value_name = "TOPIC", env = "UNSTALE_TOPICS")]
    #[arg(num_args = 1.., value_delimiter = ',', conflicts_with = "tables")]
    topics: Vec<String>,
    /// A table's key columns in order, for events that come with no message key
    #[arg(long = "key", value_name = "TABLE=COLUMN,...", value_parser = parse_key)]
    keys: Vec<(String, Vec<String>)>,
    /// How long after a change it is applied again [default: 1s]
    #[arg(long, value_name = "TIME", env = "UNSTALE_SETTLE")]
    #[arg(value_parser = humantime::parse_duration)]
    settle: Option<Duration>,
    /// The connector's heartbeat topic, so that its silence is noticed
    #[arg(long, value_name = "TOPIC", env = "UNSTALE_HEARTBEAT_TOPIC")]
    heartbeat_topic: Option<String>,
}

impl Settings {
    /// Whether these, or the `url`, ask for Kafka.
    pub(crate) fn is_chosen(&self, url: Option<&str>) -> bool {
        let is_kafka = |url: &str| url.starts_with("kafka://") || url.starts_with("kafka+tls://");
        !self.topics.is_empty() || url.is_some_and(is_kafka)
    }

    /// `--topic` takes several values, so it also takes a URL that comes after it.
    pub(crate) fn connect(&self, brokers: Option<&str>) -> Result<Feed, FeedError> {
        let (misplaced, topics): (Vec<_>, Vec<_>) =
            self.topics.iter().map(String::as_str).partition(|topic| topic.contains(':'));
        let brokers = Vec::from_iter(brokers.into_iter().chain(misplaced)).join(",");
        let mut feed = KafkaFeed::new(brokers, topics);
        feed = self.keys.iter().fold(feed, |feed, (table, columns)| feed.key(table, columns));
        feed = self.settle.into_iter().fold(feed, KafkaFeed::settle);
        self.heartbeat_topic.iter().fold(feed, KafkaFeed::heartbeat_topic).connect()
    }
}

fn parse_key(text: &str) -> Result<(String, Vec<String>), &'static str> {
    let (table, columns) = text.split_once('=').ok_or("write it as item=id or line=order_id,n")?;
    Ok((table.into(), columns.split(',').map(|column| column.trim().into()).collect()))
}
