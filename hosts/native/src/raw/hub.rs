//! Stands between one feed's thread and the caches that it serves.
//!
//! The hub is the same for every kind of feed: it fans events out, remembers the latest proof for
//! `sync` and for caches that come later, and starts a new thread in a forked child (rule 14).

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, Weak};
use std::task::Waker;
use std::time::Duration;

use unstale_core::bus::{FenceId, Notice};
use unstale_core::{Changes, Clock as _, FeedOptions, Time, WatchedTable};

use super::fork::{PerProcess, between_forks};
use super::sync::{Condvar, Mutex, lock};
use super::{Clock, Event, Outlet, Peer, Subscriber};
use crate::FeedError;

/// How long `close` waits for the thread to hang up. Only a name lookup can keep it longer.
const END_WAIT: Duration = Duration::from_secs(1);

/// What caches need to know about a feed before it has connected.
#[derive(Clone, Debug)]
pub struct FeedSettings {
    /// How messages refer to it. It holds no password.
    pub name: String,
    /// How caches treat it.
    pub options: FeedOptions,
    /// The tables that it watches, if it keeps to a list.
    pub tables: Option<Arc<[WatchedTable]>>,
}

/// One kind of feed.
pub trait Driver: Send + Sync + 'static {
    /// Starts a thread that writes to `port` until it is stopped. Called once in each process.
    fn start(&self, port: Port) -> io::Result<Arc<dyn Control>>;

    /// Whether its caches also send their own changes, through [`Port::outlet`].
    fn is_bus(&self) -> bool {
        false
    }
}

/// A driver's running thread. Neither call may block.
pub trait Control: Send + Sync {
    /// Has it look at [`Port::wants_proof_after`].
    fn wake(&self);
    /// Has it hang up and drop its port.
    fn stop(&self);
}

/// A feed, whatever its kind.
pub struct Hub {
    settings: Arc<FeedSettings>,
    driver: Box<dyn Driver>,
    link: PerProcess<Link>,
    holders: AtomicUsize,
    closed: AtomicBool,
}

/// One process's state of a feed.
#[derive(Default)]
pub(super) struct Link {
    started: AtomicBool,
    /// The latest time that a caller of `sync` needs a proof after.
    wanted: AtomicU64,
    pub(super) state: Mutex<State>,
    pub(super) changed: Condvar,
    outlet: Arc<Outlet>,
}

#[derive(Default)]
pub(super) struct State {
    /// Replaced as a whole, so that events are sent outside the lock (rule 13).
    subscribers: Arc<[Weak<dyn Subscriber>]>,
    tables: Option<Arc<[WatchedTable]>>,
    /// Peers' fences. They are raised under this lock, so each subscriber gets each just once.
    fences: BTreeMap<FenceId, Arc<Notice>>,
    control: Option<Arc<dyn Control>>,
    pub(super) proved: Option<Time>,
    suspended: bool,
    /// Why there is no newer proof.
    pub(super) cause: Option<String>,
    /// There will be no more proofs.
    pub(super) over: bool,
    /// Of asynchronous callers of `sync`, each with a number of its own.
    pub(super) wakers: Vec<(u64, Waker)>,
}

impl Hub {
    pub(crate) fn new(settings: FeedSettings, driver: Box<dyn Driver>) -> Self {
        let (settings, link) = (Arc::new(settings), PerProcess::new(Link::default()));
        Self { settings, driver, link, holders: 0.into(), closed: false.into() }
    }

    /// What it was started with.
    pub fn settings(&self) -> &FeedSettings {
        &self.settings
    }

    pub(super) fn link(&self) -> &Arc<Link> {
        self.link.get(Link::default)
    }

    /// Where this process's messages wait, if the feed is a bus.
    pub fn outlet(&self) -> Option<&Arc<Outlet>> {
        self.driver.is_bus().then(|| &self.link().outlet)
    }

    /// Starts this process's thread, unless that has been done. A forked child calls this only
    /// when it needs the feed, so one that never reads the cache opens no connection.
    pub(crate) fn run(&self) -> Result<(), FeedError> {
        let link = self.link();
        if link.started.load(SeqCst) || link.started.swap(true, SeqCst) {
            return Ok(());
        }
        // Dropping the port, on either early return, tells waiters that the feed is over.
        let port = Port { settings: Arc::clone(&self.settings), link: Arc::clone(link) };
        if self.closed.load(SeqCst) {
            return Ok(());
        }
        let control = self.driver.start(port).map_err(|error| {
            FeedError::new(format!("{} cannot start its thread: {error}", self.settings.name))
        })?;
        let mut state = lock(&link.state);
        if state.over {
            control.stop();
        } else {
            control.wake();
            state.control = Some(control);
        }
        Ok(())
    }

    /// [`run`](Self::run), for callers that carry on without the feed.
    pub(super) fn resume(&self) {
        if let Err(error) = self.run() {
            tracing::error!(target: "unstale", "{error}");
        }
    }

    /// Sends `subscriber` this process's events from now on, for as long as it lives.
    pub fn subscribe(&self, subscriber: &Arc<dyn Subscriber>) {
        let mut state = lock(&self.link().state);
        let living = state.subscribers.iter().filter(|other| other.strong_count() > 0).cloned();
        state.subscribers = living.chain([Arc::downgrade(subscriber)]).collect();
        state.fences.values().for_each(|notice| subscriber.hear(Peer::Raise, notice));
        let tables = state.tables.clone().or_else(|| self.settings.tables.clone());
        let (proved, is_over) = (state.proved.filter(|_| !state.suspended), state.over);
        drop(state);
        if is_over {
            subscriber.handle(Event::Suspend);
        }
        tables.iter().for_each(|tables| subscriber.handle(Event::Watch(tables)));
        proved.into_iter().for_each(|proved| subscriber.handle(Event::Proof(proved)));
    }

    /// Sends an event from the caller's thread, for a feed that the application pushes to.
    pub fn push(&self, event: Event<'_>) {
        self.resume();
        self.link().send(event);
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.resume();
        let state = lock(&self.link().state);
        let is_fresh =
            |max_lag| state.proved.is_some_and(|at| Clock::System.now().since(at) <= max_lag);
        !state.suspended && !state.over && self.settings.options.max_lag.is_none_or(is_fresh)
    }

    /// Asks for a proof later than `time`.
    pub(super) fn request_proof(&self, time: Time) {
        self.resume();
        let link = self.link();
        link.wanted.fetch_max(time.0, SeqCst);
        lock(&link.state).control.iter().for_each(|control| control.wake());
    }

    pub(crate) fn hold(&self) {
        self.holders.fetch_add(1, SeqCst);
    }

    pub(crate) fn release(&self) {
        if self.holders.fetch_sub(1, SeqCst) == 1 {
            self.close();
        }
    }

    pub(crate) fn close(&self) {
        self.outlet().inspect(|outlet| outlet.flush());
        self.closed.store(true, SeqCst);
        let link = self.link();
        link.end();
        lock(&link.state).control.iter().for_each(|control| control.stop());
    }

    pub(crate) fn await_end(&self) {
        let link = self.link();
        let is_running = |state: &mut State| state.control.is_some();
        let waited = link.changed.wait_timeout_while(lock(&link.state), END_WAIT, is_running);
        drop(waited.unwrap_or_else(PoisonError::into_inner));
    }
}

impl Link {
    fn send(&self, event: Event<'_>) {
        let subscribers = Arc::clone(&lock(&self.state).subscribers);
        let living = subscribers.iter().filter_map(Weak::upgrade);
        between_forks(|| living.for_each(|subscriber| subscriber.handle(event)));
    }

    /// Changes the state and has every caller of `sync` look again.
    fn announce(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.changed.notify_all();
        wakers.into_iter().for_each(|(_, waker)| waker.wake());
    }

    fn end(&self) {
        self.outlet.end();
        self.announce(|state| (state.over, state.suspended) = (true, true));
        self.send(Event::Suspend);
    }
}

/// Where a feed's thread reports, in log order. Dropping it ends the feed in this process.
pub struct Port {
    settings: Arc<FeedSettings>,
    link: Arc<Link>,
}

impl Port {
    /// How messages refer to the feed.
    pub fn name(&self) -> &str {
        &self.settings.name
    }

    /// The time on the clock that proofs are measured on.
    pub fn now(&self) -> Time {
        Clock::System.now()
    }

    /// Whether a caller of `sync` needs a later proof than one for `time`.
    pub fn wants_proof_after(&self, time: Time) -> bool {
        self.link.wanted.load(SeqCst) >= time.0.max(1)
    }

    /// Whether some caller of `sync` has yet to get its proof.
    pub fn owes_proof(&self) -> bool {
        self.wants_proof_after(lock(&self.link.state).proved.unwrap_or_default())
    }

    /// Says which tables are watched, once their keys are known and whenever they change.
    pub fn watch(&self, tables: Vec<WatchedTable>) {
        let tables = Arc::from(tables);
        lock(&self.link.state).tables = Some(Arc::clone(&tables));
        self.link.send(Event::Watch(&tables));
    }

    /// Applies one visible transaction.
    pub fn apply(&self, changes: &Changes, source_id: Option<&str>) {
        self.link.send(Event::Changes(changes, source_id));
    }

    /// Where the caches' own messages wait.
    pub fn outlet(&self) -> &Arc<Outlet> {
        &self.link.outlet
    }

    /// Applies a peer's change.
    pub fn apply_notice(&self, notice: &Notice) {
        let subscribers = Arc::clone(&lock(&self.link.state).subscribers);
        let living = subscribers.iter().filter_map(Weak::upgrade);
        between_forks(|| living.for_each(|subscriber| subscriber.hear(Peer::Apply, notice)));
    }

    /// Raises a peer's fence, also in caches that are made while it stands.
    pub fn raise(&self, id: FenceId, notice: Arc<Notice>) {
        self.move_fence(Peer::Raise, |fences| {
            fences.insert(id, Arc::clone(&notice)).is_none().then_some(notice)
        });
    }

    /// Lowers a peer's fence.
    pub fn lower(&self, id: FenceId) {
        self.move_fence(Peer::Lower, |fences| fences.remove(&id));
    }

    fn move_fence(
        &self,
        step: Peer,
        pick: impl FnOnce(&mut BTreeMap<FenceId, Arc<Notice>>) -> Option<Arc<Notice>>,
    ) {
        between_forks(|| {
            let mut state = lock(&self.link.state);
            let living: Vec<_> = state.subscribers.iter().filter_map(Weak::upgrade).collect();
            if let Some(notice) = pick(&mut state.fences) {
                living.iter().for_each(|subscriber| subscriber.hear(step, &notice));
            }
            // A cache's last handle may be among `living`, and its values go with it (rule 13).
            drop(state);
        });
    }

    /// A new stream has its start fixed, and changes before that may have been missed.
    pub fn gap(&self) {
        // Before the first proof nothing has been served, and that proof clears the caches.
        if lock(&self.link.state).proved.is_some() {
            self.link.send(Event::Gap);
        }
    }

    /// Proves that every commit before `proved` is applied.
    pub fn renew(&self, proved: Time) {
        // The caches come first, so that they serve by the time that `sync` returns.
        let mut told = None;
        loop {
            let mut state = lock(&self.link.state);
            if state.over {
                return;
            }
            if told.is_some_and(|told| Arc::ptr_eq(&told, &state.subscribers)) {
                (state.proved, state.suspended, state.cause) = (Some(proved), false, None);
                break;
            }
            told = Some(Arc::clone(&state.subscribers));
            drop(state);
            self.link.send(Event::Proof(proved));
        }
        self.link.announce(|_| ());
    }

    /// Says why the next proof is late, for the error of a `sync` that times out.
    pub fn explain(&self, cause: String) {
        lock(&self.link.state).cause = Some(cause);
    }

    /// Stops hits until the next proof.
    pub fn suspend(&self, cause: String) {
        self.link.announce(|state| (state.suspended, state.cause) = (true, Some(cause)));
        self.link.send(Event::Suspend);
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.link.end();
        self.link.announce(|state| state.control = None);
    }
}
