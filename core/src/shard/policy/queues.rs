//! The policy's two queues, linked through a table that is indexed like the entries.

use alloc::vec::Vec;

use super::uses::{Tick, from_eighths, to_eighths};
use crate::shard::slots::{self, Id};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Queue {
    #[default]
    Window,
    Main,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    older: Option<Id>,
    newer: Option<Id>,
    pub(super) queue: Queue,
    eighths: u8,
    counted: Tick,
}

impl Node {
    /// The entry's uses, as they stood at some moment.
    #[inline]
    pub(super) fn count(&self) -> (f32, Tick) {
        (from_eighths(self.eighths), self.counted)
    }

    #[inline]
    pub(super) fn set_count(&mut self, count: f32, at: Tick) {
        (self.eighths, self.counted) = (to_eighths(count), at);
    }
}

#[derive(Default)]
struct Ends {
    oldest: Option<Id>,
    newest: Option<Id>,
    len: usize,
}

#[derive(Default)]
pub(super) struct Queues {
    nodes: Vec<Node>,
    ends: [Ends; 2],
}

impl Queues {
    /// Adds an entry at the back of the window.
    pub(super) fn insert(&mut self, id: Id) -> &mut Node {
        slots::cell(&mut self.nodes, id.index(), Node::default());
        self.push(id, Queue::Window);
        self.node(id)
    }

    /// Moves an entry to the back of the main queue.
    pub(super) fn requeue(&mut self, id: Id) {
        self.remove(id);
        self.push(id, Queue::Main);
    }

    fn push(&mut self, id: Id, queue: Queue) {
        let ends = &mut self.ends[queue as usize];
        let older = ends.newest.replace(id);
        ends.len += 1;
        match older {
            Some(older) => self.nodes[older.index()].newer = Some(id),
            None => ends.oldest = Some(id),
        }
        let node = self.node(id);
        (node.older, node.newer, node.queue) = (older, None, queue);
    }

    pub(super) fn remove(&mut self, id: Id) {
        let Node { older, newer, queue, .. } = self.nodes[id.index()];
        let ends = &mut self.ends[queue as usize];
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

    #[inline]
    pub(super) fn node(&mut self, id: Id) -> &mut Node {
        &mut self.nodes[id.index()]
    }

    #[inline]
    pub(super) fn oldest(&self, queue: Queue) -> Option<Id> {
        self.ends[queue as usize].oldest
    }

    #[inline]
    pub(super) fn newer(&self, id: Id) -> Option<Id> {
        self.nodes[id.index()].newer
    }

    #[inline]
    pub(super) fn len(&self, queue: Queue) -> usize {
        self.ends[queue as usize].len
    }

    #[inline]
    pub(super) fn total(&self) -> usize {
        self.len(Queue::Window) + self.len(Queue::Main)
    }

    #[inline]
    pub(super) fn count(&self, id: Id) -> (f32, Tick) {
        self.nodes[id.index()].count()
    }

    /// From the oldest. It stops one past the length, so that a broken link cannot make it endless.
    pub(super) fn walk(&self, queue: Queue) -> impl Iterator<Item = Id> {
        core::iter::successors(self.oldest(queue), |&id| self.newer(id)).take(self.len(queue) + 1)
    }
}
