//! The real locking, under thread schedules that shuttle chooses.
//!
//! Shuttle's threads share one system thread, so these pass their [`Scope`] by hand, as a binding
//! does. Its waits never time out, so a caller that would be left waiting is a deadlock.

mod biased_lock;
mod changes;
mod commits;
mod shared_loads;

use std::sync::Arc;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::atomic::{AtomicU32, Ordering::SeqCst};
use shuttle::{Runner, thread};
use unstale_core::{Config, Error, Item, Tag, Writes};

use super::{Caller, Clock, Engine, Scope, Settings, Turn, seats};
use crate::ManualClock;

/// For each of the two schedulers.
const SCHEDULES: usize = 2_000;
/// PCT looks for faults that need up to this many well-placed switches.
const DEPTH: usize = 3;
/// Enough to bias a lock while one thread has a seat.
const CALM_READS: usize = 6;

fn check(model: fn()) {
    let mut config = shuttle::Config::new();
    config.stack_size = 1 << 20;
    Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config.clone()).run(model);
    Runner::new(PctScheduler::new_from_seed(1, DEPTH, SCHEDULES), config).run(model);
}

/// Runs each function on a thread of its own, to its end.
fn race(racers: &[&(dyn Fn() + Sync)]) {
    thread::scope(|scope| {
        for racer in racers {
            scope.spawn(move || {
                seats::take();
                racer();
            });
        }
    });
}

fn settings(shards: usize) -> Settings {
    let (config, clock) =
        (Config { shards, ..Config::default() }, Clock::Manual(ManualClock::new()));
    Settings { config, clock, ..Settings::default() }
}

fn sharded() -> Arc<Engine<u32>> {
    Engine::new(settings(2))
}

/// The database: one row, whose version only rises.
struct Row {
    version: AtomicU32,
    tags: [Tag; 1],
}

impl Row {
    fn new() -> Self {
        Self { version: AtomicU32::new(1), tags: [Tag::row("item", [1])] }
    }

    fn read(&self) -> u32 {
        self.version.load(SeqCst)
    }

    fn write(&self) -> u32 {
        self.version.fetch_add(1, SeqCst) + 1
    }

    fn item(&self, version: u32) -> Item<'_, u32> {
        Item { tags: &self.tags, ..Item::new(version) }
    }

    fn cached(&self, cache: &Engine<u32>, scope: Scope<'_>) -> u32 {
        read_through(cache, "row", &self.tags, scope, |_| Ok(self.read())).unwrap()
    }

    /// Reads an entry that is built from the row's entry.
    fn derived(&self, cache: &Engine<u32>) -> u32 {
        read_through(cache, "derived", &[], Scope::default(), |scope| Ok(self.cached(cache, scope)))
            .unwrap()
    }

    /// Caches the row, and reads it until its shard's lock is biased towards hits.
    fn warm(&self, cache: &Engine<u32>) {
        (0..CALM_READS).for_each(|_| assert_eq!(self.cached(cache, Scope::default()), 1));
    }

    fn assert_at_rest(&self, cache: &Engine<u32>) {
        cache.core().check().unwrap();
        assert_eq!(cache.core().fences(), 0);
        assert_eq!([self.derived(cache), self.cached(cache, Scope::default())], [self.read(); 2]);
        assert_eq!(cache.get("derived"), Ok(self.read()));
    }
}

fn read_through(
    cache: &Engine<u32>,
    key: &str,
    tags: &[Tag],
    scope: Scope<'_>,
    loader: impl FnOnce(Scope<'_>) -> Result<u32, Error>,
) -> Result<u32, Error> {
    let mut caller = Caller::blocking();
    loop {
        let is_plain = scope.transaction.is_none() && scope.load.is_none();
        let turn = match if is_plain { cache.get(key) } else { cache.read(key, scope)? } {
            Ok(value) => Turn::Hit(value),
            Err(miss) => cache.after_miss(key, tags, miss, scope, &caller)?,
        };
        match turn {
            Turn::Hit(value) => return Ok(value),
            Turn::Wait(waiter) => caller.waited(waiter.block(waiter.limit())),
            Turn::Load(loading) => {
                let value = loader(Scope { load: Some(loading.load()), ..scope })?;
                return loading.finish(Item::new(value), Writes::Possible).map(|_| value);
            }
        }
    }
}
