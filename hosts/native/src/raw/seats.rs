//! A cache line for each reading thread, so that hits on different cores share no written memory.

use std::cell::Cell;

use super::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use super::sync::thread_local;

/// Further threads share the locks and counters in the ordinary way. The model checks run out.
const SEATS: usize = if cfg!(test) { 3 } else { 128 };
const UNSEATED: usize = usize::MAX;

#[repr(align(128))]
struct Seat {
    /// The address of the lock that its thread is reading under, or zero.
    reading: AtomicUsize,
    taken: AtomicBool,
}

struct Hall {
    seats: [Seat; SEATS],
    /// No seat from here on has ever been taken.
    used: AtomicUsize,
}

impl Hall {
    const fn new() -> Self {
        Self {
            seats: [const { Seat { reading: AtomicUsize::new(0), taken: AtomicBool::new(false) } };
                SEATS],
            used: AtomicUsize::new(0),
        }
    }
}

#[cfg(not(test))]
static HALL: Hall = Hall::new();

// Each schedule of a model check starts with an empty hall.
#[cfg(test)]
shuttle::lazy_static! {
    static ref HALL: Hall = Hall::new();
}

thread_local! {
    /// This thread's seat; `SEATS` if it has none and will get none.
    static NUMBER: Cell<usize> = const { Cell::new(UNSEATED) };
    static VACATE: Vacate = const { Vacate };
}

/// Gives the seat back when its thread ends.
struct Vacate;

impl Drop for Vacate {
    fn drop(&mut self) {
        if let Ok(number) = NUMBER.try_with(|number| number.replace(SEATS))
            && let Some(seat) = HALL.seats.get(number)
        {
            seat.taken.store(false, Ordering::Release);
        }
    }
}

/// Finds this thread a seat, the first time that it is called on it.
pub(super) fn take() {
    if NUMBER.with(Cell::get) != UNSEATED || VACATE.try_with(|_| ()).is_err() {
        return;
    }
    let is_won = |seat: &Seat| !seat.taken.swap(true, Ordering::Acquire);
    let number = HALL.seats.iter().position(is_won);
    HALL.used.fetch_max(number.map_or(0, |number| number + 1), Ordering::SeqCst);
    NUMBER.with(|own| own.set(number.unwrap_or(SEATS)));
}

/// Where this thread says which lock it is reading under.
#[inline]
pub(super) fn own() -> Option<&'static AtomicUsize> {
    HALL.seats.get(NUMBER.with(Cell::get)).map(|seat| &seat.reading)
}

/// The same for every thread that has had a seat.
pub(super) fn all() -> impl ExactSizeIterator<Item = &'static AtomicUsize> {
    HALL.seats[..HALL.used.load(Ordering::SeqCst)].iter().map(|seat| &seat.reading)
}

#[derive(Default)]
#[repr(align(64))]
struct Share(AtomicU64);

/// A counter with a share for each seat, which its thread adds to without an atomic instruction.
pub struct Tally {
    seated: Box<[Share; SEATS]>,
    others: Share,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            seated: Box::new(std::array::from_fn(|_| Share::default())),
            others: Share::default(),
        }
    }
}

impl unstale_core::Counter for Tally {
    #[inline]
    fn increment(&self) {
        match self.seated.get(NUMBER.with(Cell::get)) {
            Some(Share(own)) => own.store(own.load(Ordering::Relaxed) + 1, Ordering::Relaxed),
            None => drop(self.others.0.fetch_add(1, Ordering::Relaxed)),
        }
    }

    fn sum(&self) -> u64 {
        self.seated.iter().chain([&self.others]).map(|share| share.0.load(Ordering::Relaxed)).sum()
    }
}
