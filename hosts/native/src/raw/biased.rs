//! A shard's lock, biased towards hits as in BRAVO (Dice and Kogan, USENIX ATC 2019).
//!
//! An ordinary read lock costs two atomic instructions on a word that all readers share, which is
//! most of a hit. While a lock is biased, a reader instead writes the lock's address to its own
//! [seat](super::seats) and then checks that the bias still holds. A writer takes the ordinary
//! lock, ends the bias, and then waits until no seat names the lock. All four steps are
//! sequentially consistent, so one of the two always sees the other.
//!
//! The bias returns after a run of reads with no write, so a busy shard's writers scan no seats.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};

use super::seats;
use super::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use super::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard, pause};

/// The reads that earn the bias back, on top of two for each seat that a writer would scan.
const MIN_CALM_READS: usize = 2;

pub struct Biased<T> {
    /// Set under the read lock, and cleared under the write lock.
    is_biased: AtomicBool,
    /// Roughly how many hits have taken the ordinary lock since the last write.
    calm_reads: AtomicUsize,
    /// How many threads have had to wait for the lock, and how many of those have since had it.
    queued: AtomicUsize,
    served: AtomicUsize,
    lock: RwLock<()>,
    value: UnsafeCell<T>,
}

// SAFETY: threads get `&T` together or `&mut T` alone, as with any reader-writer lock.
unsafe impl<T: Send + Sync> Sync for Biased<T> {}

/// Access to the value while `L`, the ordinary read or write lock, is held.
struct Guard<'a, T, L> {
    value: &'a UnsafeCell<T>,
    _lock: L,
}

impl<T, L> Deref for Guard<'_, T, L> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: either lock keeps other writers out for as long as the guard lives.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T, RwLockWriteGuard<'_, ()>> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the write lock keeps out writers and unseated readers. `write` waited for the
        // seated ones, and no more come until a reader restores the bias under the read lock.
        unsafe { &mut *self.value.get() }
    }
}

/// Clears a seat, also when the reader unwinds.
struct Seated(&'static AtomicUsize);

impl Drop for Seated {
    #[inline]
    fn drop(&mut self) {
        self.0.store(0, Ordering::Release);
    }
}

impl<T> Biased<T> {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    fn sit(&self) -> Option<Seated> {
        // A seat that is in use belongs to a read further up this thread's stack.
        let seat = seats::own().filter(|seat| seat.load(Ordering::Relaxed) == 0)?;
        if !self.is_biased.load(Ordering::Relaxed) {
            return None;
        }
        seat.store(self.address(), Ordering::SeqCst);
        let seated = Seated(seat);
        self.is_biased.load(Ordering::SeqCst).then_some(seated)
    }

    /// Finishes taking the ordinary lock, and counts this thread if it has to wait.
    #[inline]
    fn enter<G>(&self, attempt: TryLockResult<G>, wait: impl FnOnce() -> LockResult<G>) -> G {
        match attempt {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                self.queued.fetch_add(1, Ordering::Relaxed);
                let guard = wait().unwrap_or_else(PoisonError::into_inner);
                self.served.fetch_add(1, Ordering::Relaxed);
                guard
            }
        }
    }

    #[inline(never)]
    fn read_unseated(&self) -> RwLockReadGuard<'_, ()> {
        seats::take();
        let guard = self.enter(self.lock.try_read(), || self.lock.read());
        let calm_reads = self.calm_reads.load(Ordering::Relaxed);
        if calm_reads < MIN_CALM_READS + 2 * seats::all().len() {
            self.calm_reads.store(calm_reads + 1, Ordering::Relaxed);
        } else if !self.is_biased.load(Ordering::Relaxed) {
            // Release, so that a seated reader who sees this also sees the last write.
            self.is_biased.store(true, Ordering::Release);
        }
        guard
    }
}

impl<T> unstale_core::RwLock<T> for Biased<T> {
    fn new(value: T) -> Self {
        Self {
            is_biased: AtomicBool::new(false),
            calm_reads: AtomicUsize::new(0),
            queued: AtomicUsize::new(0),
            served: AtomicUsize::new(0),
            lock: RwLock::new(()),
            value: UnsafeCell::new(value),
        }
    }

    fn read(&self) -> impl Deref<Target = T> {
        let lock = self.enter(self.lock.try_read(), || self.lock.read());
        Guard { value: &self.value, _lock: lock }
    }

    #[inline(always)]
    fn read_briefly<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        let _held = self.sit().ok_or_else(|| self.read_unseated());
        // SAFETY: either the read lock is held, or the bias held after the seat named this lock. In
        // that case no writer was in, and the next one waits for the seat to clear.
        look(unsafe { &*self.value.get() })
    }

    fn write(&self) -> impl DerefMut<Target = T> {
        let lock = self.enter(self.lock.try_write(), || self.lock.write());
        self.calm_reads.store(0, Ordering::Relaxed);
        if self.is_biased.load(Ordering::Relaxed) {
            self.is_biased.store(false, Ordering::SeqCst);
            for seat in seats::all() {
                (0..).take_while(|_| seat.load(Ordering::SeqCst) == self.address()).for_each(pause);
            }
        }
        Guard { value: &self.value, _lock: lock }
    }

    /// A sweep would otherwise take the lock again before a sleeping reader woke, batch after batch.
    fn give_way(&self) {
        let queued = self.queued.load(Ordering::Relaxed);
        let is_owed = || self.served.load(Ordering::Relaxed).wrapping_sub(queued).cast_signed() < 0;
        (0..).take_while(|_| is_owed()).for_each(pause);
    }
}
