//! Transactions that a call is in without naming them, as an ORM keeps one for each connection.
//!
//! Nothing says which of them the caller has in mind, so each answer must suit them all. Their host
//! stages something for every write, so one that has staged nothing has read only committed data.

use smallvec::SmallVec;

use crate::{Cache, Clock, Error, Load, Locks, Miss, Refusal, Scope, Ticket, Transaction, Value};

/// One connection's open transaction.
pub struct Session<L: Locks> {
    /// The cache's side of it.
    pub transaction: Transaction<L>,
    /// Whether it has written to the database.
    pub has_written: bool,
    /// Whether the application asked for it. If not, the ORM began it for a query.
    pub is_explicit: bool,
}

impl<L: Locks> Session<L> {
    /// One that only reads usually ends in a rollback.
    fn is_meant_to_commit(&self) -> bool {
        self.is_explicit || self.has_written
    }
}

/// The sessions that a call is made in.
pub struct Sessions<L: Locks> {
    /// Most recently used last.
    pub open: SmallVec<[Session<L>; 2]>,
    /// Whether one holds changes that it has not flushed, and so not declared (rule 4).
    pub has_pending: bool,
}

impl<L: Locks> Default for Sessions<L> {
    fn default() -> Self {
        Self { open: SmallVec::new(), has_pending: false }
    }
}

/// What a put waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PutOwner {
    /// The transaction that the call names, or nothing if it names none.
    Named,
    /// The session at this position.
    Session(usize),
    /// The value may be the work of several, which can end differently. Invalidate its key instead.
    Unclear,
}

impl<L: Locks> Sessions<L> {
    /// Whether they have no say.
    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && !self.has_pending
    }

    /// An invalidation is staged in every session. Unless this holds or the call names a
    /// transaction, it is also applied at once, so that no rollback loses it.
    pub fn defer_invalidations(&self) -> bool {
        self.open.iter().any(Session::is_meant_to_commit)
    }

    /// Where a put goes. `names_one` is whether the call names a transaction besides these.
    pub fn owner_of_put(&self, names_one: bool) -> PutOwner {
        let writers = self.open.iter().filter(|session| session.has_written).count();
        if writers > 1 || (names_one && self.defer_invalidations()) {
            return PutOwner::Unclear;
        }
        self.likeliest().filter(|_| !names_one).map_or(PutOwner::Named, PutOwner::Session)
    }

    /// The miss to give [`Cache::may_share`]. A session can hold a lock or a connection that
    /// another caller's load is waiting for, so its caller neither leads nor waits (rule 10).
    pub fn unshared(&self, miss: Miss) -> Miss {
        if miss == Miss::Absent && !self.is_empty() { Miss::Staged } else { miss }
    }

    /// Call it when a loader returns, since it may have used any of their connections.
    pub fn report_to(&self, load: &Load<L>) {
        self.transactions().for_each(|transaction| load.note_connection(transaction));
        if self.has_pending {
            load.spoil(Refusal::Transaction);
        }
    }

    /// `ticket`, for a value that may have been read on any connection of the sessions that it was
    /// `taken_in` or of these, which its fill is in. `None` if the value must not be stored.
    pub fn endorse(&self, ticket: &Ticket<L>, taken_in: &Self) -> Option<Ticket<L>> {
        let stamp = (taken_in.transactions().chain(self.transactions()))
            .try_fold(ticket.stamp, |stamp, transaction| transaction.backdate(stamp));
        let stamp = stamp.filter(|_| !taken_in.has_pending && !self.has_pending)?;
        Some(Ticket { stamp, transaction: ticket.transaction.clone(), ..*ticket })
    }

    fn transactions(&self) -> impl Iterator<Item = &Transaction<L>> {
        self.open.iter().map(|session| &session.transaction)
    }

    fn likeliest(&self) -> Option<usize> {
        let rank = |&at: &usize| (self.open[at].has_written, self.open[at].is_meant_to_commit());
        (0..self.open.len()).max_by_key(rank)
    }
}

impl<V: Value, L: Locks> Cache<V, L> {
    /// [`read`](Self::read), or without `is_use` [`peek`](Self::peek), that hits only if no session
    /// would see the key differently. `is_same` compares two handles of values.
    pub fn read_among(
        &self,
        key: &str,
        scope: Scope<'_, L>,
        sessions: &Sessions<L>,
        is_use: bool,
        is_same: impl Fn(&V, &V) -> bool,
        clock: &impl Clock,
    ) -> Result<Result<V, Miss>, Error> {
        if sessions.is_empty() {
            return self.read_scoped(key, scope, is_use, clock);
        }
        let Scope { transaction, load } = scope.resolved();
        let own = transaction.or(sessions.likeliest().map(|at| &sessions.open[at].transaction));
        let peek = |transaction| self.peek(key, Scope { transaction, load: None }, clock);
        let mut refusal = sessions.has_pending.then_some(Miss::Staged);
        for other in sessions.transactions().filter(|&other| !Transaction::same(own, Some(other))) {
            match (peek(own)?, peek(Some(other))?) {
                (Ok(ours), Ok(theirs)) if is_same(&ours, &theirs) => {}
                (_, Err(Miss::Absent)) => {}
                (_, theirs) => refusal = theirs.err().or(Some(Miss::Staged)),
            }
        }
        // Even a refused read tells the loader around it that it depends on the key.
        let is_use = is_use && refusal.is_none();
        let found = self.read_scoped(key, Scope { transaction: own, load }, is_use, clock)?;
        Ok(refusal.map_or(found, Err))
    }
}
