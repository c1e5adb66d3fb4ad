//! The feed with a cache on it.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use unstale::raw::{Event, Subscriber};
use unstale::{Cache, Error, row};
use unstale_feeds::DebeziumFeed;

const LONG: Duration = Duration::from_secs(60);

fn update(feed: &DebeziumFeed, id: u32) {
    let (value, key) = (br#"{"op":"u","source":{"table":"item"}}"#, format!(r#"{{"id":{id}}}"#));
    feed.apply(Some(value), Some(key.as_bytes()), None).unwrap();
}

fn load(cache: &Cache<u32>, id: u32, value: u32) -> u32 {
    cache.get_or_load(&id.to_string(), [row("item", id)], || Ok::<_, Error>(value)).unwrap()
}

/// Holds up the feed's own thread before each change that it repeats.
struct Gate(ThreadId, Mutex<Receiver<()>>);

impl Subscriber for Gate {
    fn handle(&self, event: Event<'_>) {
        if matches!(event, Event::Changes(..)) && thread::current().id() != self.0 {
            let _ = self.1.lock().unwrap().recv();
        }
    }
}

fn gated() -> (DebeziumFeed, Cache<u32>, Sender<()>, Arc<dyn Subscriber>) {
    let feed = DebeziumFeed::builder().settle(Duration::from_millis(1)).start().unwrap();
    let (open, opened) = channel();
    let gate: Arc<dyn Subscriber> = Arc::new(Gate(thread::current().id(), opened.into()));
    feed.hub().subscribe(&gate);
    let cache = Cache::builder().feed(&feed).build();
    (feed, cache, open, gate)
}

#[test]
fn apply_evicts_at_once_and_again_after_the_settle_time() {
    let (feed, cache, open, _gate) = gated();
    assert_eq!([load(&cache, 1, 10), load(&cache, 2, 20)], [10, 20]);
    update(&feed, 1);
    // The commit is not visible yet, so this stores another old value.
    assert_eq!([load(&cache, 1, 11), load(&cache, 1, 0)], [11, 11]);
    drop(open);
    let deadline = std::time::Instant::now() + LONG;
    while cache.get("1").is_some() {
        assert!(std::time::Instant::now() < deadline);
        thread::yield_now();
    }
    assert_eq!(cache.get("2"), Some(20));
}

#[test]
fn gap_clears_and_is_counted() {
    let (feed, cache, open, _gate) = gated();
    load(&cache, 1, 10);
    feed.gap();
    assert_eq!((cache.get("1"), cache.stats().gaps), (None, 1));
    drop(open);
}

#[test]
fn sync_returns_and_keeps_entries_and_close_stops_hits() {
    let feed = DebeziumFeed::builder().start().unwrap();
    let cache = Cache::builder().feed(&feed).build();
    load(&cache, 1, 10);
    cache.sync(LONG).unwrap();
    assert!(feed.is_healthy() && cache.get("1") == Some(10));

    feed.close();
    assert!(!feed.is_healthy() && cache.sync(LONG).is_err());
    for cache in [cache, Cache::builder().feed(&feed).build()] {
        assert_eq!([load(&cache, 1, 11), load(&cache, 1, 12)], [11, 12]);
    }
}

#[test]
fn start_refuses_a_key_with_no_columns() {
    let error = DebeziumFeed::builder().key("item", [""; 0]).start().unwrap_err();
    assert_eq!(error.to_string(), "keys names no column for the table \"item\"");
}
