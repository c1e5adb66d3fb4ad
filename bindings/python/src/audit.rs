//! `verify=` and `explain`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pyo3::prelude::*;
use unstale::raw::core;
use unstale::{Explanation, Origin};

use crate::cache::{BaseCache, Call, State};
use crate::value::Stored;
use crate::{arguments, imported, tags};

/// Picks a random share of the hits, by counting down to the next one.
pub(crate) struct Sampler {
    share: f64,
    /// Only changed with the GIL held, so a load and a store will do.
    unaudited: AtomicU64,
    /// Shared with the audit that is running. There is one at a time, or the hits inside an
    /// audited loader would be audited in their turn.
    running: Arc<()>,
}

impl Sampler {
    pub(crate) fn new(share: f64) -> Self {
        let sampler = Self { share, unaudited: AtomicU64::new(0), running: Arc::new(()) };
        sampler.rearm();
        sampler
    }

    fn rearm(&self) {
        // Geometric, so that every hit has the same chance.
        let gap = (1.0 - fastrand::f64()).ln() / (-self.share).ln_1p();
        self.unaudited.store(if self.share > 0.0 { gap as u64 } else { u64::MAX }, Relaxed);
    }

    pub(crate) fn is_due(&self) -> bool {
        self.unaudited.load(Relaxed) == 0
    }

    /// Counts a hit that goes unaudited. False if this one is due, which leaves it due.
    #[inline]
    pub(crate) fn pass(&self) -> bool {
        let unaudited = self.unaudited.load(Relaxed);
        self.unaudited.store(unaudited.saturating_sub(1), Relaxed);
        unaudited > 0
    }
}

/// A hit whose loader is being run again.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct Audit {
    cache: Py<BaseCache>,
    cached: Stored,
    subject: core::Audit,
    _running: Arc<()>,
}

impl Audit {
    /// Decides whether to audit a hit. Inside a transaction or loader the result could differ for
    /// good reasons.
    pub(crate) fn sample(call: &Call<'_, '_>, key: &str) -> Option<Self> {
        let State { engine, sampler, .. } = call.state;
        if !call.context.is_plain() || sampler.pass() {
            return None;
        }
        sampler.rearm();
        if Arc::strong_count(&sampler.running) > 1 {
            return None;
        }
        let _running = Arc::clone(&sampler.running);
        let (cached, subject) = engine.core().start_audit(key, engine.clock())?;
        Some(Self { cache: call.cache.clone().unbind(), cached, subject, _running })
    }
}

#[pymethods]
impl Audit {
    /// Compares what the loader returned with the entry.
    pub(crate) fn conclude(&self, fresh: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, state) = (fresh.py(), self.cache.get().state()?);
        let cached = self.cached.clone().into_reader(py)?;
        if !imported!(py, "unstale._values", "are_alike")?.call1((cached, fresh))?.is_truthy()? {
            state.engine.core().dispute(self.subject.clone(), state.engine.clock());
        }
        report_verdicts(py, state)
    }
}

pub(crate) fn report_verdicts(py: Python<'_>, state: &State) -> PyResult<()> {
    for wrong in state.engine.core().verdicts(state.engine.clock()) {
        imported!(py, "unstale._reports", "wrong_entry")?
            .call1((state.engine.name(), to_python(py, wrong)?))?;
    }
    Ok(())
}

pub(crate) fn explain<'py>(
    py: Python<'py>,
    state: &State,
    key: &str,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    state
        .engine
        .core()
        .explain(key, state.engine.clock())
        .map(|entry| to_python(py, entry))
        .transpose()
}

fn to_python(py: Python<'_>, entry: Explanation) -> PyResult<Bound<'_, PyAny>> {
    let tuple = |items: PyResult<Vec<_>>| pyo3::types::PyTuple::new(py, items?);
    let origin = match entry.origin {
        Origin::Load => "load",
        Origin::Put => "put",
        Origin::Commit => "commit",
    };
    imported!(py, "unstale._records", "Explanation")?.call1((
        arguments::python_key(py, &entry.key)?,
        tuple(entry.tags.into_iter().map(|tag| tags::to_python(py, tag)).collect())?,
        tuple(entry.reads.iter().map(|key| arguments::python_key(py, key)).collect())?,
        entry.age.as_secs_f64(),
        entry.expires_in.map(|left| left.as_secs_f64()),
        origin,
    ))
}
