//! The board: the ledger in outline, for a host that serves hits without calling the core.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU64, Ordering};

use smallvec::SmallVec;

use crate::Time;
use crate::signal::Signal;

const TICK: usize = 0;
const LAPSE: usize = 1;
/// Every entry watches [`Signal::ALL`], so it shares its word with no other.
const EVERYTHING: usize = 2;
const FIRST_SHARED: usize = 3;
/// An entry that watches more signals watches the tick instead: asking again is then quicker.
const MAX_PLACES: usize = 64;

/// Words that show, without a lock, whether a [`Permit`] still stands.
///
/// Each holds the bits of an `f64`, the one 64-bit type that JavaScript reads without allocating.
///
/// | Word | Holds |
/// |---|---|
/// | 0 | The tick, which rises after any other word has changed |
/// | 1 | When the lease lapses, in [milliseconds](Board::millis) |
/// | the rest | The last tick at which a signal that falls there was fenced or changed |
///
/// [`Board::upholds`] is the whole check. Signals that share a word only cause a needless question.
pub struct Board {
    words: Box<[AtomicU64]>,
}

/// Leave to serve one entry again, to callers outside any transaction or loader.
#[derive(Clone, Debug)]
pub struct Permit {
    /// The tick at which the entry could be served.
    pub tick: f64,
    /// When its lifespan ends, in [milliseconds](Board::millis).
    pub expires: f64,
    /// The words that its signals fall on.
    pub places: SmallVec<[u32; 8]>,
    /// Names it to [`Cache::touch`](crate::Cache::touch).
    pub hash: u64,
}

impl Board {
    pub(crate) fn new(places: usize) -> Self {
        let words = FIRST_SHARED + places.clamp(1, 1 << 24);
        Self { words: (0..words).map(|_| AtomicU64::new(0)).collect() }
    }

    /// The words, which the host must only read.
    pub fn words(&self) -> &[AtomicU64] {
        &self.words
    }

    /// An instant as the board shows it. Rounding can end a permit early, never late.
    pub fn millis(time: Time) -> f64 {
        if time == Time::NEVER { f64::INFINITY } else { time.0 as f64 / 1e6 }
    }

    /// Whether the entry may be served at `now`. If not, only the core can say.
    ///
    /// The lease is read first, since a proof is published after the changes that it vouches for.
    pub fn upholds(&self, permit: &Permit, now: Time) -> bool {
        Self::millis(now) < self.read(LAPSE).min(permit.expires)
            && permit.places.iter().all(|&place| self.read(place as usize) <= permit.tick)
    }

    pub(crate) fn tick(&self) -> f64 {
        self.read(TICK)
    }

    pub(crate) fn places(&self, watched: impl Iterator<Item = Signal>) -> SmallVec<[u32; 8]> {
        let places = watched.take(MAX_PLACES + 1).map(|signal| self.place(signal) as u32);
        let places: SmallVec<_> = places.collect();
        if places.len() > MAX_PLACES { SmallVec::from_slice(&[TICK as u32]) } else { places }
    }

    /// Ends the permits that watch `signal`. [`publish`](Self::publish) must follow.
    pub(super) fn mark(&self, signal: Signal) {
        self.write(self.place(signal), self.tick() + 1.0);
    }

    /// Ends one change of the ledger, under its lock.
    pub(super) fn publish(&self, lapse: Time) {
        self.write(LAPSE, Self::millis(lapse));
        self.write(TICK, self.tick() + 1.0);
    }

    fn place(&self, signal: Signal) -> usize {
        if signal == Signal::ALL {
            return EVERYTHING;
        }
        let shared = (self.words.len() - FIRST_SHARED) as u64;
        FIRST_SHARED + ((u64::from(signal.hash() as u32) * shared) >> 32) as usize
    }

    fn read(&self, place: usize) -> f64 {
        f64::from_bits(self.words[place].load(Ordering::Acquire))
    }

    fn write(&self, place: usize, value: f64) {
        self.words[place].store(value.to_bits(), Ordering::Release);
    }
}
