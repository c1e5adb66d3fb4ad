//! The core's handles of things that live in JavaScript.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;

use crate::shared::Tray;

/// What the core stores.
pub(crate) type Value = Arc<Slot>;

/// A claim on one numbered slot. It can be dropped on any thread, since that runs no JavaScript.
pub(crate) struct Slot {
    pub(crate) id: u32,
    released: Arc<Released>,
}

/// The slots that JavaScript has yet to hear it can empty.
#[derive(Default)]
pub(crate) struct Released(Mutex<Vec<u32>>);

impl Released {
    pub(crate) fn claim(self: &Arc<Self>, id: u32) -> Value {
        Arc::new(Slot { id, released: Arc::clone(self) })
    }

    pub(crate) fn deliver(&self, tray: &Tray) {
        let mut ids = self.lock();
        tray.extend(std::iter::from_fn(|| ids.pop().map(f64::from)));
    }

    fn lock(&self) -> MutexGuard<'_, Vec<u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.released.lock().push(self.id);
    }
}

/// A waiter's slot holds its callback, which runs when the slot is released.
impl Wake for Slot {
    fn wake(self: Arc<Self>) {
        drop(self);
    }
}
