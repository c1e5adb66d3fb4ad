//! The sending side of a feed that is a bus: one process's outbox, and waiting for it to drain.

use std::any::Any;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use unstale_core::bus::{Bus, Message, Outbox, Receipt};

use super::Hub;
use super::sync::{Condvar, Mutex, lock};

/// How long a commit waits for the stream to take its fence. After that it goes ahead.
const ANNOUNCE_WAIT: Duration = Duration::from_millis(250);
/// How long closing a feed, or leaving the process, waits for the stream to take anything more.
const FLUSH_WAIT: Duration = Duration::from_secs(1);

/// A feed's connection, as senders see it.
pub trait Courier: Send + Sync {
    /// Sends what waits in `outlet`, as far as it can without blocking.
    fn collect(&self, outlet: &Outlet);
}

/// Where one process's messages wait for a bus.
#[derive(Default)]
pub struct Outlet {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    outbox: Outbox,
    courier: Option<Arc<dyn Courier>>,
    is_down: bool,
    /// There will be no other connection.
    has_ended: bool,
    /// A commit has waited in vain, so others do not until the stream answers again.
    is_slow: bool,
    waiters: usize,
    acknowledged: u64,
}

impl Outlet {
    /// Queues a message, and sends it from this thread if the connection is free.
    pub fn send(&self, message: Message) -> u64 {
        let mut state = lock(&self.state);
        let (number, courier) = (state.outbox.push(message), state.courier.clone());
        drop(state);
        courier.inspect(|courier| courier.collect(self));
        number
    }

    /// Lends the outbox.
    pub fn outbox<R>(&self, work: impl FnOnce(&mut Outbox) -> R) -> R {
        work(&mut lock(&self.state).outbox)
    }

    /// A new connection takes over, from the oldest message that is not acknowledged.
    pub fn connect(&self, courier: Arc<dyn Courier>) {
        self.change(|state| {
            state.outbox.rewind();
            (state.courier, state.is_down, state.is_slow) = (Some(courier), false, false);
        });
    }

    /// There is no connection, so no commit waits.
    pub fn disconnect(&self) {
        self.change(|state| (state.courier, state.is_down) = (None, true));
    }

    /// The feed is over, so nobody waits.
    pub(super) fn end(&self) {
        self.change(|state| (state.courier, state.has_ended) = (None, true));
    }

    /// The stream has the oldest message that was sent.
    pub fn acknowledge(&self) {
        self.change(|state| {
            state.outbox.acknowledge();
            state.acknowledged += 1;
            state.is_slow = false;
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let has_waiters = state.waiters > 0;
        drop(state);
        if has_waiters {
            self.changed.notify_all();
        }
    }

    /// True once `is_over`, or the feed has ended.
    fn wait(&self, span: Duration, is_over: impl Fn(&State) -> bool) -> bool {
        let is_open = |state: &mut State| !state.has_ended && !is_over(state);
        let mut state = lock(&self.state);
        state.waiters += 1;
        let waited = self.changed.wait_timeout_while(state, span, is_open);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        state.waiters -= 1;
        !is_open(&mut state)
    }

    /// Waits for the stream to have every message so far, for as long as it keeps taking them.
    /// It waits for a new connection too, since the last may have broken only just now.
    pub(super) fn flush(&self) {
        let last = self.outbox(|outbox| outbox.last());
        let is_done = |state: &State| state.outbox.has_delivered(last) || !state.outbox.has_news();
        loop {
            let before = lock(&self.state).acknowledged;
            if self.wait(FLUSH_WAIT, is_done) || lock(&self.state).acknowledged == before {
                return;
            }
        }
    }
}

/// A cache's way to its bus, in one process.
pub(super) struct Publisher {
    hub: Arc<Hub>,
    outlet: Arc<Outlet>,
}

impl Publisher {
    pub(super) fn of(hub: &Arc<Hub>) -> Option<Arc<dyn Bus>> {
        let outlet = Arc::clone(hub.outlet()?);
        #[cfg(all(unix, not(test)))]
        exit::register(&outlet);
        Some(Arc::new(Self { hub: Arc::clone(hub), outlet }))
    }
}

impl Bus for Publisher {
    fn send(&self, message: Message) -> u64 {
        // A forked child may write before it ever reads.
        self.hub.resume();
        self.outlet.send(message)
    }
}

/// A prepared transaction's fences, on their way to its peers.
pub struct Announcement {
    receipts: Vec<Receipt>,
    deadline: Instant,
}

impl Announcement {
    /// `None` if there is nothing to wait for, as with no bus.
    #[inline]
    pub fn new(receipts: Vec<Receipt>) -> Option<Self> {
        (!receipts.is_empty()).then(|| Self { receipts, deadline: Instant::now() + ANNOUNCE_WAIT })
    }

    /// Waits for up to `span`. True once the database's COMMIT should go ahead.
    pub fn wait(&self, span: Duration) -> bool {
        let until = self.deadline.min(Instant::now() + span.min(ANNOUNCE_WAIT));
        self.receipts.iter().all(|Receipt { bus, number }| {
            let bus: &dyn Any = &**bus;
            let Some(Publisher { outlet, .. }) = bus.downcast_ref() else { return true };
            let left = until.saturating_duration_since(Instant::now());
            let is_over = |state: &State| {
                state.is_down || state.is_slow || state.outbox.has_delivered(*number)
            };
            if outlet.wait(left, is_over) {
                return true;
            }
            if until == self.deadline {
                outlet.change(|state| state.is_slow = true);
            }
            until == self.deadline
        })
    }
}

/// A script may invalidate and end at once, in any language, without closing its feed.
#[cfg(all(unix, not(test)))]
mod exit {
    use std::sync::{Arc, Weak};

    use once_cell::race::OnceBox;

    use super::{Mutex, Outlet, lock};
    use crate::raw::PerProcess;

    type Outlets = Mutex<Vec<Weak<Outlet>>>;

    fn outlets() -> &'static Outlets {
        static OUTLETS: OnceBox<PerProcess<Outlets>> = OnceBox::new();
        let make = || {
            // SAFETY: `flush` takes no arguments, lives as long as this library and cannot unwind.
            unsafe { libc::atexit(flush) };
            Box::new(PerProcess::new(Outlets::default()))
        };
        OUTLETS.get_or_init(make).get(Outlets::default)
    }

    extern "C" fn flush() {
        let living: Vec<_> = lock(outlets()).iter().filter_map(Weak::upgrade).collect();
        living.iter().for_each(|outlet| outlet.flush());
    }

    pub(super) fn register(outlet: &Arc<Outlet>) {
        let (mut outlets, outlet) = (lock(outlets()), Arc::downgrade(outlet));
        outlets.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&outlet));
        outlets.push(outlet);
    }
}
