use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// One counter serves the process, so any cache can join a transaction late (rule 1).
static COUNTER: AtomicU64 = AtomicU64::new(1);

/// A position in the order of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Revision(u64);

impl Revision {
    /// At or after every change so far.
    pub(crate) fn current() -> Self {
        Self(COUNTER.load(SeqCst))
    }

    /// After every revision handed out so far.
    pub(crate) fn next() -> Self {
        Self(COUNTER.fetch_add(1, SeqCst) + 1)
    }
}
