//! Callers that read through the caches. Each does one thing a step, so it pauses everywhere.

use unstale_core::limits::MAX_WAITS;
use unstale_core::{Item, Load, Refusal, Spin, Ticket, Writes};

use crate::database::State;
use crate::oracle::{Checked, Reading, Tick, Value};
use crate::schema::{self, CACHES, Rows, VIEWS, ViewId};
use crate::settings::{below, one_in};
use crate::transactions::WriterId;
use crate::world::{World, trace};

/// One caller. It can outlive the transaction that it began in.
pub(crate) struct Job {
    writer: Option<WriterId>,
    work: Work,
}

enum Work {
    ReadThrough(ReadThrough),
    Batch(Batch),
}

struct ReadThrough {
    /// The running loaders, outermost first.
    frames: Vec<Frame>,
    /// The read that it makes next: a cache and a view.
    wanted: Option<(usize, ViewId)>,
    awaited: Option<Load<Spin>>,
    waits_left: u32,
}

struct Frame {
    cache: usize,
    view: ViewId,
    load: Load<Spin>,
    since: Tick,
    is_shared: bool,
    /// Whether its tags are given by `depends_on`, and not at its start.
    tags_late: bool,
    unread_rows: Rows,
    unread_views: &'static [ViewId],
    reading: Reading,
}

struct Batch {
    cache: usize,
    ticket: Ticket<Spin>,
    since: Tick,
    unread: Vec<ViewId>,
    unfilled: Vec<Value>,
}

impl Job {
    fn frames(&self) -> &[Frame] {
        if let Work::ReadThrough(caller) = &self.work { &caller.frames } else { &[] }
    }
}

impl World {
    pub(crate) fn step_load(&mut self) -> Checked {
        let slot = below(&mut self.rng, self.settings.max_loads);
        if slot < self.jobs.len() {
            return self.step_job(slot);
        }
        let (cache, writer) = (self.some_cache(), self.some_reader());
        if one_in(&mut self.rng, 10) {
            let views = (0..self.rng.u32(1..4)).map(|_| self.some_plain_view()).collect();
            return self.start_batch(cache, views, writer);
        }
        let written = self.attached(writer).map_or(0, |writer| writer.session.writes.rows);
        let is_aimed = written != 0 && self.rng.bool();
        let wanted =
            Some((cache, if is_aimed { self.some_view_of(written) } else { self.some_view() }));
        let caller =
            ReadThrough { frames: Vec::new(), wanted, awaited: None, waits_left: MAX_WAITS };
        self.jobs.push(Job { writer, work: Work::ReadThrough(caller) });
        self.step_job(self.jobs.len() - 1)
    }

    pub(crate) fn finish_loads(&mut self) -> Checked {
        while !self.jobs.is_empty() {
            self.oracle.tick += 1;
            let slot = below(&mut self.rng, self.jobs.len());
            self.step_job(slot)?;
        }
        Ok(())
    }

    fn step_job(&mut self, slot: usize) -> Checked {
        let mut job = self.jobs.swap_remove(slot);
        let is_running = match &mut job.work {
            Work::ReadThrough(caller) => {
                self.step_read_through(caller, job.writer)?;
                caller.wanted.is_some() || !caller.frames.is_empty()
            }
            Work::Batch(batch) => {
                self.step_batch(batch, job.writer)?;
                !batch.unread.is_empty() || !batch.unfilled.is_empty()
            }
        };
        self.jobs.extend(is_running.then_some(job));
        Ok(())
    }

    fn step_read_through(&mut self, caller: &mut ReadThrough, writer: Option<WriterId>) -> Checked {
        if let Some(leader) = caller.awaited.take() {
            let is_timed_out = one_in(&mut self.rng, 20);
            caller.waits_left *= u32::from(!is_timed_out);
            caller.awaited = (leader.is_running() && !is_timed_out).then_some(leader);
            return Ok(());
        }
        if let Some((cache, view)) = caller.wanted {
            return self.look_up(caller, cache, view, writer);
        }
        let frame = caller.frames.last_mut().expect("a caller wants a view or is loading one");
        if one_in(&mut self.rng, 60) {
            trace!(self, "loader of {}/{} fails", frame.cache, VIEWS[frame.view].key);
            caller.frames.drain(..).rev().for_each(|frame| frame.load.cancel());
        } else if frame.unread_rows != 0 && (frame.unread_views.is_empty() || self.rng.bool()) {
            // One statement for the lowest row, or for all that are left.
            let lowest = 1 << frame.unread_rows.trailing_zeros();
            let rows = if self.rng.bool() { lowest } else { frame.unread_rows };
            frame.unread_rows &= !rows;
            frame.reading.merge(&self.query(rows, writer));
        } else if let [inner, later @ ..] = frame.unread_views {
            frame.unread_views = later;
            let cache = (frame.cache + usize::from(VIEWS[frame.view].crosses)) % CACHES;
            caller.wanted = Some((cache, *inner));
        } else if let Some(frame) = caller.frames.pop() {
            let reading = self.finish_load(frame, writer)?;
            caller.pass_up(&reading);
        }
        Ok(())
    }

    fn look_up(
        &mut self,
        caller: &mut ReadThrough,
        cache: usize,
        view: ViewId,
        writer: Option<WriterId>,
    ) -> Checked {
        let outer = caller.frames.last().map(|frame| &frame.load);
        let miss = match self.read(cache, view, writer, outer)? {
            Ok(value) => {
                caller.wanted = None;
                caller.pass_up(self.oracle.reading(value));
                return Ok(());
            }
            Err(miss) => miss,
        };
        let tags_late = one_in(&mut self.rng, 4);
        let tags = if tags_late { &[] } else { schema::tags(view) };
        let core = &self.caches[cache];
        let load =
            core.start_load(VIEWS[view].key, tags, self.scope(writer, outer), &self.time())?;
        let is_shared = core.may_share(&load, miss);
        let mut others = self.jobs.iter().flat_map(Job::frames);
        let leader =
            others.find(|other| other.is_shared && (other.cache, other.view) == (cache, view));
        if let Some(Frame { load: leader, .. }) = leader
            && is_shared
            && caller.waits_left > 0
            && core.is_promising(leader)
            && load.may_wait_for(leader)
        {
            load.cancel();
            caller.awaited = Some(leader.clone());
            caller.waits_left -= 1;
            self.counts.waits += 1;
            return Ok(());
        }
        caller.wanted = None;
        caller.frames.push(Frame {
            cache,
            view,
            load,
            since: self.loading_since(writer),
            is_shared,
            tags_late,
            unread_rows: VIEWS[view].rows,
            unread_views: VIEWS[view].nested,
            reading: Reading::EMPTY,
        });
        Ok(())
    }

    fn finish_load(&mut self, frame: Frame, writer: Option<WriterId>) -> Checked<Reading> {
        let value = self.oracle.value(frame.view, frame.reading);
        let (item, lifespan) = self.item(frame.cache, value);
        if frame.tags_late {
            frame.load.depends_on(item.tags)?;
        }
        let (item, writes) = (Item { tags: &[], ..item }, self.ask_connection(writer));
        let stored =
            self.caches[frame.cache].finish_load(&frame.load, item, writes, &self.time())?;
        self.filled(frame.cache, value, (frame.since, lifespan), frame.load.ticket(), stored)?;
        let mut reading = frame.reading;
        reading.expires = reading.expires.min(self.now.saturating_add(lifespan));
        Ok(reading)
    }

    pub(crate) fn start_batch(
        &mut self,
        cache: usize,
        unread: Vec<ViewId>,
        writer: Option<WriterId>,
    ) -> Checked {
        trace!(self, "ticket of cache {cache} in {writer:?}");
        let ticket = self.caches[cache].ticket(self.scope(writer, None), &self.time())?;
        let since = self.loading_since(writer);
        let batch = Batch { cache, ticket, since, unread, unfilled: Vec::new() };
        self.jobs.push(Job { writer, work: Work::Batch(batch) });
        Ok(())
    }

    fn step_batch(&mut self, batch: &mut Batch, writer: Option<WriterId>) -> Checked {
        if let Some(view) = batch.unread.pop() {
            let reading = self.query(VIEWS[view].rows, writer);
            batch.unfilled.push(self.oracle.value(view, reading));
        } else if let Some(value) = batch.unfilled.pop() {
            let ((item, lifespan), writes) =
                (self.item(batch.cache, value), self.ask_connection(writer));
            let (key, scope) = (VIEWS[value.view].key, self.scope(writer, None));
            let stored = self.caches[batch.cache].fill(
                key,
                item,
                &batch.ticket,
                writes,
                scope,
                &self.time(),
            )?;
            self.counts.batch_fills += u64::from(stored.is_ok());
            self.filled(batch.cache, value, (batch.since, lifespan), &batch.ticket, stored)?;
        }
        Ok(())
    }

    pub(crate) fn filled(
        &mut self,
        cache: usize,
        value: Value,
        (since, lifespan): (Tick, u64),
        ticket: &Ticket<Spin>,
        stored: Result<(), Refusal>,
    ) -> Checked {
        trace!(
            self,
            "fill {cache}/{} = {value:?} from step {since}: {stored:?}", VIEWS[value.view].key
        );
        if let Err(refusal) = stored {
            self.counts.rejected_fills += 1;
            self.counts.replica_refusals += u64::from(refusal == Refusal::ReplicaLag);
            return Ok(());
        }
        self.counts.fills += 1;
        self.counts.transaction_fills += u64::from(ticket.transaction().is_some());
        self.oracle.shared(value, self.now.saturating_add(lifespan));
        self.oracle.check_fill(cache, value, since, &self.database)
    }

    /// From when on a change makes a load's reads suspect.
    fn loading_since(&self, writer: Option<WriterId>) -> Tick {
        let snapshot = self.attached(writer).filter(|writer| writer.is_repeatable);
        snapshot.map_or(self.oracle.tick, |writer| writer.began)
    }

    /// Reads rows on the transaction's connection while it has one, and otherwise from a replica.
    pub(crate) fn query(&mut self, rows: Rows, writer: Option<WriterId>) -> Reading {
        let connected =
            self.writers.iter_mut().find(|open| Some(open.id) == writer && open.is_connected());
        let state: State = match connected {
            Some(writer) => self.database.read(&mut writer.session),
            None => {
                let lag = self.rng.u64(..=self.settings.replica_lag);
                self.database.before((self.now + 1).saturating_sub(lag))
            }
        };
        trace!(self, "query rows {rows:#010b} in {writer:?}: {state:?}");
        Reading::of(rows, &state, &self.database)
    }

    /// Once a transaction is over its connection has written nothing, whatever the loader read.
    fn ask_connection(&mut self, writer: Option<WriterId>) -> Writes {
        let has_written = self.attached(writer).is_some_and(|writer| writer.session.has_written);
        if has_written || one_in(&mut self.rng, 4) { Writes::Possible } else { Writes::None }
    }
}

impl ReadThrough {
    fn pass_up(&mut self, reading: &Reading) {
        if let Some(outer) = self.frames.last_mut() {
            outer.reading.merge(reading);
        }
    }
}
