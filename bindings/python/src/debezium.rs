//! The native parts of `DebeziumFeed` and `KafkaFeed`.

use pyo3::prelude::*;
use unstale_feeds::{DebeziumFeed, KafkaFeed};

use crate::arguments;
use crate::feed::{Feed, raise};

/// Tables, each with its key columns.
type Keys = Vec<(String, Vec<String>)>;

/// The side of a `DebeziumFeed` that takes events.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct Debezium(DebeziumFeed);

#[pymethods]
impl Debezium {
    #[new]
    fn new(keys: Keys, settle: &Bound<'_, PyAny>, skip_own: bool) -> PyResult<Self> {
        let settle = arguments::duration("settle", settle)?;
        let settings = DebeziumFeed::builder().settle(settle).skip_own(skip_own);
        let settings = keys.into_iter().fold(settings, |it, (table, key)| it.key(table, key));
        settings.start().map(Self).map_err(raise)
    }

    fn feed(&self) -> Feed {
        Feed(unstale::Feed::clone(&self.0))
    }

    fn apply(&self, value: &[u8], key: &[u8], topic: &str) -> PyResult<()> {
        self.0.apply(Some(value), Some(key), Some(topic)).map_err(raise)
    }

    fn gap(&self) {
        self.0.gap();
    }
}

#[pyfunction]
pub(crate) fn connect_kafka(
    brokers: String,
    topics: Vec<String>,
    keys: Keys,
    max_lag: &Bound<'_, PyAny>,
    settle: &Bound<'_, PyAny>,
    heartbeat_topic: Option<String>,
    skip_own: bool,
) -> PyResult<Feed> {
    let settings = KafkaFeed::new(brokers, topics)
        .max_lag(arguments::duration("max_lag", max_lag)?)
        .settle(arguments::duration("settle", settle)?)
        .skip_own(skip_own);
    let settings = keys.into_iter().fold(settings, |it, (table, key)| it.key(table, key));
    let settings = heartbeat_topic.into_iter().fold(settings, KafkaFeed::heartbeat_topic);
    Feed::connect(max_lag.py(), move || settings.connect())
}
