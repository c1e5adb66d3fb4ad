//! A transaction, or a savepoint in one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use unstale::Error;
use unstale::raw::core::{Miss, Savepoint, TransactionOptions};
use unstale::raw::{Announcement, Clock, CoreTransaction, Owner, Scope};

use crate::error::Result;
use crate::{Engine, lock};

#[derive(Clone, Copy, PartialEq, Eq, uniffi::Enum)]
pub(crate) enum RawBlockKind {
    /// From `begin`: not ambient, and ended by the application.
    Explicit,
    /// The database commits when the outermost block ends.
    Deferred,
    /// The database commits somewhere inside.
    Eager,
}

#[derive(uniffi::Record)]
pub(crate) struct RawBlockOptions {
    kind: RawBlockKind,
    read_only: bool,
    /// With no answer, a read that depends on it has the connection asked.
    snapshot: Option<bool>,
    joined: bool,
    publishes: bool,
}

struct Shared {
    owner: Owner,
    knows_isolation: AtomicBool,
    announcement: Mutex<Option<Announcement>>,
}

#[derive(uniffi::Object)]
pub(crate) struct RawBlock {
    shared: Arc<Shared>,
    kind: RawBlockKind,
    savepoint: Option<Savepoint>,
}

impl RawBlock {
    pub(crate) fn begin(engine: &Engine, options: RawBlockOptions, scope: Scope<'_>) -> Self {
        let RawBlockOptions { kind, read_only, snapshot, joined, publishes } = options;
        let knows_isolation = snapshot.is_some().into();
        let snapshot = snapshot.unwrap_or(true);
        let owner =
            engine.begin(TransactionOptions { read_only, snapshot, joined, publishes }, scope);
        let shared = Shared { owner, knows_isolation, announcement: Mutex::default() };
        Self { shared: Arc::new(shared), kind, savepoint: None }
    }

    pub(crate) fn core(&self) -> Result<&CoreTransaction> {
        Ok(self.shared.owner.core()?)
    }

    /// The transaction, to stage work in.
    pub(crate) fn staging(&self) -> Result<CoreTransaction> {
        // Under another task's savepoint, a rollback may or may not undo this task's SQL.
        let is_eager = self.kind == RawBlockKind::Eager || !self.has_its_turn()?;
        Ok(if is_eager { self.core()?.eager() } else { self.core()?.clone() })
    }

    /// Whether learning the isolation level could turn `miss` into a hit.
    pub(crate) fn should_ask_after(&self, miss: Miss) -> bool {
        miss == Miss::Newer && !self.shared.knows_isolation.load(Relaxed)
    }

    fn has_its_turn(&self) -> Result<bool> {
        Ok(self.kind == RawBlockKind::Explicit || self.is_innermost()?)
    }

    fn end(
        &self,
        how: fn(&CoreTransaction, &Clock) -> std::result::Result<(), Error>,
    ) -> Result<()> {
        Ok(how(self.core()?, self.shared.owner.clock())?)
    }
}

#[uniffi::export]
impl RawBlock {
    /// Opens a savepoint.
    fn nest(&self, kind: RawBlockKind) -> Result<Arc<Self>> {
        if !self.has_its_turn()? {
            return Err(Error::SavepointOrder.into());
        }
        let savepoint = Some(self.core()?.savepoint()?);
        Ok(Arc::new(Self { shared: Arc::clone(&self.shared), kind, savepoint }))
    }

    /// Whether no later savepoint is open.
    fn is_innermost(&self) -> Result<bool> {
        Ok(self.core()?.innermost() == self.savepoint)
    }

    fn has_staged(&self) -> Result<bool> {
        Ok(self.core()?.has_staged())
    }

    fn learn_isolation(&self, snapshot: bool) -> Result<()> {
        self.core()?.set_snapshot(snapshot);
        self.shared.knows_isolation.store(true, Relaxed);
        Ok(())
    }

    /// Raises the fences. True if `await_peers` should be called before the database's COMMIT.
    fn prepare(&self, source_id: Option<String>) -> Result<bool> {
        let announcement = Announcement::new(self.core()?.announce(source_id.as_deref())?);
        let has_peers = announcement.is_some();
        *lock(&self.shared.announcement) = announcement;
        Ok(has_peers)
    }

    /// Blocks until the bus has the fences, which is never long.
    fn await_peers(&self) -> Result<()> {
        self.core()?;
        let announcement = lock(&self.shared.announcement).take();
        announcement.map(|announcement| announcement.wait(Duration::MAX));
        Ok(())
    }

    /// Commits the transaction, or releases the savepoint.
    fn commit(&self) -> Result<()> {
        match self.savepoint {
            Some(savepoint) => Ok(self.core()?.release(savepoint)?),
            None => self.end(CoreTransaction::commit),
        }
    }

    /// Rolls back the transaction, or to the savepoint.
    fn rollback(&self) -> Result<()> {
        match self.savepoint {
            Some(savepoint) => Ok(self.core()?.rollback_to(savepoint)?),
            None => self.end(CoreTransaction::rollback),
        }
    }

    fn abandon(&self) -> Result<()> {
        self.end(CoreTransaction::abandon)
    }

    fn invalidate_staged(&self) -> Result<()> {
        self.end(CoreTransaction::invalidate_staged)
    }

    fn discard(&self) -> Result<()> {
        self.core().map(|transaction| transaction.discard(self.shared.owner.clock()))
    }
}
