//! The thread behind a feed: it connects, follows until something fails, and connects again.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use unstale::raw::{Control, Driver, FeedSettings, Port};
use unstale::{Feed, FeedError};
use unstale_core::Time;

use crate::fault::{Fault, Result};
use crate::reactor::{Reactor, Remote};

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// The longest back-off while a caller is waiting in `sync`, or peers for a message.
const URGENT_BACKOFF: Duration = Duration::from_millis(250);
/// A connection that lasted this long starts the back-off afresh.
const STABLE_AFTER: Duration = Duration::from_secs(2);
/// How long a new feed that has passed its checks may keep its caller waiting for the first proof.
const FIRST_PROOF_WAIT: Duration = Duration::from_secs(2);
/// How often one and the same warning is repeated.
const REPEAT_WARNING: Duration = Duration::from_secs(60);

/// Several proofs fit in `max_lag`, so that one slow proof does not stop the hits.
const PROOFS_PER_LAG: u32 = 4;
/// Proofs are also the heartbeat, so they go on however large `max_lag` is.
const MAX_PROOF_INTERVAL: Duration = Duration::from_secs(1);
const MIN_LAG: Duration = Duration::from_millis(10);

/// One connection's life, from connecting to whatever ends it.
type Session = dyn Fn(&Context) -> Result<Infallible> + Send + Sync;

/// What the thread tells the caller who made the feed. Hanging up means "carry on without me".
enum Startup {
    Checked,
    Refused(Fault),
}

struct Worker {
    session: Arc<Session>,
    is_bus: bool,
    max_lag: Duration,
    /// Taken by the first thread, so a forked child's has nobody to raise errors to, and retries.
    startup: Mutex<Option<Sender<Startup>>>,
}

/// Starts a feed, and waits to learn whether it can ever work.
pub(crate) fn launch(
    settings: FeedSettings,
    session: impl Fn(&Context) -> Result<Infallible> + Send + Sync + 'static,
) -> Result<Feed, FeedError> {
    start(settings, Arc::new(session), false)
}

/// [`launch`], for a feed that also carries its caches' own changes.
pub(crate) fn launch_bus(
    settings: FeedSettings,
    session: impl Fn(&Context) -> Result<Infallible> + Send + Sync + 'static,
) -> Result<Feed, FeedError> {
    start(settings, Arc::new(session), true)
}

fn start(settings: FeedSettings, session: Arc<Session>, is_bus: bool) -> Result<Feed, FeedError> {
    let max_lag = settings.options.max_lag.unwrap_or(Duration::MAX);
    if max_lag < MIN_LAG {
        return Err(FeedError::new(format!(
            "max_lag must be at least {MIN_LAG:?}, not {max_lag:?}"
        )));
    }
    let (sender, startup) = channel();
    let worker = Worker { session, is_bus, max_lag, startup: Mutex::new(Some(sender)) };
    let feed = Feed::start(settings, worker)?;
    let outcome = match startup.recv() {
        Ok(Startup::Checked) => startup.recv_timeout(FIRST_PROOF_WAIT).ok(),
        outcome => outcome.ok(),
    };
    match outcome {
        Some(Startup::Refused(fault)) => Err(fault.into()),
        _ => Ok(feed),
    }
}

impl Driver for Worker {
    fn start(&self, port: Port) -> io::Result<Arc<dyn Control>> {
        let context = Context {
            reactor: Reactor::new()?,
            port,
            max_lag: self.max_lag,
            startup: RefCell::new(self.startup.lock().ok().and_then(|mut sender| sender.take())),
            last_warning: RefCell::new(None),
            last_proof: Cell::new(None),
        };
        let (remote, session) = (Arc::clone(context.reactor.remote()), Arc::clone(&self.session));
        thread::Builder::new().name("unstale-feed".into()).spawn(move || context.run(&*session))?;
        Ok(remote)
    }

    fn is_bus(&self) -> bool {
        self.is_bus
    }
}

impl Control for Remote {
    fn wake(&self) {
        self.wake();
    }

    fn stop(&self) {
        self.stop();
    }
}

/// What a session works with.
pub(crate) struct Context {
    pub reactor: Reactor,
    pub port: Port,
    max_lag: Duration,
    startup: RefCell<Option<Sender<Startup>>>,
    /// Cleared on recovery.
    last_warning: RefCell<Option<(String, Instant)>>,
    /// Of the current session.
    last_proof: Cell<Option<Time>>,
}

impl Context {
    fn run(&self, session: &Session) {
        let mut backoff = FIRST_BACKOFF;
        loop {
            let began = Instant::now();
            let Err(fault) = catch_unwind(AssertUnwindSafe(|| session(self)))
                .unwrap_or_else(|_| Err(Fault::passing("the feed's thread panicked")));
            self.port.suspend(fault.message.clone());
            if self.reactor.remote().check().is_err() {
                return;
            }
            let startup = self.startup.take();
            let refuse = |caller: &Sender<_>| caller.send(Startup::Refused(fault.clone())).is_ok();
            if fault.lasting && startup.as_ref().is_some_and(refuse) {
                return;
            }
            self.warn(&fault.message);
            drop(startup);

            if self.last_proof.take().is_some() && began.elapsed() > STABLE_AFTER {
                backoff = FIRST_BACKOFF;
            }
            if self.back_off(backoff).is_err() {
                return;
            }
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
    }

    fn back_off(&self, longest: Duration) -> Result<()> {
        let began = Instant::now();
        // Processes that lost one server should not all come back at one instant.
        let jitter = 0.5 + fastrand::f64() / 2.0;
        loop {
            let has_news = self.port.outlet().outbox(|outbox| outbox.has_news());
            let is_urgent = has_news || self.port.owes_proof();
            let span = if is_urgent { longest.min(URGENT_BACKOFF) } else { longest };
            let until = began + span.mul_f64(jitter);
            if Instant::now() >= until {
                return Ok(());
            }
            // A sender has no way to wake a feed that has no connection.
            self.reactor.wait(until.min(Instant::now() + URGENT_BACKOFF))?;
        }
    }

    /// Waits for up to `span`.
    pub fn pause(&self, span: Duration) -> Result<()> {
        self.reactor.wait(Instant::now() + span)
    }

    /// The source is set up correctly, so whatever comes next is worth waiting out.
    pub fn checked(&self) {
        if let Some(caller) = &*self.startup.borrow() {
            let _ = caller.send(Startup::Checked);
        }
    }

    pub fn renew(&self, proved: Time) {
        self.port.renew(proved);
        self.last_proof.set(Some(proved));
        if !self.has_lapsed() {
            self.startup.take();
            if self.last_warning.take().is_some() {
                tracing::info!(target: "unstale", "{} has caught up", self.port.name());
            }
        }
    }

    /// Whether this session has given a proof that is now too old.
    pub fn has_lapsed(&self) -> bool {
        self.last_proof.get().is_some_and(|proved| self.port.now().since(proved) > self.max_lag)
    }

    pub fn proof_interval(&self) -> Duration {
        (self.max_lag / PROOFS_PER_LAG).min(MAX_PROOF_INTERVAL)
    }

    /// Logs why the caches are not serving.
    pub fn warn(&self, cause: &str) {
        let is_repeat =
            |(last, at): &(String, Instant)| last == cause && at.elapsed() < REPEAT_WARNING;
        if !self.last_warning.borrow().as_ref().is_some_and(is_repeat) {
            self.last_warning.replace(Some((cause.into(), Instant::now())));
            let name = self.port.name();
            tracing::warn!(target: "unstale", "reads bypass the cache until {name} catches up: {cause}");
        }
    }
}
