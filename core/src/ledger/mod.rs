//! The ledger: what has changed, what is fenced and what the feeds have proved.
//!
//! Writers and fills consult it under its lock. A hit reads only the [`Gate`].

// A component's host cannot read its memory, so a board would only make it larger.
#[cfg(not(target_arch = "wasm32"))]
mod board;
pub(crate) mod databases;
mod fences;
mod history;
mod leases;

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU64, Ordering};
use core::time::Duration;

#[cfg(not(target_arch = "wasm32"))]
pub use board::{Board, Permit};
use databases::Databases;
use fences::Fences;
use history::History;
pub(crate) use history::Stamp;
use leases::Leases;
pub use leases::{FeedId, FeedOptions};

use crate::limits::MAX_CHANGES;
use crate::revision::Revision;
use crate::rules::Rule;
use crate::signal::{Signal, SignalSet, Writer};
use crate::{Refusal, Time};

/// Held fences beyond this many signals merge into one over the whole cache.
const MAX_HELD: usize = 4 * MAX_CHANGES;

pub(crate) struct Ledger {
    history: History,
    pub(crate) fences: Fences,
    pub(crate) leases: Leases,
    pub(crate) databases: Databases,
    /// Fences of unknown outcomes, each with the time at which it ends, oldest first (rule 8).
    held: VecDeque<(Time, Vec<Signal>)>,
    held_signals: usize,
    replica_lag: Duration,
    #[cfg(not(target_arch = "wasm32"))]
    pub(crate) board: Option<alloc::sync::Arc<Board>>,
}

impl Ledger {
    pub(crate) fn new(replica_lag: Duration, now: Time) -> Self {
        Self {
            history: History::new(replica_lag, now),
            fences: Fences::new(),
            leases: Leases::default(),
            databases: Databases::default(),
            held: VecDeque::new(),
            held_signals: 0,
            replica_lag,
            #[cfg(not(target_arch = "wasm32"))]
            board: None,
        }
    }

    pub(crate) fn raise(&mut self, signals: impl IntoIterator<Item = Signal>) {
        for signal in signals {
            self.fences.raise(signal);
            #[cfg(not(target_arch = "wasm32"))]
            self.mark(signal);
        }
    }

    pub(crate) fn lower(&mut self, signals: impl IntoIterator<Item = Signal>) {
        signals.into_iter().for_each(|signal| self.fences.lower(signal));
    }

    /// Counts `signals` as changed at this moment.
    pub(crate) fn record(
        &mut self,
        signals: impl IntoIterator<Item = Signal>,
        time: Time,
        writer: Option<Writer>,
    ) {
        let stamp = Stamp { revision: Revision::next(), time };
        for signal in signals {
            self.history.record(signal, stamp, writer);
            #[cfg(not(target_arch = "wasm32"))]
            self.mark(signal);
        }
    }

    #[cfg(not(target_arch = "wasm32"))]
    fn mark(&self, signal: Signal) {
        if let Some(board) = &self.board {
            board.mark(signal);
        }
    }

    /// Takes over raised fences, to end them at `until`.
    pub(crate) fn hold(&mut self, mut signals: Vec<Signal>, until: Time) {
        let until = self.held.back().map_or(until, |(last, _)| until.max(*last));
        if self.held_signals + signals.len() > MAX_HELD {
            self.raise([Signal::ALL]);
            let earlier = core::mem::take(&mut self.held).into_iter().flat_map(|(_, held)| held);
            self.lower(earlier.chain(signals));
            (signals, self.held_signals) = (alloc::vec![Signal::ALL], 0);
        }
        self.held_signals += signals.len();
        self.held.push_back((until, signals));
    }

    /// Ends the held fences whose time has come. What they covered was dropped when they were
    /// taken over, and nothing has got in since.
    pub(crate) fn release(&mut self, now: Time) {
        while let Some((until, signals)) = self.held.pop_front_if(|(until, _)| *until <= now) {
            self.held_signals -= signals.len();
            self.record(signals.iter().copied(), until, None);
            self.lower(signals);
        }
    }

    pub(crate) fn is_fenced(&self, mut watched: impl Iterator<Item = Signal>) -> bool {
        self.fences.summary() != 0 && watched.any(|signal| self.fences.count(signal) > 0)
    }

    /// Whether a value read after `ticket` may be stored (rules 1, 2, 9 and 12).
    pub(crate) fn admits_fill(&self, watched: &[Signal], ticket: Stamp) -> Result<(), Refusal> {
        if self.is_fenced(watched.iter().copied()) {
            return Err(Refusal::Fenced);
        }
        let has_replicas = !self.replica_lag.is_zero() && Rule::Replicas.holds();
        let judge = |change: Stamp| {
            if change.revision > ticket.revision {
                Err(Refusal::Changed)
            } else if has_replicas && ticket.time < change.time.after(self.replica_lag) {
                Err(Refusal::ReplicaLag)
            } else {
                Ok(())
            }
        };
        if judge(self.history.newest()).is_ok() {
            return Ok(());
        }
        let checked =
            watched.iter().filter(|&&signal| Rule::Ticket.holds() || signal == Signal::ALL);
        checked.map(|&signal| self.history.last_change(signal, None)).try_for_each(judge)
    }

    /// Whether nobody but the transaction that holds `own` fences, and that the log knows as
    /// `writer`, has changed or fences any of `watched` since `began` (rules 3, 6 and 9).
    pub(crate) fn admits_put(
        &self,
        watched: &[Signal],
        began: Revision,
        own: &SignalSet,
        writer: Option<Writer>,
    ) -> bool {
        !Rule::Recheck.holds()
            || watched.iter().all(|signal| {
                self.fences.count(*signal) <= u32::from(own.contains(signal))
                    && self.history.last_change(*signal, writer).revision <= began
            })
    }

    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let mut held = self.held.iter().flat_map(|(_, signals)| signals);
        if !self.history.is_within_bounds() {
            Err("the history is over its bound")
        } else if !self.fences.is_consistent() {
            Err("the summary of the fences does not match them")
        } else if held.clone().count() != self.held_signals {
            Err("the held signals are miscounted")
        } else if held.any(|&signal| self.fences.count(signal) == 0) {
            Err("a held signal is not fenced")
        } else {
            Ok(())
        }
    }
}

/// The words of the ledger that are read without its lock. They are written only under it.
#[repr(align(128))]
pub(crate) struct Gate {
    fenced: AtomicU64,
    generation: AtomicU64,
    lapse: AtomicU64,
    next_release: AtomicU64,
}

impl Gate {
    pub(crate) fn new() -> Self {
        let never = || AtomicU64::new(Time::NEVER.0);
        Self { fenced: 0.into(), generation: 0.into(), lapse: never(), next_release: never() }
    }

    pub(crate) fn publish(&self, ledger: &Ledger) {
        // An unchanged word is not written, so readers keep the cache line.
        let set = |word: &AtomicU64, value| {
            if word.load(Ordering::Relaxed) != value {
                word.store(value, Ordering::Release);
            }
        };
        let lapse = if Rule::Lease.holds() { ledger.leases.lapse() } else { Time::NEVER };
        // The board comes first, so that whoever finds a fence here finds no permit under it there.
        #[cfg(not(target_arch = "wasm32"))]
        if let Some(board) = &ledger.board {
            board.publish(lapse);
        }
        set(&self.generation, ledger.fences.generation());
        set(&self.fenced, ledger.fences.summary());
        set(&self.lapse, lapse.0);
        set(&self.next_release, ledger.held.front().map_or(Time::NEVER, |(until, _)| *until).0);
    }

    /// See [`Fences::summary`].
    #[inline]
    pub(crate) fn fenced(&self) -> u64 {
        self.fenced.load(Ordering::Acquire)
    }

    /// See [`Fences::generation`].
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// See [`Leases::lapse`].
    #[inline]
    pub(crate) fn lapse(&self) -> Time {
        Time(self.lapse.load(Ordering::Acquire))
    }

    /// When the oldest held fence ends.
    pub(crate) fn next_release(&self) -> Time {
        Time(self.next_release.load(Ordering::Acquire))
    }
}
