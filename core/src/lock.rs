use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The host's choice of lock.
///
/// Locks nest in one order: transaction or load, then shard, then ledger.
pub trait Locks: 'static {
    /// A reader-writer lock around a `T`.
    type RwLock<T: Send + Sync>: RwLock<T> + Send + Sync;
    /// The lock of a shard, which is read far more often than any other.
    type ShardLock<T: Send + Sync>: RwLock<T> + Send + Sync;
    /// The counter of hits.
    type Counter: Counter;

    /// Called between the batches of a long change, with no lock held.
    fn end_batch() {}
}

/// A reader-writer lock that does not poison.
pub trait RwLock<T> {
    /// An unlocked lock.
    fn new(value: T) -> Self;
    /// Waits for shared access.
    fn read(&self) -> impl Deref<Target = T>;
    /// Shared access for a hit, which is over at once and waits for nothing but the ledger.
    #[inline]
    fn read_briefly<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.read())
    }
    /// Waits for exclusive access.
    fn write(&self) -> impl DerefMut<Target = T>;
    /// Lets in whoever is waiting. A writer calls it, holding no lock, before it takes this again.
    fn give_way(&self) {}
}

/// A count that many threads add to.
pub trait Counter: Default + Send + Sync {
    /// Adds one.
    fn increment(&self);
    /// The total.
    fn sum(&self) -> u64;
}

impl Counter for AtomicU64 {
    fn increment(&self) {
        self.fetch_add(1, Relaxed);
    }

    fn sum(&self) -> u64 {
        self.load(Relaxed)
    }
}

/// Spin locks, for hosts with one thread.
pub struct Spin;

impl Locks for Spin {
    type RwLock<T: Send + Sync> = spin::RwLock<T>;
    type ShardLock<T: Send + Sync> = spin::RwLock<T>;
    type Counter = AtomicU64;
}

impl<T> RwLock<T> for spin::RwLock<T> {
    fn new(value: T) -> Self {
        Self::new(value)
    }

    fn read(&self) -> impl Deref<Target = T> {
        Self::read(self)
    }

    fn write(&self) -> impl DerefMut<Target = T> {
        Self::write(self)
    }
}
