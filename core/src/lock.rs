use core::ops::{Deref, DerefMut};

/// The host's choice of lock.
///
/// Locks nest in one order: transaction or load, then shard, then ledger.
pub trait Locks: 'static {
    /// A reader-writer lock around a `T`.
    type RwLock<T: Send + Sync>: RwLock<T> + Send + Sync;
}

/// A reader-writer lock that does not poison.
pub trait RwLock<T> {
    /// An unlocked lock.
    fn new(value: T) -> Self;
    /// Waits for shared access.
    fn read(&self) -> impl Deref<Target = T>;
    /// Waits for exclusive access.
    fn write(&self) -> impl DerefMut<Target = T>;
}

/// Spin locks, for hosts with one thread.
pub struct Spin;

impl Locks for Spin {
    type RwLock<T: Send + Sync> = spin::RwLock<T>;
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
