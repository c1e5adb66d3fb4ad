//! One cache: making it, and the memory that it shares with `lib/store.ts`.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use napi::bindgen_prelude::External;
use napi_derive::napi;
use unstale::raw::core::{Board, Clock as _, Config, FeedOptions, Item, Miss};
use unstale::raw::{Clock, Engine, Settings};
use unstale::{Feed, ManualClock};

use crate::shared::{Exposed, Tray};
use crate::slots::{Released, Value};

/// A change ends the permits of about one entry that it has nothing to do with, however many there are.
const PLACES_PER_ENTRY: usize = 4;
/// From 32 KiB to 8 MiB.
const PLACES: (usize, usize) = (1 << 12, 1 << 20);
/// More than any permit needs.
const PERMIT_WORDS: usize = 128;
/// Enough to make the call that empties or fills a tray cheap for each number in it.
const BATCH: usize = 1024;

pub struct Store {
    pub(crate) engine: Arc<Engine<Value>>,
    pub(crate) slots: Arc<Released>,
    board: Arc<Board>,
    /// The hash of each slot that has been lent.
    hashes: RefCell<Vec<u64>>,
    permit: Arc<Tray>,
    touched: Arc<Tray>,
    released: Arc<Tray>,
}

impl Store {
    /// Runs a call between taking JavaScript's hits and telling it which slots are free.
    pub(crate) fn exchange<R>(&self, call: impl FnOnce(&Engine<Value>) -> R) -> R {
        let hashes = self.hashes.borrow();
        let hash_of = |slot: f64| hashes.get(slot as usize).copied();
        self.engine.core().touch(self.touched.take().filter_map(hash_of));
        drop(hashes);
        let result = call(&self.engine);
        self.slots.deliver(&self.released);
        result
    }

    /// Reads outside any transaction or loader, and leaves the permit for JavaScript.
    pub(crate) fn lend(&self, key: &str) -> Result<Value, Miss> {
        let (value, permit) = self.engine.core().lend(key, &self.board, self.engine.clock())?;
        let (mut hashes, slot) = (self.hashes.borrow_mut(), value.id as usize);
        if hashes.len() <= slot {
            hashes.resize(slot + 1, 0);
        }
        hashes[slot] = permit.hash;
        let places = permit.places.into_iter().map(f64::from);
        self.permit.extend([permit.tick, permit.expires].into_iter().chain(places));
        Ok(value)
    }

    /// Claims a slot. Calls do this first, so that it is released whatever goes wrong.
    pub(crate) fn item(&self, slot: u32, ttl_ms: Option<f64>, weight: f64) -> Item<'static, Value> {
        let value = self.slots.claim(slot);
        Item { value, tags: &[], ttl: ttl_ms.map(duration), weight: weight as u64 }
    }
}

/// Infinity is `Duration::MAX`, which the core reads as for ever.
pub(crate) fn duration(ms: f64) -> Duration {
    Duration::try_from_secs_f64(ms.max(0.0) / 1e3).unwrap_or(Duration::MAX)
}

pub(crate) fn millis(span: Duration) -> f64 {
    span.as_nanos() as f64 / 1e6
}

fn clock_of(manual: Option<&External<ManualClock>>) -> Clock {
    manual.map_or(Clock::System, |clock| Clock::Manual(ManualClock::clone(clock)))
}

#[napi(object, object_to_js = false)]
pub struct Options {
    pub name: String,
    pub max_entries: f64,
    pub max_weight: f64,
    pub ttl_ms: f64,
    pub replica_lag_ms: f64,
    /// The `maxLagMs` of each feed that a test drives by hand.
    pub manual_lags_ms: Vec<f64>,
    pub manual_skip_own: bool,
}

#[napi(object, object_from_js = false)]
pub struct Opened {
    pub store: External<Store>,
    pub board: Exposed,
    pub permit: Exposed,
    pub touched: Exposed,
    pub released: Exposed,
}

#[napi(catch_unwind)]
pub fn open(
    options: Options,
    clock: Option<&External<ManualClock>>,
    feeds: Vec<&External<Feed>>,
) -> Opened {
    // One shard, since only one thread reads.
    let config = Config {
        max_entries: options.max_entries as usize,
        max_weight: options.max_weight as u64,
        ttl: duration(options.ttl_ms),
        replica_lag: duration(options.replica_lag_ms),
        ..Config::default()
    };
    let places = config.max_entries.saturating_mul(PLACES_PER_ENTRY).clamp(PLACES.0, PLACES.1);
    let manual_feed = |&lag: &f64| FeedOptions {
        max_lag: Some(duration(lag)),
        skip_own: options.manual_skip_own,
    };
    let engine = Engine::new(Settings {
        config,
        feeds: options.manual_lags_ms.iter().map(manual_feed).collect(),
        attached: feeds.into_iter().map(|feed| Feed::clone(feed)).collect(),
        name: options.name,
        clock: clock_of(clock),
    });
    let store = Store {
        board: engine.core().board(places),
        engine,
        slots: Arc::default(),
        hashes: RefCell::default(),
        permit: Tray::new(PERMIT_WORDS),
        touched: Tray::new(BATCH),
        released: Tray::new(BATCH),
    };
    Opened {
        board: Exposed::new(&store.board, Board::words),
        permit: store.permit.expose(),
        touched: store.touched.expose(),
        released: store.released.expose(),
        store: External::new(store),
    }
}

#[napi(catch_unwind)]
pub fn exchange(store: &External<Store>) {
    store.exchange(|_| ());
}

#[napi(catch_unwind)]
pub fn close(store: &External<Store>) {
    store.exchange(Engine::close);
}

/// The time as boards show it: on a test's clock, or else on the system's.
#[napi(catch_unwind)]
pub fn now(clock: Option<&External<ManualClock>>) -> f64 {
    Board::millis(clock_of(clock).now())
}

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct Stats {
    pub hits: f64,
    pub misses: f64,
    pub loads: f64,
    pub rejected_fills: f64,
    pub evictions: f64,
    pub invalidations: f64,
    pub bypassed: f64,
    pub own_skips: f64,
    pub gaps: f64,
    pub mismatches: f64,
    pub entries: f64,
    pub feed_lag_ms: Option<f64>,
}

#[napi(catch_unwind)]
pub fn stats(store: &External<Store>) -> Stats {
    let stats = store.exchange(|engine| engine.core().stats(engine.clock()));
    Stats {
        hits: stats.hits as f64,
        misses: stats.misses as f64,
        loads: stats.loads as f64,
        rejected_fills: stats.rejected_fills as f64,
        evictions: stats.evictions as f64,
        invalidations: stats.invalidations as f64,
        bypassed: stats.bypassed as f64,
        own_skips: stats.own_skips as f64,
        gaps: stats.gaps as f64,
        mismatches: stats.mismatches as f64,
        entries: stats.entries as f64,
        feed_lag_ms: stats.feed_lag.map(millis),
    }
}
