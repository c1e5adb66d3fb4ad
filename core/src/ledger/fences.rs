//! The signals that are fenced right now (rule 2).

use hashbrown::hash_map::Entry;

use crate::signal::{Signal, SignalMap};

/// A table that one large transaction grew beyond this is freed once it is empty.
const KEPT_CAPACITY: usize = 1024;

pub(crate) struct Fences {
    /// How many fences cover each signal.
    counts: SignalMap<u32>,
    /// How many fenced signals fall on each bit of `summary`.
    places: [u32; 64],
    summary: u64,
    generation: u64,
}

impl Fences {
    pub(crate) fn new() -> Self {
        Self { counts: SignalMap::default(), places: [0; 64], summary: 0, generation: 0 }
    }

    pub(crate) fn raise(&mut self, signal: Signal) {
        let count = self.counts.entry(signal).or_insert(0);
        *count += 1;
        if *count == 1 {
            self.places[signal.place()] += 1;
            self.summary |= 1 << signal.place();
            self.generation += 1;
        }
    }

    pub(crate) fn lower(&mut self, signal: Signal) {
        let Entry::Occupied(mut count) = self.counts.entry(signal) else { return };
        *count.get_mut() -= 1;
        if *count.get() > 0 {
            return;
        }
        count.remove();
        self.places[signal.place()] -= 1;
        if self.places[signal.place()] == 0 {
            self.summary &= !(1 << signal.place());
        }
        if self.counts.is_empty() && self.counts.capacity() > KEPT_CAPACITY {
            self.counts = SignalMap::default();
        }
    }

    pub(crate) fn count(&self, signal: Signal) -> u32 {
        if self.places[signal.place()] == 0 {
            return 0;
        }
        self.counts.get(&signal).copied().unwrap_or(0)
    }

    /// One bit for each place that a fenced signal falls on.
    pub(crate) fn summary(&self) -> u64 {
        self.summary
    }

    /// Grows whenever a signal becomes fenced.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    pub(crate) fn len(&self) -> usize {
        self.counts.len()
    }

    pub(crate) fn is_consistent(&self) -> bool {
        let mut places = [0; 64];
        self.counts.keys().for_each(|signal| places[signal.place()] += 1);
        places == self.places
            && (0..64).all(|bit| (places[bit] > 0) == (self.summary >> bit & 1 == 1))
    }
}
