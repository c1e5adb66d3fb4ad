//! Sharing the GIL during a change that drops many entries.

use std::time::Duration;

use pyo3::Python;

/// Runs `change`, letting other threads in if it takes long. A value's finalizer could do the same.
pub(crate) fn sharing<R>(change: impl FnOnce() -> R) -> R {
    unstale::raw::with_pauses(let_others_run, change)
}

/// Without the sleep this thread would have the GIL back before a waiting one woke.
fn let_others_run() {
    Python::try_attach(|py| py.detach(|| std::thread::sleep(Duration::from_micros(20))));
}
