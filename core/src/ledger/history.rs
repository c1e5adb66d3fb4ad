//! The record of recent changes, in bounded memory (rule 1).

use core::mem;
use core::time::Duration;

use crate::Time;
use crate::revision::Revision;
use crate::rules::Rule;
use crate::signal::{Signal, SignalMap, Writer};

/// Fills a 16,384-slot table, and spans over a second at 10,000 changes a second.
const GENERATION: usize = 14_336;
/// With replicas a forgotten change refuses every fill for the whole lag, so keep 16 times more.
const GENERATION_WITH_REPLICAS: usize = 16 * GENERATION;

/// When something happened: in the order of changes, and on the clock.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp {
    pub(crate) revision: Revision,
    pub(crate) time: Time,
}

impl Stamp {
    pub(crate) fn earliest(self, other: Self) -> Self {
        Self { revision: self.revision.min(other.revision), time: self.time.min(other.time) }
    }

    fn latest(self, other: Self) -> Self {
        Self { revision: self.revision.max(other.revision), time: self.time.max(other.time) }
    }
}

struct Record {
    last: Stamp,
    /// The logged transaction that made the last change, if a feed brought it.
    writer: Option<Writer>,
    /// The last change by anyone but `writer`.
    before: Revision,
}

/// Two generations of records. When the young one is full, the old one is folded into the floor,
/// which stands for a change to everything: forgetting can reject a fill but never admit one.
pub(crate) struct History {
    young: SignalMap<Record>,
    old: SignalMap<Record>,
    capacity: usize,
    floor: Stamp,
    newest_old: Stamp,
    newest: Stamp,
}

impl History {
    /// Start-up counts as a change in time (rule 12). It has no revision, so a transaction that
    /// began before the cache was made can still use it.
    pub(crate) fn new(replica_lag: Duration, now: Time) -> Self {
        let start = Stamp { revision: Revision::default(), time: now };
        Self {
            young: SignalMap::default(),
            old: SignalMap::default(),
            capacity: if replica_lag.is_zero() { GENERATION } else { GENERATION_WITH_REPLICAS },
            floor: start,
            newest_old: start,
            newest: start,
        }
    }

    pub(crate) fn record(&mut self, signal: Signal, stamp: Stamp, writer: Option<Writer>) {
        // Callers read the clock before they take the lock, so times can arrive out of order.
        self.newest = self.newest.latest(stamp);
        if signal == Signal::ALL {
            if Rule::Floor.holds() {
                self.floor = self.newest;
            }
            return;
        }
        if self.young.len() >= self.capacity {
            self.floor = self.floor.latest(mem::replace(&mut self.newest_old, self.newest));
            mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        let writer = writer.filter(|_| signal.is_row());
        let blank = Record { last: Stamp::default(), writer, before: Revision::default() };
        let record = self.young.entry(signal).or_insert(blank);
        if record.writer != writer {
            record.before = record.last.revision;
            record.writer = writer;
        }
        record.last = record.last.latest(stamp);
    }

    /// The last change to anything.
    pub(crate) fn newest(&self) -> Stamp {
        self.newest
    }

    /// The last moment at which `signal` may have changed, leaving out the echo of `own`.
    pub(crate) fn last_change(&self, signal: Signal, own: Option<Writer>) -> Stamp {
        if signal == Signal::ALL {
            return self.floor;
        }
        let records = self.young.get(&signal).into_iter().chain(self.old.get(&signal));
        records.fold(Stamp::default(), |latest, record| {
            let is_echo = own.is_some() && record.writer == own;
            let revision = if is_echo { record.before } else { record.last.revision };
            latest.latest(Stamp { revision, ..record.last })
        })
    }

    pub(crate) fn is_within_bounds(&self) -> bool {
        self.young.len().max(self.old.len()) <= self.capacity
    }
}
