//! Pauses in a long sweep, for a runtime whose other threads cannot run until this one lets them.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// How long a sweep runs between pauses.
const SLICE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
struct Pausing {
    pause: fn(),
    /// `None` until a batch ends, so that a short change never reads the clock.
    slice_began: Option<Instant>,
}

thread_local! {
    static PAUSING: Cell<Option<Pausing>> = const { Cell::new(None) };
}

struct Restore(Option<Pausing>);

impl Drop for Restore {
    fn drop(&mut self) {
        PAUSING.set(self.0);
    }
}

/// Runs `change`. If that drops many entries, `pause` is called now and then, outside every lock.
pub fn with_pauses<R>(pause: fn(), change: impl FnOnce() -> R) -> R {
    let _outer = Restore(PAUSING.replace(Some(Pausing { pause, slice_began: None })));
    change()
}

pub(super) fn end_batch() {
    let Some(Pausing { pause, slice_began }) = PAUSING.get() else { return };
    match slice_began {
        Some(began) if began.elapsed() < SLICE => return,
        Some(_) => pause(),
        None => {}
    }
    PAUSING.set(Some(Pausing { pause, slice_began: Some(Instant::now()) }));
}
