//! Every lock of this crate and of the core comes from here, so a model checker can replace them.
//! In this crate's unit tests it does, so tests on real threads belong in `tests/`.
//!
//! The standard library's locks keep no global state, so new ones work in a forked child.

use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;

#[cfg(test)]
use shuttle as runtime;
#[cfg(not(test))]
use std as runtime;

pub(crate) use runtime::sync::{
    Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard, atomic,
};
pub(crate) use runtime::{thread, thread_local};

/// The locks of a host with threads.
pub struct Threads;

impl unstale_core::Locks for Threads {
    type RwLock<T: Send + Sync> = Lock<T>;
    type ShardLock<T: Send + Sync> = super::biased::Biased<T>;
    type Counter = super::seats::Tally;

    fn end_batch() {
        super::pauses::end_batch();
    }
}

/// No application code runs under a lock, so poisoning has nothing to report.
pub struct Lock<T>(RwLock<T>);

impl<T> unstale_core::RwLock<T> for Lock<T> {
    fn new(value: T) -> Self {
        Self(RwLock::new(value))
    }

    #[inline]
    fn read(&self) -> impl Deref<Target = T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn write(&self) -> impl DerefMut<Target = T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits a little for another thread's hit, which is over in nanoseconds unless it was preempted.
pub(crate) fn pause(attempt: u64) {
    match attempt {
        _ if cfg!(test) => thread::yield_now(),
        ..64 => std::hint::spin_loop(),
        64..128 => thread::yield_now(),
        _ => thread::sleep(std::time::Duration::from_micros(50)),
    }
}

/// A hash seed. The standard library keys each `RandomState` from the system's random source.
#[cfg(not(test))]
pub(crate) fn random_seed() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::process::id())
}

/// The seed decides which keys share a lock, so it is part of the schedule.
#[cfg(test)]
pub(crate) fn random_seed() -> u64 {
    shuttle::rand::RngCore::next_u64(&mut shuttle::rand::thread_rng())
}
