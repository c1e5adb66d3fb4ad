//! Finding expired entries without reading the rest, in about a byte for each entry.

use alloc::vec::Vec;
use core::ops::Range;

use super::slots::{self, Id};
use crate::Time;

const FAN: usize = 8;
/// Enough for one root over every 32-bit slot.
const LEVELS: usize = 11;

/// A tree of minimums. No entry in a leaf's block of slots expires before the leaf's time.
/// Removing an entry leaves that time too early, which costs one look at the block.
#[derive(Default)]
pub(super) struct Deadlines {
    /// From the leaves up. A node that is missing stands for never.
    levels: [Vec<Time>; LEVELS],
}

impl Deadlines {
    pub(super) fn note(&mut self, id: Id, expires: Time) {
        let mut index = id.index();
        for level in &mut self.levels {
            index /= FAN;
            if soonest(level, index..index + 1) <= expires {
                break;
            }
            *slots::cell(level, index, Time::NEVER) = expires;
        }
    }

    #[inline]
    pub(super) fn any_due(&self, now: Time) -> bool {
        self.levels[LEVELS - 1].first().is_some_and(|&root| root <= now && root != Time::NEVER)
    }

    /// A block that may hold an expired entry. Follow it with [`renew`](Self::renew).
    pub(super) fn due(&self, now: Time) -> Option<Range<usize>> {
        let descend = |mut nodes: Range<usize>, level: &Vec<Time>| {
            let least = soonest(level, nodes.clone());
            nodes.find(|&node| level.get(node) == Some(&least)).map(children)
        };
        self.any_due(now).then(|| self.levels.iter().rev().try_fold(0..1, descend))?
    }

    /// Sets the time of a block that came from [`due`](Self::due).
    pub(super) fn renew(&mut self, block: &Range<usize>, mut time: Time) {
        let mut index = block.start;
        for level in &mut self.levels {
            index /= FAN;
            level[index] = time;
            time = soonest(level, children(index / FAN));
        }
    }

    /// Whether the tree would find an entry by the time that it expires.
    pub(super) fn covers(&self, id: Id, expires: Time) -> bool {
        let mut index = id.index();
        self.levels.iter().all(|level| {
            index /= FAN;
            soonest(level, index..index + 1) <= expires
        })
    }
}

fn children(node: usize) -> Range<usize> {
    node * FAN..(node + 1) * FAN
}

fn soonest(level: &[Time], nodes: Range<usize>) -> Time {
    level.iter().take(nodes.end).skip(nodes.start).copied().min().unwrap_or(Time::NEVER)
}
