use alloc::collections::VecDeque;
use alloc::string::String;

use crate::limits::MAX_CHANGES;
use crate::rules::Rule;
use crate::{Changes, Time};

/// Something that a feed read from the database's log.
#[derive(Debug)]
pub enum Logged<Id, Proof = Time> {
    /// A committed transaction, for [`Cache::apply`](crate::Cache::apply).
    Commit {
        /// What the feed needs to ask the database whether it is visible.
        id: Id,
        /// What it changed.
        changes: Changes,
        /// The id that its own puts were marked with (rule 6).
        source_id: Option<String>,
    },
    /// Evidence that every earlier commit was read, for [`Cache::renew`](crate::Cache::renew).
    Proof(Proof),
}

impl<Id, Proof> Logged<Id, Proof> {
    fn size(&self) -> usize {
        match self {
            Self::Commit { changes, .. } => 1 + changes.tags().len(),
            Self::Proof(_) => 1,
        }
    }
}

/// Holds what a feed has read until new snapshots can see it (rule 7).
///
/// A log can stream a commit before the database shows it. Applied then, the change would be
/// followed by a fill of the old row that nothing ever evicts.
#[derive(Debug)]
pub struct Backlog<Id, Proof = Time> {
    queue: VecDeque<Logged<Id, Proof>>,
    size: usize,
}

impl<Id, Proof> Default for Backlog<Id, Proof> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), size: 0 }
    }
}

impl<Id, Proof> Backlog<Id, Proof> {
    /// Adds the next item of the log.
    pub fn push(&mut self, logged: Logged<Id, Proof>) {
        self.size += logged.size();
        self.queue.push_back(logged);
    }

    /// Takes the oldest item, unless it is a commit that `is_visible` denies.
    ///
    /// Items leave in log order, so a proof never overtakes a commit that it vouches for.
    pub fn pop(&mut self, is_visible: impl FnOnce(&Id) -> bool) -> Option<Logged<Id, Proof>> {
        let logged = self.queue.pop_front_if(|logged| match logged {
            Logged::Commit { id, .. } => is_visible(id) || !Rule::WaitUntilVisible.holds(),
            Logged::Proof(_) => true,
        })?;
        self.size -= logged.size();
        Some(logged)
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether the feed should stop reading until some of this has left.
    pub fn is_full(&self) -> bool {
        self.size >= MAX_CHANGES
    }
}
