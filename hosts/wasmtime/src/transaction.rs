use crate::host::Owned;
use crate::state::{Ending, Id, Status};
use crate::{Cache, Error, Host, Tag};

/// The caches' side of one database transaction.
///
/// Stage changes through [`join`](Self::join), call [`prepare`](Self::prepare), send COMMIT to the
/// database, then pass on the answer. Dropping it rolls it back, or abandons it if it is prepared.
#[derive(Debug)]
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    pub(crate) host: Host,
    pub(crate) id: Id,
}

impl Transaction {
    /// A handle of `cache` whose calls are in this transaction.
    ///
    /// # Panics
    ///
    /// If `cache` belongs to another host.
    pub fn join(&self, cache: &Cache) -> Cache {
        assert!(
            self.host.is(cache.host()),
            "the transaction and the cache belong to different hosts"
        );
        cache.in_transaction(self.id)
    }

    /// Stages [`Host::invalidate_everywhere`].
    pub fn invalidate_everywhere(&self, tags: &[Tag]) -> Result<(), Error> {
        self.host.broadcast(Some(self.id), tags)
    }

    /// Opens a savepoint over all of its caches.
    pub fn savepoint(&self) -> Result<Savepoint, Error> {
        let id = self.host.with(|state| {
            state.registry.active_transaction(self.id)?;
            let opened = state.run(|instance, _| {
                let Some(transaction) = instance.transaction(self.id) else { return Ok(None) };
                let (opened,) = instance.guest.call(|f| f.savepoint, (transaction,))?;
                Ok(Some(opened.map(|handle| instance.add_other(handle))))
            });
            opened.flatten().transpose()
        })?;
        Ok(Savepoint(Owned::new(&self.host, id)))
    }

    /// Fences everything staged. Call it just before the database's COMMIT.
    ///
    /// `source_id` names the database's transaction as a feed will, so that its puts survive their
    /// echo from the log.
    pub fn prepare(&self, source_id: Option<&str>) -> Result<(), Error> {
        // Without its id a put is only dropped by its echo.
        let source_id = source_id.filter(|id| self.host.fits(id.len()));
        self.host.with(|state| {
            state.registry.transaction(self.id)?.status = Status::Prepared;
            state.run(|instance, _| match instance.transaction(self.id) {
                Some(handle) => Ok(instance.guest.call(|f| f.prepare, (handle, source_id))?.0?),
                None => Ok(()),
            });
            Ok(())
        })
    }

    /// The database has committed: applies everything staged, preparing first if need be.
    pub fn commit(&self) -> Result<(), Error> {
        self.end(Ending::Commit)
    }

    /// The database has certainly rolled back: the caches stay as they were.
    pub fn rollback(&self) -> Result<(), Error> {
        self.end(Ending::Rollback)
    }

    /// COMMIT had no clear answer and may still land: nothing is published, and what was staged
    /// stays uncached for the grace period.
    pub fn abandon(&self) -> Result<(), Error> {
        self.end(Ending::Abandon)
    }

    /// `None` once it has ended.
    pub(crate) fn status(&self) -> Option<Status> {
        self.host.with(|state| Some(state.registry.transactions.get(&self.id)?.status))
    }

    fn end(&self, ending: Ending) -> Result<(), Error> {
        self.host.with(|state| {
            let broadcasts = state.registry.transaction(self.id)?.broadcasts;
            let was_known = state.run(|instance, _| instance.end(self.id, ending));
            let concerns_all = broadcasts || was_known != Some(true);
            state.registry.transactions.remove(&self.id);
            state.registry.broadcasts += u64::from(concerns_all && ending != Ending::Rollback);
            if ending == Ending::Abandon {
                state.registry.note_abandon(concerns_all);
            }
            Ok(())
        })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        // Only a transaction that has ended refuses to end.
        let _ = match self.status() {
            Some(Status::Active) => self.rollback(),
            Some(Status::Prepared) => self.abandon(),
            None => Ok(()),
        };
    }
}

/// An open savepoint. They end innermost first, and dropping one rolls back to it.
#[derive(Debug)]
#[must_use = "a savepoint that is dropped is rolled back"]
pub struct Savepoint(Owned);

impl Savepoint {
    /// Keeps its work, which still waits for the commit.
    pub fn release(&self) -> Result<(), Error> {
        self.0.call(|guest, mark| Ok(guest.call(|f| f.release, (mark,))?.0)).unwrap_or(Ok(()))
    }

    /// Undoes what was staged since it was opened.
    pub fn rollback(&self) -> Result<(), Error> {
        self.0.call(|guest, mark| Ok(guest.call(|f| f.rollback_to, (mark,))?.0)).unwrap_or(Ok(()))
    }
}
