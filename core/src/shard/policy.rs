//! Which entry to evict: S3-FIFO (Yang et al., SOSP 2023).
//!
//! A new entry waits in a short probation queue and moves to the main queue only if it is read
//! there, so a scan passes through without disturbing the main queue. A key that returns soon
//! after failing probation skips it. A hit only raises a counter, so it needs no write lock.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::Id;

/// Probation holds a tenth of the entries, as in the paper.
const PROBATION_SHARE: usize = 10;
/// How many passes through the main queue a much-read entry can survive unread.
const MAX_USES: u8 = 3;

/// Recent hits on an entry. Racing readers can lose a count, which does no harm.
#[derive(Default)]
pub(super) struct Uses(AtomicU8);

impl Uses {
    #[inline]
    pub(super) fn add(&self) {
        let uses = self.0.load(Relaxed);
        if uses < MAX_USES {
            self.0.store(uses + 1, Relaxed);
        }
    }

    /// Spends one use, if there is one.
    fn spend(&self) -> bool {
        let uses = self.0.load(Relaxed);
        self.0.store(uses.saturating_sub(1), Relaxed);
        uses > 0
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Queue {
    #[default]
    Probation,
    Main,
}

#[derive(Clone, Copy, Default)]
struct Node {
    older: Option<Id>,
    newer: Option<Id>,
    queue: Queue,
}

#[derive(Default)]
struct Ends {
    oldest: Option<Id>,
    newest: Option<Id>,
    len: usize,
}

#[derive(Default)]
pub(super) struct Policy {
    /// Indexed like the shard's entries.
    nodes: Vec<Node>,
    queues: [Ends; 2],
    /// Fingerprints of keys that failed probation. Each overwrites whatever had its slot.
    ghosts: Vec<u32>,
    has_evicted: bool,
}

impl Policy {
    pub(super) fn admit(&mut self, id: Id, hash: u64) {
        if self.nodes.len() <= id.index() {
            self.nodes.resize(id.index() + 1, Node::default());
        }
        let returned = self.ghost(hash).is_some_and(|ghost| *ghost == fingerprint(hash));
        // Until the cache first fills, nothing competes. Seating the first arrivals in the main
        // queue lets a loop that is larger than the cache keep most of its keys.
        let seated = returned || !self.has_evicted;
        self.push(id, if seated { Queue::Main } else { Queue::Probation });
    }

    pub(super) fn remove(&mut self, id: Id) {
        let Node { older, newer, queue } = self.nodes[id.index()];
        let ends = &mut self.queues[queue as usize];
        ends.len -= 1;
        match older {
            Some(older) => self.nodes[older.index()].newer = newer,
            None => ends.oldest = newer,
        }
        match newer {
            Some(newer) => self.nodes[newer.index()].older = older,
            None => ends.newest = older,
        }
    }

    /// The entry to remove next, never `spared`. `entry` gives an entry's uses and hash.
    pub(super) fn victim<'a>(
        &mut self,
        spared: Option<Id>,
        entry: impl Fn(Id) -> (&'a Uses, u64),
    ) -> Option<Id> {
        if self.len() <= usize::from(spared.is_some()) {
            return None;
        }
        self.has_evicted = true;
        loop {
            let [probation, main] = &self.queues;
            let offers = |ends: &Ends| ends.len > 1 || (ends.len == 1 && ends.oldest != spared);
            let probation_is_due = probation.len > self.len() / PROBATION_SHARE;
            let from_probation = offers(probation) && (probation_is_due || !offers(main));
            let id = if from_probation { probation.oldest } else { main.oldest }?;
            let (uses, hash) = entry(id);
            if Some(id) == spared || uses.spend() {
                self.remove(id);
                self.push(id, Queue::Main);
                continue;
            }
            if from_probation {
                self.remember(hash);
            }
            return Some(id);
        }
    }

    fn remember(&mut self, hash: u64) {
        if self.ghosts.len() < self.len() / 2 + 1 {
            self.ghosts = alloc::vec![0; self.len()];
        }
        if let Some(ghost) = self.ghost(hash) {
            *ghost = fingerprint(hash);
        }
    }

    fn ghost(&mut self, hash: u64) -> Option<&mut u32> {
        let slot = (u64::from(hash as u32) * self.ghosts.len() as u64) >> 32;
        self.ghosts.get_mut(slot as usize)
    }

    fn push(&mut self, id: Id, queue: Queue) {
        let ends = &mut self.queues[queue as usize];
        let older = ends.newest.replace(id);
        ends.len += 1;
        match older {
            Some(older) => self.nodes[older.index()].newer = Some(id),
            None => ends.oldest = Some(id),
        }
        self.nodes[id.index()] = Node { older, newer: None, queue };
    }

    fn len(&self) -> usize {
        self.queues[0].len + self.queues[1].len
    }

    /// Every queued entry, by walking the queues.
    pub(super) fn queued(&self) -> impl Iterator<Item = Id> {
        self.queues.iter().flat_map(|ends| {
            let walk = core::iter::successors(ends.oldest, |id| self.nodes[id.index()].newer);
            walk.take(ends.len + 1)
        })
    }
}

fn fingerprint(hash: u64) -> u32 {
    (hash >> 32) as u32 | 1
}
