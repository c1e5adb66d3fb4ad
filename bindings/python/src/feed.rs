//! The native parts of the feeds, of `sync` and of the `unstale` command.

use std::ffi::OsString;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use unstale_feeds::{PostgresFeed, RedisFeed};

use crate::errors::FeedError;
use crate::read_through::SIGNAL_INTERVAL;
use crate::{arguments, logs};

pub(crate) fn raise(error: impl ToString) -> PyErr {
    FeedError::new_err(error.to_string())
}

/// A running feed.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct Feed(pub(crate) unstale::Feed);

#[pymethods]
impl Feed {
    #[staticmethod]
    fn postgres(
        py: Python<'_>,
        dsn: String,
        tables: Vec<String>,
        max_lag: &Bound<'_, PyAny>,
        publication: String,
        skip_own: bool,
    ) -> PyResult<Self> {
        let max_lag = arguments::duration("max_lag", max_lag)?;
        let settings = PostgresFeed::new(dsn, tables)
            .max_lag(max_lag)
            .publication(publication)
            .skip_own(skip_own);
        Self::connect(py, move || settings.connect())
    }

    #[staticmethod]
    fn redis(
        py: Python<'_>,
        url: String,
        stream: String,
        max_lag: &Bound<'_, PyAny>,
        relay: bool,
        skip_own: bool,
    ) -> PyResult<Self> {
        let max_lag = arguments::duration("max_lag", max_lag)?;
        let settings =
            RedisFeed::new(url).stream(stream).max_lag(max_lag).relay(relay).skip_own(skip_own);
        Self::connect(py, move || settings.connect())
    }

    #[getter]
    fn name(&self) -> &str {
        &self.0.hub().settings().name
    }

    fn is_healthy(&self) -> bool {
        self.0.is_healthy()
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| self.0.close());
    }
}

impl Feed {
    /// Connects on another thread, so that this one notices Ctrl-C.
    pub(crate) fn connect(
        py: Python<'_>,
        connect: impl FnOnce() -> Result<unstale::Feed, unstale::FeedError> + Send + 'static,
    ) -> PyResult<Self> {
        logs::install();
        let (sender, mut receiver) = channel();
        thread::Builder::new().spawn(move || drop(sender.send(connect())))?;
        let outcome = loop {
            let receiver = &mut receiver;
            match py.detach(move || receiver.recv_timeout(SIGNAL_INTERVAL)) {
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                outcome => break outcome,
            }
        };
        logs::flush(py);
        outcome.map_err(raise)?.map(Self).map_err(raise)
    }
}

/// One call of `sync`.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct Barrier(pub(crate) unstale::raw::Barrier);

#[pymethods]
impl Barrier {
    /// Waits for up to `timeout`, and raises unless every feed has caught up by then.
    fn finish(&self, py: Python<'_>, timeout: &Bound<'_, PyAny>) -> PyResult<()> {
        let (began, timeout) = (Instant::now(), arguments::duration("timeout", timeout)?);
        while !self.is_decided() && began.elapsed() < timeout {
            py.detach(|| self.0.wait(timeout.saturating_sub(began.elapsed()).min(SIGNAL_INTERVAL)));
            py.check_signals()?;
        }
        self.0.outcome().map_err(raise)
    }

    fn is_decided(&self) -> bool {
        self.0.wait(Duration::ZERO)
    }
}

/// A prepared transaction's fences, on their way to its peers.
#[pyclass(frozen, module = "unstale._native")]
pub(crate) struct Announcement(pub(crate) unstale::raw::Announcement);

#[pymethods]
impl Announcement {
    /// Blocks until the database's COMMIT should go ahead, which is never long.
    pub(crate) fn finish(&self, py: Python<'_>) {
        py.detach(|| self.0.wait(Duration::MAX));
    }

    fn is_decided(&self) -> bool {
        self.0.wait(Duration::ZERO)
    }
}

/// Runs the `unstale` command, and returns its exit status.
#[pyfunction]
pub(crate) fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| unstale_cli::run(arguments))
}
