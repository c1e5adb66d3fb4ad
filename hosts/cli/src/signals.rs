//! Waiting for SIGTERM or SIGINT.

use std::{io, thread};

use signal_hook::consts::{SIGINT, SIGTERM};

/// Calls `then` on a thread of its own, once the process is asked to stop.
#[cfg(unix)]
pub(crate) fn on_stop(then: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT])?;
    thread::Builder::new().spawn(move || signals.forever().next().map(|_| then())).map(drop)
}

/// On Windows a signal can only set a flag.
#[cfg(not(unix))]
pub(crate) fn on_stop(then: impl FnOnce() + Send + 'static) -> io::Result<()> {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    let is_asked = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&is_asked))?;
    }
    let watch = move || {
        while !is_asked.load(Relaxed) {
            thread::sleep(std::time::Duration::from_millis(100));
        }
        then();
    };
    thread::Builder::new().spawn(watch).map(drop)
}
