//! Carries the feeds' messages to `logging`.
//!
//! A feed's thread never takes the GIL: a busy interpreter or a slow handler would stall it. It
//! queues each message for a thread that lives only while there are any.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use tracing::Level;
use unstale::raw::PerProcess;

/// Further messages are dropped while a handler is stuck.
const MAX_QUEUED: usize = 1000;
const FLUSH_WAIT: Duration = Duration::from_secs(1);

static OUTBOX: LazyLock<PerProcess<Outbox>> = LazyLock::new(|| PerProcess::new(Outbox::default()));

#[derive(Default)]
struct Outbox {
    queue: Mutex<Queue>,
    idle: Condvar,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<(Level, String)>,
    has_courier: bool,
    is_closed: bool,
}

impl Outbox {
    fn get() -> &'static Arc<Self> {
        OUTBOX.get(Self::default)
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn post(&'static self, level: Level, message: &str) {
        let mut queue = self.lock();
        if queue.is_closed || queue.messages.len() >= MAX_QUEUED {
            return;
        }
        queue.messages.push_back((level, message.into()));
        if !queue.has_courier {
            queue.has_courier = thread::Builder::new().spawn(|| self.deliver()).is_ok();
        }
    }

    fn deliver(&self) {
        while let Some((level, message)) = self.next() {
            Python::try_attach(|py| {
                let report = py.import("unstale._reports");
                let logged =
                    report.and_then(|it| it.call_method1("feed", (level.as_str(), message)));
                logged.map(drop).unwrap_or_else(|error| error.write_unraisable(py, None));
            });
        }
        self.idle.notify_all();
    }

    fn next(&self) -> Option<(Level, String)> {
        let mut queue = self.lock();
        let next = queue.messages.pop_front();
        queue.has_courier = next.is_some();
        next
    }
}

pub(crate) fn install() {
    Outbox::get();
    unstale_feeds::forward_logs(|level, message| Outbox::get().post(level, message));
}

/// Waits, though not for long, until what has been queued is logged.
pub(crate) fn flush(py: Python<'_>) {
    let outbox = Outbox::get();
    py.detach(|| {
        drop(outbox.idle.wait_timeout_while(outbox.lock(), FLUSH_WAIT, |queue| queue.has_courier))
    });
}

/// For `atexit`: no thread may be inside the interpreter as it shuts down.
#[pyfunction]
pub(crate) fn close_logs(py: Python<'_>) {
    Outbox::get().lock().is_closed = true;
    flush(py);
}
