//! A model MVCC database with row locks, a log and a lagging replica.
//!
//! As in Postgres, a commit reaches the log first and becomes visible later.

use crate::schema::{ROWS, Row, Rows, each};

/// One write of one row. A row's later commit has a greater version.
pub(crate) type Version = u32;
pub(crate) type State = [Version; ROWS];

/// The database's side of a transaction.
#[derive(Default)]
pub(crate) struct Session {
    is_repeatable: bool,
    /// Taken by the first statement of a repeatable-read transaction.
    pub(crate) snapshot: Option<State>,
    pub(crate) writes: Writes,
    locks: Rows,
    /// Stays set after a rollback, as a transaction id does.
    pub(crate) has_written: bool,
}

/// A transaction's uncommitted versions.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Writes {
    pub(crate) rows: Rows,
    pub(crate) versions: State,
}

impl Session {
    pub(crate) fn new(is_repeatable: bool) -> Self {
        Self { is_repeatable, ..Self::default() }
    }
}

/// One commit in the log.
pub(crate) struct Record {
    pub(crate) writer: u32,
    pub(crate) writes: Writes,
    pub(crate) is_visible: bool,
}

pub(crate) struct Database {
    pub(crate) log: Vec<Record>,
    /// Each visible state, with the time from which it held.
    states: Vec<(u64, State)>,
    /// Whether each version has become visible.
    committed: Vec<bool>,
    locks: Rows,
}

impl Database {
    pub(crate) fn new() -> Self {
        Self { log: Vec::new(), states: [(0, [0; ROWS])].into(), committed: vec![true], locks: 0 }
    }

    pub(crate) fn latest(&self) -> State {
        self.states[self.states.len() - 1].1
    }

    /// What the commits made before `time` add up to.
    pub(crate) fn before(&self, time: u64) -> State {
        self.states[self.states.partition_point(|(from, _)| *from < time).saturating_sub(1)].1
    }

    pub(crate) fn is_committed(&self, version: Version) -> bool {
        self.committed[version as usize]
    }

    pub(crate) fn read(&self, session: &mut Session) -> State {
        let mut state = self.latest();
        if session.is_repeatable {
            state = *session.snapshot.get_or_insert(state);
        }
        each(session.writes.rows).for_each(|row| state[row] = session.writes.versions[row]);
        state
    }

    /// False if the row is locked, or has changed since the session's snapshot.
    pub(crate) fn write(&mut self, session: &mut Session, row: Row) -> bool {
        let (bit, seen) = (1 << row, self.read(session)[row]);
        if session.locks & bit == 0 && (self.locks & bit != 0 || seen != self.latest()[row]) {
            return false;
        }
        self.locks |= bit;
        session.locks |= bit;
        session.has_written = true;
        session.writes.rows |= bit;
        session.writes.versions[row] = self.committed.len() as Version;
        self.committed.push(false);
        true
    }

    /// The first half of a commit. Returns its position in the log.
    pub(crate) fn append(&mut self, session: &Session, writer: u32) -> usize {
        self.log.push(Record { writer, writes: session.writes, is_visible: false });
        self.log.len() - 1
    }

    /// The second half of a commit.
    pub(crate) fn reveal(&mut self, session: &mut Session, position: usize, now: u64) {
        let mut state = self.latest();
        for row in each(session.writes.rows) {
            state[row] = session.writes.versions[row];
            self.committed[state[row] as usize] = true;
        }
        self.states.push((now, state));
        self.log[position].is_visible = true;
        self.unlock(session);
    }

    pub(crate) fn unlock(&mut self, session: &mut Session) {
        self.locks &= !std::mem::take(&mut session.locks);
    }
}
