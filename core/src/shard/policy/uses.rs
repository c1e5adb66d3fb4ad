//! The policy's clock, and the stamp that a hit leaves.

use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// A *turnover* is as many admissions as the shard has entries.
pub(super) const TICKS_PER_TURNOVER: u16 = 64;
/// The low bits of a stamp count uses.
pub(super) const MAX_USES: u16 = 0b11;
const TICK: u16 = MAX_USES + 1;

/// A moment, counted in admissions. It wraps, and its low bits are clear to make room for uses.
#[derive(Clone, Copy, Default)]
pub(super) struct Tick(u16);

impl Tick {
    /// The hand keeps ages near this, which is a quarter of where they would wrap.
    pub(super) const AGES: u16 = 1 << 12;

    pub(super) fn next(self) -> Self {
        Self(self.0.wrapping_add(TICK))
    }

    pub(super) fn before(self, ticks: u16) -> Self {
        Self(self.0.wrapping_sub(ticks * TICK))
    }

    #[inline]
    pub(super) fn since(self, earlier: Self) -> u16 {
        self.0.wrapping_sub(earlier.0) / TICK
    }
}

/// When an entry was last used, and how often since the policy last looked. Racing readers can lose
/// a count, which does no harm.
#[derive(Default)]
pub(in crate::shard) struct Uses(AtomicU16);

impl Uses {
    #[inline]
    pub(super) fn add(&self, now: Tick) {
        let old = self.0.load(Relaxed);
        // A hot entry is not written, so its readers keep the cache line.
        if old != now.0 | MAX_USES {
            self.0.store(now.0 | ((old & MAX_USES) + 1).min(MAX_USES), Relaxed);
        }
    }

    #[inline]
    pub(super) fn get(&self) -> (u16, Tick) {
        let stamp = self.0.load(Relaxed);
        (stamp & MAX_USES, Tick(stamp & !MAX_USES))
    }

    #[inline]
    pub(super) fn reset(&self, last: Tick) {
        self.0.store(last.0, Relaxed);
    }
}

/// About `2^-halvings`. A float's bits are its logarithm, with straight lines between the powers.
#[inline]
pub(super) fn halve(halvings: f32) -> f32 {
    const ONE_HALVING: f32 = (1 << 23) as f32;
    f32::from_bits(1f32.to_bits() - (halvings.min(60.0) * ONE_HALVING) as u32)
}

/// Counts are stored in eighths of a use.
#[inline]
pub(super) fn to_eighths(count: f32) -> u8 {
    (count * 8.0 + 0.5) as u8
}

#[inline]
pub(super) fn from_eighths(eighths: u8) -> f32 {
    f32::from(eighths) / 8.0
}
