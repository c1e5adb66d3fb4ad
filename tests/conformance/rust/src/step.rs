//! The steps of a scenario, as types.

#![allow(missing_docs, reason = "the README's table of steps describes each variant and field")]

use std::time::Duration;

/// An action, and the paused loader that it runs inside.
#[derive(Clone, Debug)]
pub struct Step {
    pub inside: Option<String>,
    pub action: Action,
}

/// A verb with its arguments. `on` names a cache or a transaction, and `name` is a new name.
#[derive(Clone, Debug)]
pub enum Action {
    Open { name: String, settings: Settings },
    Close { cache: String },
    Advance(Duration),
    Get { on: String, key: String },
    Put { on: String, entry: Entry, value: String },
    Invalidate { on: String, keys: Vec<String>, tags: Vec<Tag> },
    InvalidateWhere { on: String, predicate: Predicate },
    Clear { on: String },
    Stats { cache: String, counts: Vec<String> },
    Ticket { cache: String, name: String },
    Fill { cache: String, entry: Entry, value: String, ticket: String },
    Begin { cache: String, name: String, read_only: bool, snapshot: bool },
    Join { transaction: String, cache: String, name: String },
    Savepoint { transaction: String, names: Vec<String> },
    Release { savepoint: String },
    RollbackTo { savepoint: String },
    Prepare { transaction: String, source: Option<String> },
    Commit { transaction: String },
    Rollback { transaction: String },
    Abandon { transaction: String },
    GetOrLoad { on: String, entry: Entry, value: String },
    Load { on: String, entry: Entry, name: String },
    DependsOn { load: String, tags: Vec<Tag> },
    Finish { load: String, value: String },
    Fail { load: String },
    Cancel { load: String },
    Wait { cache: String, entry: Entry, value: String, name: String },
    Answer { waiter: String },
    Feed { cache: String, position: usize, event: FeedEvent },
}

/// The options of `open`.
#[derive(Clone, Debug)]
pub struct Settings {
    pub max_entries: Option<u32>,
    pub ttl: Option<Duration>,
    pub replica_lag: Option<Duration>,
    /// One for each feed.
    pub max_lags: Vec<Duration>,
    pub skip_own: bool,
}

/// Where and for how long a value is stored.
#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub tags: Vec<Tag>,
    /// `Duration::MAX` is for ever.
    pub ttl: Option<Duration>,
}

#[derive(Clone, Debug)]
pub enum FeedEvent {
    Apply { tags: Vec<Tag>, source: Option<String> },
    Renew { age: Duration },
    Gap,
    Suspend,
}

#[derive(Clone, Debug)]
pub enum Predicate {
    KeyPrefix(String),
    Value(String),
}

/// A tag as it is spelled, before the surface makes it canonical.
#[derive(Clone, Debug, PartialEq)]
pub enum Tag {
    Named(String),
    Table(String),
    Row(String, Vec<KeyPart>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeyPart {
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
    Float(f64),
}
