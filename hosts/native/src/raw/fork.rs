//! Noticing a fork (rule 14).
//!
//! A child has only the thread that forked, so any lock may be held for ever and any structure
//! half changed. State from before the fork is never used again, not even to drop it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

use once_cell::race::OnceBox;

static FORKS: AtomicU64 = AtomicU64::new(0);
/// How many threads are about to fork, and how many are inside [`between_forks`].
static FORKING: AtomicU64 = AtomicU64::new(0);
static BUSY: AtomicU64 = AtomicU64::new(0);
const WAIT_STEP: Duration = Duration::from_micros(100);

/// Runs `work` while no thread forks.
///
/// A feed's thread drops cached values, which can take a lock of the host's, such as pyo3's list
/// of pending releases. A child must not inherit that lock held by a thread that it lacks.
pub(crate) fn between_forks(work: impl FnOnce()) {
    struct Busy(Process);

    impl Drop for Busy {
        fn drop(&mut self) {
            if self.0.is_current() {
                BUSY.fetch_sub(1, SeqCst);
            }
        }
    }

    loop {
        BUSY.fetch_add(1, SeqCst);
        let busy = Busy(Process::current());
        if FORKING.load(SeqCst) == 0 {
            return work();
        }
        drop(busy);
        sleep(WAIT_STEP);
    }
}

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
pub struct PerProcess<T> {
    process: Process,
    value: Arc<T>,
    successor: OnceBox<Self>,
}

impl<T> PerProcess<T> {
    /// Holds `value` for this process.
    pub fn new(value: T) -> Self {
        watch_for_forks();
        Self { process: Process::current(), value: Arc::new(value), successor: OnceBox::new() }
    }

    /// This process's value, which `fresh` makes in a child.
    #[inline]
    pub fn get(&self, fresh: impl Fn() -> T) -> &Arc<T> {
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

    extern "C" fn before_fork() {
        // Bounded, since the busy thread could be this one.
        const MAX_STEPS: u32 = 10_000;
        FORKING.fetch_add(1, SeqCst);
        (0..MAX_STEPS).take_while(|_| BUSY.load(SeqCst) > 0).for_each(|_| sleep(WAIT_STEP));
    }

    extern "C" fn in_parent() {
        FORKING.fetch_sub(1, SeqCst);
    }

    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
        FORKING.store(0, SeqCst);
        BUSY.store(0, SeqCst);
    }

    // Not a `Once`, which a fork could freeze half way. A race only counts each fork twice.
    if !WATCHING.load(Relaxed) {
        // SAFETY: the child's handler only writes atomics, which is safe there, and none unwinds.
        unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
        WATCHING.store(true, Relaxed);
    }
}

#[cfg(not(unix))]
fn watch_for_forks() {}

#[cfg(all(test, unix))]
mod tests {
    use std::sync::mpsc::channel;
    use std::thread;

    use super::*;

    #[test]
    fn fork_waits_for_work_that_is_under_way() {
        static FINISHED: AtomicU64 = AtomicU64::new(0);
        watch_for_forks();
        let (entered, entry) = channel();
        thread::spawn(move || {
            between_forks(|| {
                entered.send(()).unwrap();
                while FORKING.load(SeqCst) == 0 {
                    thread::yield_now();
                }
                FINISHED.store(1, SeqCst);
            });
        });
        entry.recv().unwrap();
        let mut status = 0;
        // SAFETY: the child only reads an atomic and exits, and `status` is valid to write to.
        unsafe {
            match libc::fork() {
                0 => libc::_exit(FINISHED.load(SeqCst) as i32),
                child => libc::waitpid(child, &mut status, 0),
            }
        };
        assert_eq!(libc::WEXITSTATUS(status), 1);
    }
}
