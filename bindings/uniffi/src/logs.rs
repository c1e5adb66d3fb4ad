//! The feeds' messages. A thread of the host's fetches them, so a slow logger never stalls a feed.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::lock;

static QUEUE: Mutex<VecDeque<RawLog>> = Mutex::new(VecDeque::new());
static POSTED: Condvar = Condvar::new();

#[derive(uniffi::Record)]
pub(crate) struct RawLog {
    /// As `tracing` spells it, such as `WARN`.
    level: String,
    message: String,
}

#[cfg(feature = "feeds")]
pub(crate) fn post(level: &str, message: &str) {
    /// Further messages are dropped while the logger is stuck.
    const MAX_QUEUED: usize = 1000;
    let mut queue = lock(&QUEUE);
    if queue.len() < MAX_QUEUED {
        queue.push_back(RawLog { level: level.into(), message: message.into() });
        POSTED.notify_one();
    }
}

/// Blocks until there are messages.
#[uniffi::export]
fn raw_next_logs() -> Vec<RawLog> {
    let queue = POSTED.wait_while(lock(&QUEUE), |queue| queue.is_empty());
    queue.unwrap_or_else(PoisonError::into_inner).drain(..).collect()
}
