//! Callers that are in several transactions at once, as under an ORM, and query on any of them.

use unstale_core::{Item, Load, Refusal, Scope, Session, Sessions, Spin, Ticket, Writes};

use crate::oracle::{Checked, Reading, Tick, Value, ensure};
use crate::schema::{self, Rows, VIEWS, ViewId};
use crate::settings::{below, one_in};
use crate::transactions::{Expected, WriterId};
use crate::world::{World, trace};

/// One read that missed, on its way to a fill.
pub(crate) struct Errand {
    cache: usize,
    view: ViewId,
    since: Tick,
    means: Means,
    /// The transactions that it began in.
    known: Vec<WriterId>,
    /// Those that it used without the cache hearing of it before the fill.
    unseen: Vec<WriterId>,
    unread: Rows,
    reading: Reading,
}

enum Means {
    Load(Load<Spin>),
    ByHand(Ticket<Spin>, Sessions<Spin>),
}

impl World {
    pub(crate) fn step_sessions(&mut self) -> Checked {
        match self.errand.take() {
            None => self.start_errand(),
            Some(errand) if errand.unread == 0 => self.finish_errand(errand),
            Some(mut errand) => {
                self.query_for(&mut errand);
                self.errand = Some(errand);
                Ok(())
            }
        }
    }

    fn sessions(&self, ids: &[WriterId]) -> Sessions<Spin> {
        let mut sessions = Sessions::default();
        for writer in ids.iter().filter_map(|&id| self.attached(Some(id))) {
            sessions.has_pending |= writer.undeclared != 0;
            sessions.open.extend(writer.transaction.clone().map(|transaction| Session {
                transaction,
                has_written: writer.session.has_written,
                is_explicit: writer.id.is_multiple_of(2),
            }));
        }
        sessions
    }

    fn start_errand(&mut self) -> Checked {
        let (cache, view, now) = (self.some_cache(), self.some_plain_view(), &self.time());
        let connected = self.writers.iter().filter(|writer| writer.is_connected());
        let mut known: Vec<_> = connected.map(|writer| writer.id).collect();
        known.retain(|_| !one_in(&mut self.rng, 4));
        let (core, key, scope) = (&self.caches[cache], VIEWS[view].key, Scope::default());
        let sessions = self.sessions(&known);
        let found = core.read_among(key, scope, &sessions, true, Value::eq, now)?;
        trace!(self, "read {cache}/{key} among {known:?}: {found:?}");
        if let Ok(value) = found {
            self.counts.session_hits += u64::from(known.len() > 1);
            return self.judge_among(cache, value, &known);
        }
        let means = match self.rng.bool() {
            true => Means::Load(core.start_load(key, schema::tags(view), scope, now)?),
            false => Means::ByHand(core.ticket(scope, now)?, sessions),
        };
        let (since, unread, reading) = (self.oracle.tick, VIEWS[view].rows, Reading::EMPTY);
        let unseen = Vec::new();
        self.errand = Some(Errand { cache, view, since, means, known, unseen, unread, reading });
        Ok(())
    }

    /// A hit is the only value that any of them has put, or a shared entry that suits each.
    fn judge_among(&mut self, cache: usize, value: Value, ids: &[WriterId]) -> Checked {
        let put_by = |&id| match self.attached(Some(id))?.expected(cache, value.view) {
            Expected::Own(own) => Some(own),
            Expected::Miss | Expected::Shared => None,
        };
        let puts: Vec<_> = ids.iter().filter_map(put_by).collect();
        if puts.is_empty() {
            let mut readers = ids.iter().copied().map(Some).chain([None]);
            return readers.try_for_each(|id| self.judge(cache, value.view, id, Ok(value)));
        }
        ensure!(puts == [value], ReadYourWrites, "{value:?} is served after putting {puts:?}");
        Ok(())
    }

    /// Reads one more row, on any connection whose writes the cache has heard of.
    fn query_for(&mut self, errand: &mut Errand) {
        let row = 1 << errand.unread.trailing_zeros();
        errand.unread &= !row;
        let slot = below(&mut self.rng, self.writers.len() + 1);
        let used =
            self.writers.get(slot).filter(|writer| writer.is_connected()).and_then(|writer| {
                let transaction = writer.transaction.as_ref()?;
                let is_declared = !writer.session.has_written || transaction.has_staged();
                is_declared.then_some((writer.id, transaction))
            });
        match (used, &errand.means) {
            (Some((id, _)), _) if !errand.known.contains(&id) => errand.unseen.push(id),
            (Some((_, transaction)), Means::Load(load)) => load.note_connection(transaction),
            _ => {}
        }
        errand.reading.merge(&self.query(row, used.map(|(id, _)| id)));
    }

    fn finish_errand(&mut self, errand: Errand) -> Checked {
        let Errand { cache, view, since, means, known, unseen, reading, .. } = errand;
        // No cache can answer for a transaction that came and went unseen.
        if unseen.iter().any(|&id| self.attached(Some(id)).is_none()) {
            return Ok(());
        }
        let (sessions, now) = (self.sessions(&[known, unseen].concat()), &self.time());
        let value = self.oracle.value(view, reading);
        let (item, lifespan) = self.item(cache, value);
        let (core, writes) = (&self.caches[cache], Writes::Possible);
        let (stored, ticket) = match &means {
            Means::Load(load) => {
                sessions.report_to(load);
                (core.finish_load(load, Item { tags: &[], ..item }, writes, now)?, load.ticket())
            }
            Means::ByHand(ticket, at_first) => {
                let endorsed = sessions.endorse(ticket, at_first);
                let fill = |ticket| {
                    core.fill(VIEWS[view].key, item, &ticket, writes, Scope::default(), now)
                };
                (endorsed.map_or(Ok(Err(Refusal::Transaction)), fill)?, ticket)
            }
        };
        self.counts.session_fills += u64::from(stored.is_ok() && !sessions.is_empty());
        self.filled(cache, value, (since, lifespan), ticket, stored)
    }
}
