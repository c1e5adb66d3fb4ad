//! What is remembered of keys that have left, in four bytes each.

use alloc::vec::Vec;

use super::Exit;
use super::uses::{TICKS_PER_TURNOVER, Tick, from_eighths, halve, to_eighths};

const WAYS: usize = 8;
/// How fast a ghost loses its claim to a place, in ticks.
const HALF_LIFE: f32 = 3.0 * TICKS_PER_TURNOVER as f32;

// A record is a fingerprint, a tick, an exit and a count, from the top. A count of zero is no ghost.
const COUNT_MASK: u32 = (1 << EXIT_SHIFT) - 1;
const EXIT_SHIFT: u32 = 6;
const TICK_SHIFT: u32 = 8;
const FINGERPRINT_SHIFT: u32 = 20;

pub(super) struct Ghost {
    /// Its uses, as they stood when it left.
    pub(super) count: f32,
    pub(super) exit: Exit,
    /// The ticks since then.
    pub(super) age: u16,
}

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Bucket([u32; WAYS]);

#[derive(Default)]
pub(super) struct Ghosts(Vec<Bucket>);

impl Ghosts {
    /// False until the first eviction, so a cache that never fills pays nothing.
    #[inline]
    pub(super) fn is_kept(&self) -> bool {
        !self.0.is_empty()
    }

    /// Makes room for two ghosts an entry. A small shard gets more, as its keys are gone sooner.
    #[inline]
    pub(super) fn fit(&mut self, entries: usize) {
        let buckets = entries.div_ceil(WAYS / 2).max(entries.min(512));
        if buckets > 2 * self.0.len() {
            self.0 = alloc::vec![Bucket::default(); buckets];
        }
    }

    /// Takes the place of the faintest ghost in its bucket.
    pub(super) fn add(&mut self, hash: u64, count: f32, exit: Exit, now: Tick) {
        let Some(Bucket(records)) = self.bucket(hash) else { return };
        let claim = |record: u32| {
            (record & COUNT_MASK) as f32 * halve(f32::from(age(record, now)) * HALF_LIFE.recip())
        };
        // A float that is not negative sorts as its bits do, and its last three hardly matter.
        let rank = |(way, &record): (u32, &u32)| claim(record).to_bits() & !(WAYS as u32 - 1) | way;
        let faintest = (0..).zip(&*records).map(rank).fold(u32::MAX, u32::min);
        records[faintest as usize % WAYS] = fingerprint(hash) << FINGERPRINT_SHIFT
            | u32::from(now.since(Tick::default()) % Tick::AGES) << TICK_SHIFT
            | (exit as u32) << EXIT_SHIFT
            | u32::from(to_eighths(count)).clamp(1, COUNT_MASK);
    }

    pub(super) fn take(&mut self, hash: u64, now: Tick) -> Option<Ghost> {
        let is_match = |record: &&mut u32| {
            **record >> FINGERPRINT_SHIFT == fingerprint(hash) && **record & COUNT_MASK != 0
        };
        let record = core::mem::take(self.bucket(hash)?.0.iter_mut().find(is_match)?);
        let exits = [Exit::Rejected, Exit::Displaced, Exit::Dropped, Exit::Dropped];
        Some(Ghost {
            count: from_eighths((record & COUNT_MASK) as u8),
            exit: exits[(record >> EXIT_SHIFT) as usize % exits.len()],
            age: age(record, now),
        })
    }

    fn bucket(&mut self, hash: u64) -> Option<&mut Bucket> {
        let index = (u64::from(hash as u32) * self.0.len() as u64) >> 32;
        self.0.get_mut(index as usize)
    }
}

fn fingerprint(hash: u64) -> u32 {
    (hash >> (32 + FINGERPRINT_SHIFT)) as u32
}

fn age(record: u32, now: Tick) -> u16 {
    now.since(Tick::default()).wrapping_sub((record >> TICK_SHIFT) as u16) % Tick::AGES
}
