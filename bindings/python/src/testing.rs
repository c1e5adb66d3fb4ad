//! The fake clock and hand-driven feed behind `unstale._testing`.

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use unstale::raw::core::Time;

use crate::cache::BaseCache;
use crate::{arguments, tags};

/// A clock that moves only when told to.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct ManualClock(pub(crate) unstale::ManualClock);

#[pymethods]
impl ManualClock {
    #[new]
    fn new() -> Self {
        Self(unstale::ManualClock::new())
    }

    fn advance(&self, seconds: &Bound<'_, PyAny>) -> PyResult<()> {
        arguments::duration("seconds", seconds).map(|span| self.0.advance(span))
    }
}

/// One feed's way into a cache.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct FeedPort(unstale::raw::FeedPort);

#[pymethods]
impl FeedPort {
    #[new]
    fn new(cache: &BaseCache, position: usize) -> PyResult<Self> {
        Ok(Self(cache.state()?.engine.feed_port(position)))
    }

    #[pyo3(signature = (*keys, tags=None, source_id=None))]
    fn apply(
        &self,
        keys: &Bound<'_, PyTuple>,
        tags: Option<&Bound<'_, PyAny>>,
        source_id: Option<&str>,
    ) -> PyResult<()> {
        tags::changes(keys, tags).map(|changes| self.0.apply(&changes, source_id))
    }

    fn gap(&self) {
        self.0.gap();
    }

    /// Proves that every commit until `age` seconds ago is applied.
    fn renew(&self, age: &Bound<'_, PyAny>) -> PyResult<()> {
        let age = Time(0).after(arguments::duration("age", age)?);
        self.0.renew(Time(self.0.now().0.saturating_sub(age.0)));
        Ok(())
    }

    fn suspend(&self) {
        self.0.suspend();
    }
}
