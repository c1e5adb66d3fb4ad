//! A relay: turns what one feed says into messages for every node.

use alloc::collections::VecDeque;
use alloc::sync::Arc;

use super::{Clear, Message, Position, Touched};
use crate::{Changes, Time, WatchedTable};

/// Beyond so many requests without a proof, the newest replaces the one before it.
const MAX_REQUESTS: usize = 64;

/// Its messages must be sent in the order in which they are made.
#[derive(Debug, Default)]
pub struct Relayer {
    /// Entries, each with a local time by which it had been added.
    requests: VecDeque<(Time, Position)>,
    tables: Option<Arc<[WatchedTable]>>,
    has_started: bool,
}

impl Relayer {
    /// The source watches these tables.
    pub fn watch(&mut self, tables: Arc<[WatchedTable]>) {
        self.tables = Some(tables);
    }

    /// The message for a visible transaction.
    pub fn commit(changes: &Changes, source_id: Option<&str>) -> Message {
        let clear = if changes.is_everything() { Clear::All } else { Clear::No };
        let touched = Touched::new(changes.tags().iter().cloned(), clear);
        Message::Commit { touched, source_id: source_id.map(Into::into) }
    }

    /// The source has a gap.
    pub fn gap(&mut self) -> Message {
        self.has_started = true;
        Message::Gap
    }

    /// The stream is joined anew, so earlier requests may name other entries now. After a loss,
    /// nodes may have cleared before the old server took the relay's last messages.
    pub fn rejoin(&mut self, has_lost: bool) {
        self.requests.clear();
        self.has_started &= !has_lost;
    }

    /// The entry `at` has been read. The host asks the source for a proof after `now`.
    pub fn asked(&mut self, at: Position, now: Time) {
        if self.requests.len() >= MAX_REQUESTS {
            self.requests.pop_back();
        }
        self.requests.push_back((now, at));
    }

    /// The source has passed on every commit before `proved`. Its first proof also stands for a
    /// gap, since nobody may have relayed the commits before its start.
    pub fn proved(&mut self, proved: Time) -> impl Iterator<Item = Message> + use<> {
        let gap = (!self.has_started).then(|| self.gap());
        let served = core::iter::from_fn(|| self.requests.pop_front_if(|(at, _)| *at < proved));
        let covers = served.last().map(|(_, covers)| covers);
        gap.into_iter()
            .chain(covers.map(|covers| Message::Proof { covers, tables: self.tables.clone() }))
    }
}
