use alloc::collections::VecDeque;
use alloc::string::String;
use core::time::Duration;

use crate::limits::MAX_CHANGE_BYTES;
use crate::{Changes, Time};

/// About what a queued change takes beside the text of its tags.
const OVERHEAD_BYTES: usize = 256;

/// Changes that were applied as they came, and are to be applied once more.
///
/// This stands in for rule 7 where a feed cannot ask the database what is visible. If a commit was
/// not visible the first time, a load may have stored the old row, and the second time evicts it.
#[derive(Debug)]
pub struct Settling {
    settle: Duration,
    queue: VecDeque<Repeat>,
    bytes: usize,
    /// Takes what comes while the queue is full, so that a flood widens instead of growing.
    overflow: Option<Overflow>,
}

/// A change whose second time has come, for [`Cache::apply`](crate::Cache::apply).
#[derive(Debug)]
pub struct Repeat {
    /// What changed.
    pub changes: Changes,
    /// The transaction that changed it, so that an own put is spared both times (rule 6).
    pub source_id: Option<String>,
    due: Time,
}

#[derive(Debug)]
struct Overflow {
    changes: Changes,
    /// It takes changes until then, and is due one `settle` later, so none is repeated early.
    closes: Time,
}

impl Repeat {
    fn bytes(&self) -> usize {
        let tags = self.changes.tags().iter().map(|tag| tag.size() + size_of_val(tag));
        OVERHEAD_BYTES + self.source_id.as_ref().map_or(0, String::len) + tags.sum::<usize>()
    }
}

impl Settling {
    /// Repeats each change after `settle`, or in a flood after at most twice that. Zero repeats none.
    pub fn new(settle: Duration) -> Self {
        Self { settle, queue: VecDeque::new(), bytes: 0, overflow: None }
    }

    /// When new snapshots are taken to see a commit that was logged by `time`.
    pub fn visible_at(&self, time: Time) -> Time {
        time.after(self.settle)
    }

    /// Adds changes that were applied at `now`.
    pub fn push(&mut self, changes: Changes, source_id: Option<String>, now: Time) {
        if self.settle.is_zero() || changes.is_empty() {
            return;
        }
        self.close_overflow(now);
        let due = self.visible_at(now);
        if self.overflow.is_none() && self.bytes < MAX_CHANGE_BYTES {
            return self.enqueue(Repeat { changes, source_id, due });
        }
        let overflow =
            self.overflow.get_or_insert_with(|| Overflow { changes: Changes::new(), closes: due });
        if changes.is_everything() {
            overflow.changes = changes;
        } else {
            overflow.changes.extend(changes.tags().iter().cloned());
        }
    }

    /// Takes the oldest change if it is due.
    pub fn pop(&mut self, now: Time) -> Option<Repeat> {
        self.close_overflow(now);
        let repeat = self.queue.pop_front_if(|repeat| repeat.due <= now)?;
        self.bytes -= repeat.bytes();
        Some(repeat)
    }

    /// When [`pop`](Self::pop) next has something, or [`Time::NEVER`].
    pub fn next_due(&self) -> Time {
        let overflow = self.overflow.as_ref().map(|overflow| self.visible_at(overflow.closes));
        self.queue.front().map(|repeat| repeat.due).or(overflow).unwrap_or(Time::NEVER)
    }

    fn close_overflow(&mut self, now: Time) {
        if let Some(Overflow { changes, closes }) = self.overflow.take_if(|it| it.closes <= now) {
            self.enqueue(Repeat { changes, source_id: None, due: self.visible_at(closes) });
        }
    }

    fn enqueue(&mut self, repeat: Repeat) {
        self.bytes += repeat.bytes();
        self.queue.push_back(repeat);
    }
}
