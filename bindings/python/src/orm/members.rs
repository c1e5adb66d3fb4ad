//! The ORM transactions that a call is made in. There can be several, one for each connection, and
//! nothing says which the caller has in mind, so the core is asked about each.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use smallvec::SmallVec;
use unstale::Writes;
use unstale::raw::core::{Miss, Refusal};
use unstale::raw::{CoreTransaction, Engine, Load, Scope};

use crate::block::Block;
use crate::errors::OrRaise;
use crate::value::Stored;

struct Member<'py> {
    block: Bound<'py, Block>,
    /// The application asked for it, or has written in it, so it is meant to be committed.
    is_deliberate: bool,
    has_written: bool,
}

/// Most recently used last.
#[derive(Default)]
pub(crate) struct Members<'py> {
    open: SmallVec<[Member<'py>; 2]>,
    /// A session has changes that it has not flushed, and so not declared (rule 4).
    has_pending: bool,
}

/// The transaction that a put waits for.
pub(crate) enum Owner<'a, 'py> {
    Nobody,
    One(&'a Bound<'py, Block>),
    /// The value could be the work of several, which can end differently.
    Unclear,
}

impl<'py> Members<'py> {
    pub(crate) fn ambient(py: Python<'py>) -> Self {
        let mut members = Self::default();
        if let Some(references) = super::enlisted(py)
            && let Err(error) = members.gather(&references)
        {
            members.has_pending = true;
            error.write_unraisable(py, None);
        }
        members
    }

    fn gather(&mut self, references: &Bound<'py, PyAny>) -> PyResult<()> {
        let py = references.py();
        for reference in references.cast::<PyTuple>()? {
            let transaction = reference.call0()?;
            if transaction.is_none() {
                continue;
            }
            let has_pending = transaction.getattr(intern!(py, "has_pending"))?;
            self.has_pending |= !has_pending.is_none() && has_pending.call0()?.is_truthy()?;
            if let Ok(block) = transaction.getattr(intern!(py, "block"))?.cast_into::<Block>()
                && block.get().is_open()
            {
                let has_written = transaction.getattr(intern!(py, "has_written"))?.is_truthy()?;
                let is_explicit = transaction.getattr(intern!(py, "is_explicit"))?.is_truthy()?;
                let is_deliberate = is_explicit || has_written;
                self.open.push(Member { block, is_deliberate, has_written });
            }
        }
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.open.is_empty() && !self.has_pending
    }

    pub(crate) fn blocks(&self) -> impl Iterator<Item = &Bound<'py, Block>> {
        self.open.iter().map(|member| &member.block)
    }

    fn transactions(&self) -> impl Iterator<Item = &CoreTransaction> {
        self.blocks().filter_map(|block| block.get().core().ok())
    }

    /// Those that may not see what a new connection would.
    fn isolated(&self) -> impl Iterator<Item = &CoreTransaction> {
        self.transactions().filter(|each| each.is_snapshot() || !each.may_fill(Writes::None))
    }

    /// A session that only reads usually ends in a rollback, which must not lose an invalidation.
    pub(crate) fn defers_invalidations(&self) -> bool {
        self.open.iter().any(|member| member.is_deliberate)
    }

    /// `block` is the transaction block that the call is in.
    pub(crate) fn owner_of_put<'a>(
        &'a self,
        block: Option<&'a Bound<'py, Block>>,
    ) -> Owner<'a, 'py> {
        if let Some(block) = block {
            return if self.defers_invalidations() { Owner::Unclear } else { Owner::One(block) };
        }
        if self.open.iter().filter(|member| member.has_written).nth(1).is_some() {
            return Owner::Unclear;
        }
        self.likeliest().map_or(Owner::Nobody, Owner::One)
    }

    fn likeliest(&self) -> Option<&Bound<'py, Block>> {
        let member = self.open.iter().max_by_key(|each| (each.has_written, each.is_deliberate));
        member.map(|member| &member.block)
    }

    /// Reads `key` in `scope`, and serves it only if no other transaction would see it differently.
    pub(crate) fn read(
        &self,
        engine: &Engine<Stored>,
        key: &str,
        scope: Scope<'_>,
        is_use: bool,
    ) -> PyResult<Result<Stored, Miss>> {
        let read = |scope| if is_use { engine.read(key, scope) } else { engine.peek(key, scope) };
        if self.is_empty() {
            return read(scope).or_raise();
        }
        let likeliest = self.likeliest().map(|block| block.get().core()).transpose()?;
        let transaction = scope.transaction.or(likeliest);
        let peek = |transaction| engine.peek(key, Scope { transaction, load: None }).or_raise();
        let mut refusal = self.has_pending.then_some(Miss::Staged);
        let is_other =
            |other: &&CoreTransaction| !transaction.is_some_and(|own| std::ptr::eq(own, *other));
        for other in self.transactions().filter(is_other) {
            match (peek(transaction)?, peek(Some(other))?) {
                (Ok(ours), Ok(theirs)) if ours.object.is(&theirs.object) => {}
                (_, Err(Miss::Absent)) => {}
                (_, theirs) => refusal = theirs.err().or(Some(Miss::Staged)),
            }
        }
        let scope = Scope { transaction, load: scope.load };
        match refusal {
            // The peek tells a loader around this read that it depends on the key.
            Some(miss) => engine.peek(key, scope).map(|_| Err(miss)).or_raise(),
            None => read(scope).or_raise(),
        }
    }

    /// A loader may have used any of their connections, even where the ORM did not see it.
    pub(crate) fn report_to(&self, load: &Load) {
        self.transactions().for_each(|transaction| load.note_connection(transaction));
        if self.has_pending {
            load.spoil(Refusal::Transaction);
        }
    }

    /// Where a ticket is taken. A snapshot that starts later is newer than the ticket.
    pub(crate) fn ticket_scope<'a>(&'a self, scope: Scope<'a>) -> Scope<'a> {
        Scope { transaction: scope.transaction.or_else(|| self.isolated().next()), ..scope }
    }

    /// Whether a ticket from [`ticket_scope`](Self::ticket_scope) can answer for them all.
    pub(crate) fn admit_fill(&self, scope: Scope<'_>) -> bool {
        !self.has_pending
            && self.transactions().all(|transaction| transaction.may_fill(Writes::None))
            && self.isolated().count() + usize::from(scope.transaction.is_some()) <= 1
    }
}
