//! Noticing a fork (rule 14).
//!
//! A child has only the thread that forked, so any lock may be held for ever and any structure
//! half changed. State from before the fork is never used again, not even to drop it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use once_cell::race::OnceBox;

static FORKS: AtomicU64 = AtomicU64::new(0);

/// Tells a process from the one that it was forked from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u64);

impl Process {
    #[inline]
    pub(crate) fn current() -> Self {
        Self(FORKS.load(Relaxed))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self == Self::current()
    }
}

/// A value of which each forked child gets a new one.
pub(crate) struct PerProcess<T> {
    process: Process,
    value: Arc<T>,
    successor: OnceBox<Self>,
}

impl<T> PerProcess<T> {
    pub(crate) fn new(value: T) -> Self {
        watch_for_forks();
        Self { process: Process::current(), value: Arc::new(value), successor: OnceBox::new() }
    }

    #[inline]
    pub(crate) fn get(&self, fresh: impl Fn() -> T) -> &Arc<T> {
        if self.process.is_current() { &self.value } else { self.in_child(&fresh) }
    }

    #[cold]
    fn in_child(&self, fresh: &dyn Fn() -> T) -> &Arc<T> {
        let mut latest = self;
        while !latest.process.is_current() {
            latest = latest.successor.get_or_init(|| Box::new(Self::new(fresh())));
        }
        &latest.value
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if !self.process.is_current() {
            std::mem::forget(Arc::clone(&self.value));
        }
    }
}

#[cfg(unix)]
fn watch_for_forks() {
    static WATCHING: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);

    extern "C" fn count_fork() {
        FORKS.fetch_add(1, Relaxed);
    }

    // Not a `Once`, which a fork could freeze half way. A race only counts each fork twice.
    if !WATCHING.load(Relaxed) {
        // SAFETY: the handler only adds to an atomic, which is safe in a forked child.
        unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
        WATCHING.store(true, Relaxed);
    }
}

#[cfg(not(unix))]
fn watch_for_forks() {}
