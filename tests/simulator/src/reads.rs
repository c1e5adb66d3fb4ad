//! Reading a cache, and judging what it answers.

use unstale_core::{Load, Miss, Scope, Spin};

use crate::oracle::{Checked, Snapshot, Value, ensure};
use crate::schema::{VIEWS, ViewId};
use crate::transactions::{Expected, WriterId};
use crate::world::{World, trace};

impl World {
    /// Reads as an application does. Inside `load`, the core finds the transaction for itself.
    pub(crate) fn read(
        &mut self,
        cache: usize,
        view: ViewId,
        writer: Option<WriterId>,
        load: Option<&Load<Spin>>,
    ) -> Checked<Result<Value, Miss>> {
        let (key, now) = (VIEWS[view].key, &self.time());
        let found = match self.scope(writer, load) {
            Scope { transaction: None, load: None } if self.oracle.tick.is_multiple_of(2) => {
                let lent = self.caches[cache].lend(key, &self.boards[cache], now);
                self.loans.extend(lent.clone().map(|loan| ((cache, view), loan)));
                lent.map(|(value, _)| value)
            }
            Scope { transaction: None, load: None } => self.caches[cache].get(key, now),
            scope => self.caches[cache].read(key, scope, now)?,
        };
        trace!(self, "read {cache}/{key} in {writer:?}: {found:?}");
        self.judge(cache, view, writer, found)?;
        Ok(found)
    }

    /// Reads without disturbing the eviction policy.
    pub(crate) fn peek(
        &mut self,
        cache: usize,
        view: ViewId,
        writer: Option<WriterId>,
    ) -> Checked<Option<Value>> {
        let key = VIEWS[view].key;
        let found = self.caches[cache].peek(key, self.scope(writer, None), &self.time())?;
        self.judge(cache, view, writer, found).inspect_err(|_| {
            trace!(self, "peek {cache}/{key} in {writer:?}: {found:?}");
        })?;
        Ok(found.ok())
    }

    /// Judges as a hit every value that a host could now serve on a permit.
    pub(crate) fn check_loans(&mut self) -> Checked {
        let (now, clock) = (self.time(), (self.now, self.settings.max_lag));
        for (&(cache, _), (value, permit)) in &self.loans {
            if self.boards[cache].upholds(permit, now) {
                self.counts.permitted_hits += 1;
                self.oracle.check_hit(cache, *value, clock, None, &self.database)?;
            }
        }
        Ok(())
    }

    pub(crate) fn scope<'a>(
        &'a self,
        writer: Option<WriterId>,
        load: Option<&'a Load<Spin>>,
    ) -> Scope<'a, Spin> {
        let named = self.attached(writer).filter(|_| load.is_none());
        Scope { transaction: named.and_then(|writer| writer.transaction.as_ref()), load }
    }

    pub(crate) fn judge(
        &mut self,
        cache: usize,
        view: ViewId,
        writer: Option<WriterId>,
        found: Result<Value, Miss>,
    ) -> Checked {
        self.counts.reads += 1;
        self.counts.fenced_reads += u64::from(found == Err(Miss::Fenced));
        self.counts.lapsed_reads += u64::from(found == Err(Miss::Lapsed));
        let (writer, key) = (self.attached(writer), VIEWS[view].key);
        let snapshot = writer.filter(|writer| writer.is_repeatable);
        let snapshot =
            snapshot.map(|writer| Snapshot { began: writer.began, state: writer.session.snapshot });
        match writer.map_or(Expected::Shared, |writer| writer.expected(cache, view)) {
            Expected::Own(own) => {
                ensure!(
                    found == Ok(own),
                    ReadYourWrites,
                    "{key} is {found:?} after putting {own:?}"
                );
                self.counts.staged_hits += 1;
            }
            Expected::Miss => {
                ensure!(found.is_err(), ReadYourWrites, "{key} is served after its invalidation");
            }
            Expected::Shared => {
                let Ok(value) = found else { return Ok(()) };
                ensure!(value.view == view, Invariant, "{key} holds another key's {value:?}");
                self.counts.hits += 1;
                self.counts.snapshot_hits += u64::from(snapshot.is_some());
                self.counts.derived_hits += u64::from(!VIEWS[view].nested.is_empty());
                let clock = (self.now, self.settings.max_lag);
                self.oracle.check_hit(cache, value, clock, snapshot, &self.database)?;
            }
        }
        Ok(())
    }
}
