//! Feeds and `sync`. No thread here calls into JavaScript, so a worker can end at any moment.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use napi::bindgen_prelude::{AsyncTask, External};
use napi::{Env, Result, Task};
use napi_derive::napi;
use tracing::Level;
use unstale::raw::Barrier;
use unstale::{Feed, FeedError};
use unstale_feeds::PostgresFeed;

use crate::errors::coded;
use crate::store::{Store, duration};

/// Further warnings are dropped while no event loop takes them.
const MAX_WARNINGS: usize = 100;

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub struct Connecting(Receiver<std::result::Result<Feed, FeedError>>);

#[napi(object, object_to_js = false)]
pub struct PostgresOptions {
    pub url: String,
    pub tables: Vec<String>,
    pub max_lag_ms: f64,
    pub publication: String,
    pub skip_own: bool,
}

#[napi(catch_unwind)]
pub fn connect_postgres(options: PostgresOptions) -> Result<External<Connecting>> {
    let settings = PostgresFeed::new(options.url, options.tables)
        .max_lag(duration(options.max_lag_ms))
        .publication(options.publication)
        .skip_own(options.skip_own);
    connect(move || settings.connect())
}

pub(crate) fn connect(
    connect: impl FnOnce() -> std::result::Result<Feed, FeedError> + Send + 'static,
) -> Result<External<Connecting>> {
    unstale_feeds::forward_logs(|level, message| {
        let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
        if level <= Level::WARN && warnings.len() < MAX_WARNINGS {
            warnings.push(message.into());
        }
    });
    let (sender, receiver) = channel();
    let spawned = thread::Builder::new().spawn(move || drop(sender.send(connect())));
    spawned.map_err(|error| coded("FEED", format_args!("cannot start a thread: {error}")))?;
    Ok(External::new(Connecting(receiver)))
}

/// The feed, once its first attempt to connect has an outcome.
#[napi(catch_unwind)]
pub fn connected(connecting: &External<Connecting>) -> Result<Option<External<Feed>>> {
    match connecting.0.try_recv() {
        Ok(outcome) => Ok(Some(External::new(outcome.map_err(|error| coded("FEED", error))?))),
        Err(TryRecvError::Empty) => Ok(None),
        Err(TryRecvError::Disconnected) => Err(coded("FEED", "the feed panicked as it connected")),
    }
}

#[napi(catch_unwind)]
pub fn take_warnings() -> Vec<String> {
    std::mem::take(&mut WARNINGS.lock().unwrap_or_else(PoisonError::into_inner))
}

#[napi(catch_unwind)]
pub fn feed_is_healthy(feed: &External<Feed>) -> bool {
    feed.is_healthy()
}

#[napi(catch_unwind)]
pub fn close_feed(feed: &External<Feed>) {
    feed.close();
}

#[napi(catch_unwind)]
pub fn barrier(store: &External<Store>) -> External<Arc<Barrier>> {
    External::new(Arc::new(store.engine.barrier()))
}

#[napi(catch_unwind)]
pub fn barrier_is_decided(barrier: &External<Arc<Barrier>>) -> bool {
    barrier.wait(Duration::ZERO)
}

#[napi(catch_unwind)]
pub fn barrier_wait(barrier: &External<Arc<Barrier>>, ms: f64) -> AsyncTask<Pause> {
    AsyncTask::new(Pause(Arc::clone(barrier), duration(ms)))
}

#[napi(catch_unwind)]
pub fn barrier_outcome(barrier: &External<Arc<Barrier>>) -> Result<()> {
    barrier.outcome().map_err(|error| coded("FEED", error))
}

/// A short wait on libuv's pool.
pub struct Pause(Arc<Barrier>, Duration);

impl Task for Pause {
    type Output = ();
    type JsValue = ();

    fn compute(&mut self) -> Result<()> {
        let waited = catch_unwind(AssertUnwindSafe(|| _ = self.0.wait(self.1)));
        waited.map_err(|_| coded("INTERNAL", "a wait for a feed panicked"))
    }

    fn resolve(&mut self, _: Env, (): ()) -> Result<()> {
        Ok(())
    }
}
